// A segment is a file of records, each a header block and its data blocks. Its map is a second file that
// repeats the headers, so that recovery need not read the data and a damaged header has a spare.
import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, hasCode, isOutOfSpace } from '../errors.js';
import type { LogName } from '../folder/log-name.js';
import { type DiskFile, type Folder, isShortage } from '../host/disk.js';
import { getU32LE, getU48LE, putU32LE, putU48LE } from '../util/bytes.js';
import { crc32c } from '../util/checksum.js';
import { Escaper } from './escape.js';
import {
  buildRecord,
  type LogRecord,
  RECORD_VERSION,
  RecordHeader,
  type Sequence,
  type WholeRecord,
} from './record.js';

/** Starts a header block: salt:8, durable sequence:6, 0:2, CRC:4. Unlike the header, it differs by copy. */
const ENVELOPE_BYTES = 20;
/** Starts a map: CRC:4, version:4, salt:8. Then, for each record, its file block:4 and its header. */
const MAP_PREFIX_BYTES = 16;
const MAX_MAP_BYTES = 64 * 2 ** 20;

export interface PlacedHeader {
  readonly header: RecordHeader;
  readonly fileBlock: number;
}

const STALE_RECORD = buildRecord(
  { volumeId: Buffer.alloc(8), epoch: 0, sequence: 0, wallMs: 0, kind: 'zero', barrier: false, extents: [] },
  [],
);

const PADDING = Buffer.alloc(BLOCK_BYTES);
const headerBlock = Buffer.alloc(BLOCK_BYTES);
const envelope = headerBlock.subarray(0, ENVELOPE_BYTES - 4);
let headerBlockUsed = 0;

export class Segment {
  readonly file: DiskFile;
  readonly escaper: Escaper;
  /** Where the next record goes. */
  usedBlocks = 0;
  lastSequence: Sequence = 0;
  isRemoved = false;
  private readonly salt: Buffer;
  private readonly stem: string;
  /** The map, until it is saved. */
  private map: Buffer | undefined;
  private mapBytes = MAP_PREFIX_BYTES;

  constructor(
    private readonly folder: Folder,
    name: LogName,
    readonly number: number,
  ) {
    this.salt = Buffer.from(name.salt, 'hex');
    this.escaper = new Escaper(this.salt);
    this.stem = `${name.volumeId}.${name.salt}.${number}`;
    this.file = folder.open(`${this.stem}.log`, { isLog: true });
  }

  /** `durable` tells recovery that damage up to there cannot be a torn tail. */
  write(fileBlock: number, { header, data }: LogRecord, durable: Sequence): void {
    const used = ENVELOPE_BYTES + header.bytes.length;
    headerBlock.set(this.salt);
    putU48LE(headerBlock, 8, durable);
    putU32LE(headerBlock, ENVELOPE_BYTES - 4, crc32c(envelope, header.crc));
    headerBlock.set(header.bytes, ENVELOPE_BYTES);
    if (used < headerBlockUsed) headerBlock.fill(0, used, headerBlockUsed);
    headerBlockUsed = used;
    const parts: Buffer[] = [headerBlock];
    for (const part of data) parts.push(this.escaper.escape(part));
    this.file.write(fileBlock * BLOCK_BYTES, parts);
  }

  /** Counts a record that is in the file as the segment's last. */
  note({ header, fileBlock }: PlacedHeader): void {
    const end = this.mapBytes + 4 + header.bytes.length;
    if (!this.map || end > this.map.length) {
      const larger = Buffer.allocUnsafe(2 * end);
      this.map?.copy(larger);
      this.map = larger;
    }
    this.map.set(header.bytes, putU32LE(this.map, this.mapBytes, fileBlock));
    this.mapBytes = end;
    this.usedBlocks = fileBlock + 1 + header.blockCount;
    this.lastSequence = header.sequence;
  }

  /** Saves the map, unsynced: recovery reads a segment whole if its map is missing. */
  seal(): void {
    if (!this.map) return;
    const map = this.map.subarray(0, this.mapBytes);
    map.set(this.salt, putU32LE(map, 4, RECORD_VERSION));
    putU32LE(map, 0, crc32c(map.subarray(4)));
    let file: DiskFile | undefined;
    try {
      file = this.folder.open(`${this.stem}.map`);
      // A write of part of a page would first wait to read that page.
      file.write(0, [map, PADDING.subarray(map.length % BLOCK_BYTES || BLOCK_BYTES)]);
      file.truncate(map.length);
      this.forgetMap();
    } catch (error) {
      if (!isShortage(error)) throw error;
    } finally {
      file?.close();
    }
  }

