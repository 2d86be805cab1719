import { refuse } from '../../src/errors.js';
import { blkparseParser, isBlkparse } from './trace-blkparse.js';
import { csvParser, MSR_COLUMNS, separatorOf } from './trace-csv.js';
import { isWrite, type LineParser, wholeNumber } from './trace-fields.js';

const FIO_IGNORED = ['add', 'open', 'close', 'wait', 'sync', 'datasync', 'sync_file_range', 'trim'];

/** The parser for a trace with this first line, which it must be given too. */
export function parserFor(firstLine: string): LineParser {
  const version = /^fio version (\d+) iolog$/i.exec(firstLine)?.[1];
  if (version === '2' || version === '3') return fioParser(version === '3');
  if (version) refuse(`this is version ${version} of fio's iolog, and belay reads versions 2 and 3`);
  if (isBlkparse(firstLine)) return blkparseParser();
  const separator = separatorOf(firstLine);
  if (separator) return csvParser(separator);
  return refuse(
    'expected "fio version 2 iolog", "fio version 3 iolog", an event of blkparse, a CSV header, ' +
      `or the CSV columns ${MSR_COLUMNS.join(', ')}`,
  );
}

function fioParser(isTimed: boolean): LineParser {
  return (line) => {
    // Logs that were joined have a header each.
    if (/^fio version \d+ iolog$/i.test(line)) return void (isTimed = line.includes('3'));
    const fields = line.split(/\s+/);
    // fio writes microseconds.
    const atMs = isTimed ? wholeNumber('timestamp', fields.shift()) / 1000 : undefined;
    const [disk, action = '', offset, length, extra] = fields;
    if (FIO_IGNORED.includes(action.toLowerCase())) return undefined;
    if (extra !== undefined) refuse(`expected a file, an action, an offset and a length, and found more`);
    return {
      disk,
      atMs,
      isWrite: isWrite(action),
      offset: wholeNumber('offset', offset),
      lengthBytes: wholeNumber('length', length),
    };
  };
}
