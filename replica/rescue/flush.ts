import { BLOCK_BYTES, DONE } from '../../src/block-device.js';
import { type Clock, sleep } from '../../src/clock.js';
import { DirtyIndex, type WindowPlan } from '../../src/dirty/dirty-index.js';
import { describeLost } from '../../src/dirty/lost-blocks.js';
import { MAX_WRITES_IN_FLIGHT, writeOut } from '../../src/dirty/write-out.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import type { Position } from '../../src/log/layout.js';
import { blocksOf } from '../../src/chunks.js';
import { crcOfBlock, type Sequence, type WholeRecord } from '../../src/log/record.js';
import type { Sample } from '../../src/log/state.js';
import { partitionPoint } from '../../src/number-queue.js';
import type { SourceSession } from '../../src/source/connector.js';
import type { History } from '../mirror/copies.js';
import { MAX_FETCH_BLOCKS } from '../mirror/protocol.js';
import type { Progress } from '../status.js';

const WINDOW_BLOCKS = 4096;
/** So that no single flush takes so long that it looks like a hang. */
const WINDOWS_PER_FLUSH = 4;

interface Window {
  readonly first: Sequence;
  readonly start: Position;
  last: Sequence;
  end: Position;
}

interface PlacedRecord {
  readonly position: Position;
  readonly record: WholeRecord;
}

/** Writes the newest copy of each block of a history to the source. It changes no log, so it can be run again. */
export class HistoryFlush {
  /** Records that no copy has. Nothing says which blocks they wrote. */
  missingRecords = 0;
  dirtyBytes = 0;
  private readonly windows: Window[] = [];
  private readonly index: DirtyIndex;
  private readonly slots: number;

  private constructor(private readonly history: History) {
    this.slots = 1 + history.copies.reduce((sum, { state }) => sum + state.usedBlocks, 0);
    this.index = new DirtyIndex(this.slots);
  }

  /** Reads the headers. */
  static async plan(
    history: History,
    clock: Clock,
    onProgress: () => void = () => {},
  ): Promise<HistoryFlush> {
    const flush = new HistoryFlush(history);
    const { windows, index } = flush;
    for (let next = history.mark + 1, head = 0; next <= history.tail;) {
      const headers = await history.headers(next);
      onProgress();
      // Headers that are in memory come without a pause, and the pulses need one.
      await sleep(clock, 0);
      if (headers.length === 0) flush.missingRecords++;
      next += Math.max(1, headers.length);
      for (const header of headers) {
        let window = windows.at(-1);
        if (window?.last !== header.sequence - 1 || head - window.start >= WINDOW_BLOCKS) {
          windows.push((window = { first: header.sequence, start: head, last: 0, end: 0 }));
        }
        window.last = header.sequence;
        window.end = head += 1 + header.blockCount;
        if (head > flush.slots) throw new BelayError('PROTOCOL', 'a replica holds more than it said');
        index.add(header);
      }
    }
    flush.dirtyBytes = index.countDirtyBlocks() * BLOCK_BYTES;
    return flush;
  }

  /** Those that the source must still match. */
  samples(): Sample[] {
    return this.history.samples.filter(({ block }) => this.index.find(block) < 0);
  }

  /** What the headers alone show to be lost, or nothing. */
  knownLoss(): string {
    return describeLoss(this.index.lostBlocks(), this.missingRecords);
  }

