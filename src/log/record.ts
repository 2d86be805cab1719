// A record is a header and the data blocks that it lists. docs/internals/formats.md has the layout.
import { BLOCK_BYTES } from '../block-device.js';
import { assert } from '../errors.js';
import { getU16LE, getU32LE, getU48LE, putU16LE, putU32LE, putU48LE } from '../util/bytes.js';
import { blockChecksum, blocksMatch, crc32c, forEachChecksum } from '../util/checksum.js';
import { blocksOf } from '../util/chunks.js';

/** A plain number fits each brand, but one brand does not fit another. */
export type Branded<Name extends string> = number & { readonly brand?: Name };
export type Epoch = Branded<'epoch'>;
/** Counts a volume's records, on through its epochs, with no gaps. */
export type Sequence = Branded<'sequence'>;

export const RECORD_VERSION = 1;
export const MAX_RECORD_BLOCKS = 256;
export const MAX_RECORD_EXTENTS = 256;

/** `hole` is zeros that may be deallocated. `lost` stands for dirty blocks of which no good copy is left. */
export const RECORD_KINDS = ['data', 'zero', 'hole', 'lost'] as const;
export type RecordKind = (typeof RECORD_KINDS)[number];
export type RangeKind = Exclude<RecordKind, 'data'>;

const AT_CRC = 0;
const AT_VERSION = 4;
const AT_KIND = 5;
const AT_FLAGS = 6;
const AT_EXTENT_COUNT = 8;
const AT_BLOCK_COUNT = 10;
const AT_EPOCH = 12;
const AT_SEQUENCE = 16;
const AT_WALL_MS = 22;
const AT_VOLUME = 28;
const FIXED_BYTES = 36;
const EXTENT_BYTES = 10;
const FLAG_BARRIER = 1;
const MAX_BLOCK = 2 ** 53 / BLOCK_BYTES;

export interface BlockRange {
  readonly block: number;
  readonly count: number;
}

export interface RecordFields {
  readonly volumeId: Buffer;
  readonly epoch: Epoch;
  readonly sequence: Sequence;
  readonly wallMs: number;
  readonly kind: RecordKind;
  /** A FLUSH or FUA came between the last record and this one. */
  readonly barrier: boolean;
  readonly extents: readonly BlockRange[];
}

export interface LogRecord {
  readonly header: RecordHeader;
  /** Whole blocks, in the order of the extents. */
  readonly data: readonly Buffer[];
}

/** A view of a header's bytes, which are the same in every copy of the record. */
export class RecordHeader {
  readonly sequence: Sequence;
  readonly extentCount: number;
  /** Data blocks. A record takes one more in a log, for its header. */
  readonly blockCount: number;

  constructor(readonly bytes: Buffer) {
    this.sequence = getU48LE(bytes, AT_SEQUENCE);
    this.extentCount = getU16LE(bytes, AT_EXTENT_COUNT);
    this.blockCount = getU16LE(bytes, AT_BLOCK_COUNT);
  }

  /** Undefined unless a whole, intact header starts at `at`. */
  static parse(bytes: Buffer, at = 0): RecordHeader | undefined {
    if (at + FIXED_BYTES > bytes.length || bytes[at + AT_VERSION] !== RECORD_VERSION) return undefined;
    const end = at + headerBytesAt(bytes, at);
    if (end > bytes.length) return undefined;
    if (getU32LE(bytes, at + AT_CRC) !== crc32c(bytes.subarray(at + AT_VERSION, end))) return undefined;
    const header = new RecordHeader(bytes.subarray(at, end));
    return header.isWellFormed() ? header : undefined;
  }

  /** For headers under a checksum that has been checked. */
  static trusted(bytes: Buffer, at: number): RecordHeader {
    return new RecordHeader(bytes.subarray(at, at + headerBytesAt(bytes, at)));
  }

  get epoch(): Epoch {
    return getU32LE(this.bytes, AT_EPOCH);
  }

  get kind(): RecordKind {
    return RECORD_KINDS[this.bytes[AT_KIND]];
  }

  get barrier(): boolean {
    return (this.bytes[AT_FLAGS] & FLAG_BARRIER) !== 0;
  }

  get wallMs(): number {
    return getU48LE(this.bytes, AT_WALL_MS);
  }

  get crc(): number {
    return getU32LE(this.bytes, AT_CRC);
  }

  isOf(volumeId: Buffer): boolean {
    for (let at = AT_VOLUME; at < FIXED_BYTES; at++)
      if (this.bytes[at] !== volumeId[at - AT_VOLUME]) return false;
    return true;
  }

  extentBlock(extent: number): number {
    return getU48LE(this.bytes, FIXED_BYTES + extent * EXTENT_BYTES);
  }

  extentLength(extent: number): number {
    return getU32LE(this.bytes, FIXED_BYTES + extent * EXTENT_BYTES + 6);
  }

  blockCrc(index: number): number {
    return getU32LE(this.bytes, FIXED_BYTES + this.extentCount * EXTENT_BYTES + index * 4);
  }

