import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, ignoring } from '../errors.js';
import type { Layout, Position, Span } from './layout.js';
import type { RecordHeader, Sequence, WholeRecord } from './record.js';
import type { Gap } from './recovery.js';
import type { PlacedHeader } from './segment.js';

/** Reads a log and changes nothing. What it returns from behind the mark may be stale: callers look again. */
export class LogReader {
  protected isClosed = false;

  constructor(
    readonly layout: Layout,
    /** Records that were synced, but whose headers are lost. */
    readonly gaps: readonly Gap[],
  ) {}

  get mark(): Sequence {
    return this.layout.mark;
  }

  get tail(): Sequence {
    return this.layout.tail;
  }

  /** The room that records after the mark take, with their headers. */
  get usedBlocks(): number {
    return this.layout.head - this.layout.endOf(this.layout.mark);
  }

  /** Data blocks of one record, unchecked. */
  readBlocks(position: Position, target: Buffer): Promise<void> | undefined {
    const span = this.layout.spanAt(position);
    const { file, escaper } = span.segment;
    const restore = (): Promise<void> | undefined =>
      escaper.mayBeEscaped(target) ? this.readFromRecord(position, target) : undefined;
    const pending = file.read(fileBlockOf(span, position) * BLOCK_BYTES, target);
    return pending ? pending.then(restore) : restore();
  }

  /**
   * Consecutive records from `first`, about `maxBlocks` of them, with their data unchecked.
   * Empty if that record is missing, unreadable or behind the mark. They lie in `buffer`, if it is large enough.
   */
  async readRecords(first: Sequence, maxBlocks: number, buffer?: Buffer): Promise<WholeRecord[]> {
    const { layout } = this;
    this.checkOpen();
    const span = layout.spanOf(first);
    if (!span) return [];
    const start = layout.endOf(first - 1);
    const last = Math.max(
      first,
      Math.min(span.last, layout.sequenceAt(start + maxBlocks) - (start + maxBlocks < layout.head ? 1 : 0)),
    );
    const fileBlock = fileBlockOf(span, start);
    const blocks = await span.segment
      .readBlocks(fileBlock, layout.endOf(last) - start, buffer)
      .catch(unreadable);
    if (!blocks) return last > first ? this.readRecords(first, 0) : [];
    const records: WholeRecord[] = [];
    for (let index = 0; first + records.length <= last;) {
      const sequence = first + records.length;
      let record: WholeRecord | undefined = span.segment.parse(blocks, index);
      if (record?.header.sequence !== sequence) {
        const spare = (await mapOf(span))?.find(({ header }) => header.sequence === sequence);
        if (!spare) break;
        const end = (index + 1 + spare.header.blockCount) * BLOCK_BYTES;
        record = { header: spare.header, data: [blocks.subarray((index + 1) * BLOCK_BYTES, end)] };
      }
      span.segment.escaper.restore(record);
      records.push(record);
      index += 1 + record.header.blockCount;
    }
    return first > layout.mark ? records : [];
  }

  /** Some consecutive headers from `first`. Empty as for `readRecords`. */
  async readHeaders(first: Sequence): Promise<RecordHeader[]> {
    this.checkOpen();
    const span = this.layout.spanOf(first);
    if (!span) return [];
    const listed = (await mapOf(span))?.map(({ header }) => header);
    const headers = listed?.filter(({ sequence }) => sequence >= first && sequence <= span.last);
    if (headers?.at(0)?.sequence === first) return headers;
    return (await this.readRecords(first, 1024)).map(({ header }) => header);
  }

  /** Every header after the mark, in order, a segment at a time. */
  async *headers(): AsyncGenerator<RecordHeader[]> {
    for (let next = this.mark + 1; next <= this.tail;) {
      const headers = await this.readHeaders(next);
      if (headers.length === 0) throw new BelayError('DAMAGED', `record ${next} of the log cannot be read`);
      yield headers;
      next += headers.length;
    }
  }

  /** A takeover that was paused may wake after a newer owner has had its log dropped. */
  protected checkOpen(): void {
    if (this.isClosed) throw new BelayError('CLOSED', 'the log is closed');
  }

  /** Only a record's header tells which of its blocks are escaped. */
  private async readFromRecord(position: Position, target: Buffer): Promise<void> {
    const sequence = this.layout.sequenceAt(position);
    const skipped = position - this.layout.endOf(sequence - 1) - 1;
    const record = (await this.readRecords(sequence, 0)).at(0);
    record?.data[0].copy(target, 0, skipped * BLOCK_BYTES);
  }
}

export function fileBlockOf(span: Span, position: Position): number {
  return span.fileBlock + position - span.position;
}

async function mapOf(span: Span): Promise<PlacedHeader[] | undefined> {
  return span.segment.isRemoved ? undefined : span.segment.readMap().catch(unreadable);
}

/** A bad sector counts as damage. Any other error is thrown on. */
export const unreadable = ignoring('EIO');
