import { refuse } from '../../src/errors.js';
import { type LineParser, SECTOR_BYTES, wholeNumber } from './trace-fields.js';

/** Device, CPU, sequence number, seconds, process, action, flags, and the rest. */
const EVENT = /^(\d+,\d+)\s+\d+\s+-?\d+\s+(\d+[.,]\d+)\s+\d+\s+([A-Za-z]{1,2})\s+([A-Z]+)(?:\s+(.*))?$/;
const PREAMBLE = /^Input file .* added$/;
const SUMMARY = /^\S.* \(.*\):|^All Devices/;
/** Queued, issued and completed. */
const STAGES = ['Q', 'D', 'C'];

export function isBlkparse(firstLine: string): boolean {
  return EVENT.test(firstLine) || PREAMBLE.test(firstLine);
}

/** For the default output of blkparse, with its totals or without. */
export function blkparseParser(): LineParser {
  let isInSummary = false;
  return (line) => {
    const event = EVENT.exec(line);
    if (!event) {
      isInSummary ||= SUMMARY.test(line);
      if (isInSummary || PREAMBLE.test(line)) return undefined;
      return refuse('expected an event as blkparse prints it without -f');
    }
    isInSummary = false;
    const [, disk, seconds, action, flags, rest = ''] = event;
    const stage = STAGES.indexOf(action);
    // A leading F is a flush before the request. D is a discard, and N has no data.
    const direction = /^F?([RW])/.exec(flags)?.[1];
    // Flushes and SCSI commands have no range.
    const range = /(\S+) \+ ?(\S*)/.exec(rest.split('[')[0]);
    if (stage < 0 || !direction || !range) return undefined;
    return {
      disk,
      stage,
      atMs: 1000 * Number(seconds.replace(',', '.')),
      isWrite: direction === 'W',
      offset: wholeNumber('sector', range[1]) * SECTOR_BYTES,
      lengthBytes: wholeNumber('count of sectors', range[2]) * SECTOR_BYTES,
    };
  };
}
