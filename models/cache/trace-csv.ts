import { refuse } from '../../src/errors.js';
import { isWrite, type LineParser, quoted, SECTOR_BYTES, wholeNumber } from './trace-fields.js';

export const MSR_COLUMNS = ['timestamp', 'hostname', 'disknumber', 'type', 'offset', 'size'];

/** The names that a header may give each column, in letters alone, and the unit that each name implies. */
const NAMES = {
  // MSR's timestamps are Windows file times.
  time: { timestamp: 1e-4, time: 1000 },
  host: { hostname: 1, host: 1 },
  disk: { disknumber: 1, disk: 1, device: 1, deviceid: 1, volume: 1, volumeid: 1, lun: 1 },
  action: { type: 1, op: 1, opcode: 1, operation: 1, iotype: 1, rw: 1 },
  offset: { offset: 1, lbn: SECTOR_BYTES, lba: SECTOR_BYTES, sector: SECTOR_BYTES },
  size: { size: 1, length: 1, len: 1, bytes: 1, iosize: 1, sectors: SECTOR_BYTES },
};

/** READ, and WRITE with or without VERIFY, in each length of command. */
const SCSI_READS = [0x08, 0x28, 0xa8, 0x88];
const SCSI_WRITES = [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e];

interface Column {
  readonly at: number;
  readonly name: string;
  readonly unit: number;
}

type Columns = Record<'action' | 'offset' | 'size', Column> & Partial<Record<keyof typeof NAMES, Column>>;

/** The mark between the columns, if this is the first line of a CSV file. */
export function separatorOf(firstLine: string): string | undefined {
  return (
    /^"?sep=(.)"?$/i.exec(firstLine)?.[1] ??
    [...',;\t|'].find((mark) => {
      const fields = firstLine.split(mark);
      return fields.length >= MSR_COLUMNS.length || (fields.length > 2 && isHeader(fields));
    })
  );
}

/** Without a header, the columns are those of the MSR Cambridge traces. */
export function csvParser(separator: string): LineParser {
  let columns = columnsOf(MSR_COLUMNS);
  let width: number | undefined;
  return (line) => {
    if (/^"?sep=/i.test(line)) return undefined;
    const fields = line.split(separator).map((field) => field.trim().replace(/^"\s*(.*?)\s*"$/, '$1'));
    if (fields.every((field) => field === '')) return undefined;
    if (isHeader(fields)) return void (columns = columnsOf(fields));
    // A stray separator, as in 4,096, would shift the numbers without a sign.
    width ??= fields.length;
    if (fields.length !== width)
      refuse(`it has ${fields.length} columns, and the lines before it have ${width}`);
    const { time, host, disk, action, offset, size } = columns;
    const atMs = time && timeOf(fields.at(time.at)) * time.unit;
    const direction = directionOf(fields.at(action.at) ?? '');
    if (direction === undefined) return undefined;
    const diskName = disk && fields.at(disk.at);
    return {
      disk: `${host && fields.at(host.at)?.toLowerCase()}/${disk?.name === 'disknumber' ? wholeNumber('disk number', diskName) : diskName}`,
      atMs,
      isWrite: direction === 'write',
      offset: wholeNumber(offset.name, fields.at(offset.at)) * offset.unit,
      lengthBytes: wholeNumber(size.name, fields.at(size.at)) * size.unit,
    };
  };
}

function lettersOf(field: string): string {
  return field.toLowerCase().replace(/[^a-z]/g, '');
}

/** Every request has numbers in it. */
function isHeader(fields: readonly string[]): boolean {
  return !fields.some((field) => /^[\s"]*-?\d/.test(field));
}

function columnsOf(header: readonly string[]): Columns {
  const names = header.map(lettersOf);
  const find = (kind: keyof typeof NAMES): Column | undefined => {
    const known = Object.entries(NAMES[kind]).find(([name]) => names.includes(name));
    return known && { at: names.indexOf(known[0]), name: known[0], unit: known[1] };
  };
  const need = (kind: keyof typeof NAMES): Column =>
    find(kind) ??
    refuse(
      `the header has no column for the ${kind}, which is named ${Object.keys(NAMES[kind]).join(', or ')}`,
    );
  const [time, host, disk] = [find('time'), find('host'), find('disk')];
  return { time, host, disk, action: need('action'), offset: need('offset'), size: need('size') };
}

/** It may be too long for a safe integer, and spreadsheets round it to a form like 1.28E+17. */
function timeOf(text: string | undefined): number {
  const time = /^\d/.test(text ?? '') ? Number(text?.replace(',', '.')) : NaN;
  return Number.isFinite(time) ? time : refuse(`the timestamp ${quoted(text)} is not a number`);
}

/** Nothing for a SCSI command that neither reads nor writes. */
function directionOf(action: string): 'read' | 'write' | undefined {
  if (!/^(0x[\da-f]{1,2}|[\da-f]{2}|[8a])$/i.test(action)) return isWrite(action) ? 'write' : 'read';
  const code = parseInt(action, 16);
  return SCSI_READS.includes(code) ? 'read' : SCSI_WRITES.includes(code) ? 'write' : undefined;
}