  /** Sizes a new segment. It starts with a stale record and has a map, so that recovery need not scan it. */
  async preallocate(blocks: number, isWanted: () => boolean): Promise<void> {
    await this.file.preallocate?.(blocks * BLOCK_BYTES);
    if (!isWanted()) return;
    this.write(0, STALE_RECORD, 0);
    this.note({ header: STALE_RECORD.header, fileBlock: 0 });
    this.seal();
    this.empty();
  }

  /** For reuse. What the files still hold lies behind the clean mark. */
  empty(): void {
    this.usedBlocks = 0;
    this.lastSequence = 0;
    this.forgetMap();
  }

  /** Undefined if the map is missing or damaged. It may be from an earlier use of the segment. */
  async readMap(): Promise<PlacedHeader[] | undefined> {
    const map = this.map?.subarray(0, this.mapBytes) ?? (await this.loadMap());
    if (!map) return undefined;
    const placed: PlacedHeader[] = [];
    for (let at = MAP_PREFIX_BYTES; at < map.length;) {
      const header = RecordHeader.trusted(map, at + 4);
      placed.push({ header, fileBlock: getU32LE(map, at) });
      at += 4 + header.bytes.length;
    }
    return placed;
  }

  async readBlocks(fileBlock: number, count: number, buffer?: Buffer): Promise<Buffer> {
    const bytes = count * BLOCK_BYTES;
    const blocks = buffer && buffer.length >= bytes ? buffer.subarray(0, bytes) : Buffer.allocUnsafe(bytes);
    await this.file.read(fileBlock * BLOCK_BYTES, blocks);
    return blocks;
  }

  /** The record whose header is block `index` of `blocks`. Its data is as stored, and cut where `blocks` ends. */
  parse(blocks: Buffer, index: number): (WholeRecord & { durable: Sequence }) | undefined {
    const at = index * BLOCK_BYTES;
    if (blocks[at] !== this.salt[0] || blocks.compare(this.salt, 0, 8, at, at + 8) !== 0) return undefined;
    const header = RecordHeader.parse(blocks, at + ENVELOPE_BYTES);
    const crcAt = at + ENVELOPE_BYTES - 4;
    if (!header || getU32LE(blocks, crcAt) !== crc32c(blocks.subarray(at, crcAt), header.crc))
      return undefined;
    const data = blocks.subarray(at + BLOCK_BYTES, at + (1 + header.blockCount) * BLOCK_BYTES);
    return { header, data: [data], durable: getU48LE(blocks, at + 8) };
  }

  /** Durably drops all that follows `lastSequence`, and starts a new map from `placed` or the saved one. */
  async cutAfterLast(placed: PlacedHeader[] | undefined): Promise<void> {
    const { lastSequence } = this;
    placed ??= await this.readMap();
    if (!placed) throw new BelayError('IO', `${this.stem}.map changed while it was read`);
    const end = placed.findLastIndex(({ header }) => header.sequence === lastSequence) + 1;
    for (const record of placed.slice(0, end)) this.note(record);
    this.file.truncate(this.usedBlocks * BLOCK_BYTES);
    await this.file.sync();
    this.folder.remove(`${this.stem}.map`);
  }

  remove(): void {
    this.isRemoved = true;
    this.file.close();
    this.folder.remove(`${this.stem}.map`);
    this.folder.remove(`${this.stem}.log`);
  }

  private forgetMap(): void {
    this.map = undefined;
    this.mapBytes = MAP_PREFIX_BYTES;
  }

  private async loadMap(): Promise<Buffer | undefined> {
    let file: DiskFile | undefined;
    try {
      file = this.folder.open(`${this.stem}.map`);
      const map = Buffer.allocUnsafe(Math.min(file.sizeBytes(), MAX_MAP_BYTES));
      await file.read(0, map);
      const intact = map.length > MAP_PREFIX_BYTES && getU32LE(map, 0) === crc32c(map.subarray(4));
      return intact && getU32LE(map, 4) === RECORD_VERSION && this.salt.equals(map.subarray(8, 16))
        ? map
        : undefined;
    } catch (error) {
      // Only a map that has to be created needs room, or a descriptor at once.
      if (isOutOfSpace(error) || (!file && hasCode(error, 'EMFILE', 'ENFILE'))) return undefined;
      throw error;
    } finally {
      file?.close();
    }
  }
}