  /** Ends with a flush. Returns the blocks that are damaged in every copy, which it left as they were. */
  async run(
    session: SourceSession,
    onProgress: (progress: Progress) => void,
    patiently = (flush: Promise<void>): Promise<void> => flush,
  ): Promise<number[]> {
    const { windows, index } = this;
    const lost = index.lostBlocks();
    const totalBytes = (windows.at(-1)?.end ?? 0) * BLOCK_BYTES;
    // One is sent while the other is filled.
    const bufferBlocks = windows.reduce((most, { start, end }) => Math.max(most, end - start), 0);
    const buffers = [0, 1].map(() => Buffer.allocUnsafe(bufferBlocks * BLOCK_BYTES));
    let fetching = this.fetch(windows.at(0), buffers[0]);
    let flushing = DONE;
    for (const [number, window] of windows.entries()) {
      const records = await fetching;
      fetching = this.fetch(windows.at(number + 1), buffers[(number + 1) % 2]);
      fetching.catch(rethrowBug);
      const plan = index.plan(window.start, window.end, Infinity);
      const report = (): void => onProgress({ doneBytes: window.start * BLOCK_BYTES, totalBytes });
      const unread = await this.writeWindow(session, plan, records, report);
      for (const place of unread) lost.push(plan.blocks[place]);
      index.retire(window.end);
      if ((number + 1) % WINDOWS_PER_FLUSH === 0) {
        await flushing;
        (flushing = patiently(session.flush())).catch(rethrowBug);
      }
      report();
    }
    await flushing;
    await patiently(session.flush());
    onProgress({ doneBytes: totalBytes, totalBytes });
    return lost;
  }

  private async fetch(window: Window | undefined, buffer: Buffer): Promise<PlacedRecord[]> {
    const placed: PlacedRecord[] = [];
    if (!window) return placed;
    for (let next = window.first, position = window.start; next <= window.last;) {
      const room = blocksOf(buffer, position - window.start, window.end - position);
      const records = await this.history.records(
        next,
        Math.min(MAX_FETCH_BLOCKS, window.end - position),
        room,
      );
      if (records.length === 0) {
        // Its header is known and its data unreadable: it counts as damaged, unless it is superseded.
        const [header] = await this.history.headers(next);
        if (!header) throw new BelayError('DAMAGED', `record ${next} can no longer be read`);
        records.push({ header, data: [Buffer.alloc(header.blockCount * BLOCK_BYTES)] });
      }
      for (const record of records.slice(0, window.last - next + 1)) {
        placed.push({ position, record });
        position += 1 + record.header.blockCount;
        next++;
      }
    }
    return placed;
  }

  private writeWindow(
    session: SourceSession,
    plan: WindowPlan,
    records: PlacedRecord[],
    written: () => void,
  ): Promise<number[]> {
    const find = (position: Position, count: number): { record: WholeRecord; data: Buffer } => {
      const { record, position: start } =
        records[partitionPoint(records.length, (at) => records[at].position < position) - 1];
      return { record, data: blocksOf(record.data[0], position - start - 1, count) };
    };
    const badIn = (data: Buffer, position: Position): number[] =>
      this.index.matches(position, data)
        ? []
        : Array.from({ length: data.length / BLOCK_BYTES }, (_, at) => at).filter(
            (at) => crcOfBlock(data, at) !== this.index.crcAt(position + at),
          );
    const borrow = (position: Position, count: number): Buffer | undefined => {
      const { data } = find(position, count);
      return this.index.matches(position, data) ? data : undefined;
    };
    const read = (position: Position, target: Buffer): number[] | Promise<number[]> => {
      const { record, data } = find(position, target.length / BLOCK_BYTES);
      const copyOut = (): number[] => {
        data.copy(target);
        return badIn(target, position);
      };
      const bad = copyOut();
      return bad.length === 0 ? bad : this.history.mend(record).then(copyOut);
    };
    return writeOut(session, plan, {
      read,
      borrow,
      written,
      zeroed: written,
      maxInFlight: () => MAX_WRITES_IN_FLIGHT,
    });
  }
}

export function describeLoss(lostBlocks: readonly number[], missingRecords: number): string {
  return [
    ...(lostBlocks.length > 0 ? [describeLost(lostBlocks)] : []),
    ...(missingRecords > 0 ? [`${missingRecords} records are missing from every copy`] : []),
  ].join(', and ');
}