  private isWellFormed(): boolean {
    if (this.extentCount > MAX_RECORD_EXTENTS || this.blockCount > MAX_RECORD_BLOCKS) return false;
    if (this.bytes[AT_KIND] >= RECORD_KINDS.length) return false;
    let blocks = 0;
    for (let extent = 0; extent < this.extentCount; extent++) {
      const length = this.extentLength(extent);
      if (length === 0 || this.extentBlock(extent) + length > MAX_BLOCK) return false;
      blocks += length;
    }
    return this.blockCount === (this.kind === 'data' ? blocks : 0);
  }
}

function headerBytesAt(bytes: Buffer, at: number): number {
  const extentCount = getU16LE(bytes, at + AT_EXTENT_COUNT);
  return FIXED_BYTES + extentCount * EXTENT_BYTES + getU16LE(bytes, at + AT_BLOCK_COUNT) * 4;
}

export function buildRecord(fields: RecordFields, data: readonly Buffer[]): LogRecord {
  const { extents } = fields;
  let blockCount = 0;
  for (const part of data) blockCount += part.length / BLOCK_BYTES;
  assert(extents.length <= MAX_RECORD_EXTENTS && blockCount <= MAX_RECORD_BLOCKS, 'a header fits one block');
  const bytes = Buffer.allocUnsafe(FIXED_BYTES + extents.length * EXTENT_BYTES + blockCount * 4);
  bytes[AT_VERSION] = RECORD_VERSION;
  bytes[AT_KIND] = RECORD_KINDS.indexOf(fields.kind);
  putU16LE(bytes, AT_FLAGS, fields.barrier ? FLAG_BARRIER : 0);
  putU16LE(bytes, AT_EXTENT_COUNT, extents.length);
  putU16LE(bytes, AT_BLOCK_COUNT, blockCount);
  putU32LE(bytes, AT_EPOCH, fields.epoch);
  putU48LE(bytes, AT_SEQUENCE, fields.sequence);
  putU48LE(bytes, AT_WALL_MS, Math.min(Math.max(0, Math.floor(fields.wallMs)), 2 ** 48 - 1));
  bytes.set(fields.volumeId, AT_VOLUME);
  let at = FIXED_BYTES;
  for (const { block, count } of extents) at = putU32LE(bytes, putU48LE(bytes, at, block), count);
  const putChecksum = (checksum: number): void => void (at = putU32LE(bytes, at, checksum));
  for (const part of data) forEachChecksum(part, putChecksum);
  putU32LE(bytes, AT_CRC, crc32c(bytes.subarray(AT_VERSION)));
  return { header: new RecordHeader(bytes), data };
}

export function crcOfBlock(blocks: Buffer, index: number): number {
  return blockChecksum(blocksOf(blocks, index));
}

/** A record with its data in one piece, as it is read from a log or a message. */
export interface WholeRecord extends LogRecord {
  readonly data: readonly [Buffer];
}

/** The indexes of the data blocks that fail their checksums. */
export function badBlocks({ header, data: [data] }: WholeRecord): number[] {
  const bad: number[] = [];
  const isWhole = data.length === header.blockCount * BLOCK_BYTES;
  if (isWhole && blocksMatch(data, (index) => header.blockCrc(index))) return bad;
  for (let index = 0; index < header.blockCount; index++) {
    if (crcOfBlock(data, index) !== header.blockCrc(index)) bad.push(index);
  }
  return bad;
}

/** Overwrites the bad blocks of `record` with good ones of `other`, if that is a copy of it. */
export function repairFrom(record: WholeRecord, other: WholeRecord): void {
  if (!record.header.bytes.equals(other.header.bytes)) return;
  for (const index of badBlocks(record)) {
    const good = crcOfBlock(other.data[0], index) === record.header.blockCrc(index);
    if (good) blocksOf(other.data[0], index).copy(record.data[0], index * BLOCK_BYTES);
  }
}

/** Records as messages carry them: back to back, with no padding. */
export function packRecords(records: readonly LogRecord[]): Buffer[] {
  return records.flatMap(({ header, data }) => [header.bytes, ...data]);
}

/** Checks the headers, not the data. Undefined if `bytes` is not a series of records. */
export function unpackRecords(bytes: Buffer): WholeRecord[] | undefined {
  const records: WholeRecord[] = [];
  for (let at = 0; at < bytes.length;) {
    const header = RecordHeader.parse(bytes, at);
    if (!header) return undefined;
    const start = at + header.bytes.length;
    at = start + header.blockCount * BLOCK_BYTES;
    if (at > bytes.length) return undefined;
    records.push({ header, data: [bytes.subarray(start, at)] });
  }
  return records;
}

export function unpackHeaders(bytes: Buffer): RecordHeader[] | undefined {
  const headers: RecordHeader[] = [];
  for (let at = 0; at < bytes.length;) {
    const header = RecordHeader.parse(bytes, at);
    if (!header) return undefined;
    headers.push(header);
    at += header.bytes.length;
  }
  return headers;
}
