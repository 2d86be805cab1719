import type { History } from '../../replica/copies.js';
import { MAX_FETCH_BLOCKS } from '../../replica/mirror-protocol.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { BadBlockFilter } from '../../src/cache/bad-block-filter.js';
import { DirtyIndex, type WindowPlan } from '../../src/cache/dirty-index.js';
import { describeLost } from '../../src/cache/lost-blocks.js';
import { dataPart, rangesPart, workOf } from '../../src/cache/plan-parts.js';
import type { LoggedRange } from '../../src/cache/range-map.js';
import { MAX_WRITES_IN_FLIGHT, writeOut, type WriteOutTarget } from '../../src/cache/write-out.js';
import type { Progress } from '../../src/control/status.js';
import { BelayError, hasCode, ignoring, rethrowBug } from '../../src/errors.js';
import { type Clock, sleep } from '../../src/host/clock.js';
import type { Position } from '../../src/log/layout.js';
import { crcOfBlock, type Sequence, type WholeRecord } from '../../src/log/record.js';
import type { Sample } from '../../src/log/state.js';
import type { SourceSession } from '../../src/source/connector.js';
import { answersReads } from '../../src/source/fingerprint.js';
import type { SourcePace } from '../../src/source/pace.js';
import { blocksOf } from '../../src/util/chunks.js';
import { partitionPoint } from '../../src/util/number-queue.js';
import { Rounds } from './rounds.js';

const WINDOW_BLOCKS = 4096;
/** A flush costs a wait, so a quick source gets so many windows between two. */
const MAX_WINDOWS_PER_FLUSH = 4;
/** 256 MiB. A source that refuses more is of no use as it is. */
const MAX_REFUSED_BLOCKS = 2 ** 16;
/** Passes in a row that may fail with nothing gained. */
const MAX_FRUITLESS_PASSES = 8;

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

/** A place in the work: all earlier windows, and so many blocks of this one's ranges and of its data. */
interface Cursor {
  readonly window: number;
  readonly zeroBlocks: number;
  readonly dataBlocks: number;
}

/** What the source has flushed so far. It holds for one history, and only while nobody else writes to the source. */
export class FlushProgress {
  /** Rises whenever the flush gets further, or learns of a refused block. */
  steps = 0;
  flushed: Cursor = { window: 0, zeroBlocks: 0, dataBlocks: 0 };
  /** The blocks that were left out, because the source refused them. */
  readonly refused = new Set<number>();
  refusal: Error | undefined;
  /** The blocks that were left out, because they are damaged in every copy. */
  readonly lost = new Set<number>();

  advance(cursor: Cursor): void {
    if (JSON.stringify(cursor) !== JSON.stringify(this.flushed)) this.steps++;
    this.flushed = cursor;
  }
}

interface Run {
  readonly session: SourceSession;
  readonly pace: SourcePace;
  readonly progress: FlushProgress;
  report(at: Position): void;
}

/** Writes the newest copy of each block of a history to the source. It changes no log, so it can be run again. */
export class HistoryFlush {
  /** Records that no copy has. Nothing says which blocks they wrote. */
  missingRecords = 0;
  dirtyBytes = 0;
  private readonly windows: Window[] = [];
  private readonly index: DirtyIndex;
  private readonly slots: number;

  private constructor(
    private readonly history: History,
    private readonly clock: Clock,
  ) {
    this.slots = 1 + history.copies.reduce((sum, { state }) => sum + state.usedBlocks, 0);
    this.index = new DirtyIndex(this.slots);
  }

  /** Reads the headers. */
  static async plan(
    history: History,
    clock: Clock,
    onProgress: () => void = () => {},
  ): Promise<HistoryFlush> {
    const flush = new HistoryFlush(history, clock);
    const { windows, index } = flush;
    for (let next = history.mark + 1, head = 0; next <= history.tail;) {
      const headers = await history.headers(next);
      onProgress();
      // Headers that are in memory come without a pause, and the heartbeats need one.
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

  /** Ends with a flush. `progress` then lists the blocks that it left as they were. */
  async run(
    session: SourceSession,
    pace: SourcePace,
    progress: FlushProgress,
    onProgress: (progress: Progress) => void,
  ): Promise<void> {
    const totalBytes = (this.windows.at(-1)?.end ?? 0) * BLOCK_BYTES;
    const report = (at: Position): void => onProgress({ doneBytes: at * BLOCK_BYTES, totalBytes });
    for (const block of this.index.lostBlocks()) progress.lost.add(block);
    const run = { session, pace, progress, report };
    await this.inPasses(run, (filter) => this.sendRest(run, filter));
    if (progress.refused.size > 0) await this.retryRefused(run);
    onProgress({ doneBytes: totalBytes, totalBytes });
  }

  /** Repeats a pass until no write of it fails, each time without the blocks that were found to be refused. */
  private async inPasses(
    run: Run,
    pass: (filter: BadBlockFilter) => Promise<void>,
    refused = run.progress.refused,
  ): Promise<void> {
    const { session, pace, progress } = run;
    for (let fruitless = 0, hasSentHoles = false; ;) {
      const filter = new BadBlockFilter(session, refused, MAX_REFUSED_BLOCKS - refused.size);
      const [before, wasSingly] = [progress.steps, pace.writesSingly];
      await pass(filter).catch((error: unknown) => {
        rethrowBug(error);
        if (!filter.isOverwhelmed) throw error;
      });
      const { failure, found } = filter;
      if (!failure) return;
      if (!(await answersReads(session))) {
        // On some sources FUA is a flush, whose failure ends the session. The block gets another try at the end.
        const [first] = found;
        if (
          wasSingly &&
          first !== undefined &&
          refused === progress.refused &&
          refused.size < MAX_REFUSED_BLOCKS
        ) {
          refused.add(first);
          progress.refusal = failure;
          progress.steps++;
        }
        throw failure;
      }
      pace.writeFailed();
      if (hasCode(failure, 'NO_SPACE') && !hasSentHoles) {
        // A trim may make the room that older writes wait for.
        hasSentHoles = true;
        await this.writePart(run, session, this.unsentHoles(progress.flushed), []);
        continue;
      }
      fruitless = found.size > 0 || progress.steps !== before ? 0 : fruitless + 1;
      if (filter.isOverwhelmed || fruitless === MAX_FRUITLESS_PASSES) throw failure;
      for (const block of found) refused.add(block);
      if (found.size > 0) progress.refusal = failure;
    }
  }

  /** A hole must not be repeated once data that is newer may count as done. */
  private unsentHoles({ window, dataBlocks }: Cursor): WindowPlan {
    return this.index.planHoles(this.windows.at(window + Number(dataBlocks > 0))?.start ?? Infinity);
  }

  /** Sends all after `progress.flushed`, with a flush whenever the source's pace calls for one. Ends early if a write fails. */
  private async sendRest(run: Run, filter: BadBlockFilter): Promise<void> {
    const { windows, index, clock } = this;
    const { pace, progress } = run;
    const rounds = new Rounds(run.session, pace, clock, filter, (cursor: Cursor) => progress.advance(cursor));
    // One is sent while the other is filled.
    const bufferBlocks = windows.reduce((most, { start, end }) => Math.max(most, end - start), 0);
    const buffers = [0, 1].map(() => Buffer.allocUnsafe(bufferBlocks * BLOCK_BYTES));
    let { window: number, zeroBlocks, dataBlocks } = progress.flushed;
    let fetching = this.fetch(windows.at(number), buffers[number % 2]);
    for (; number < windows.length; number++, zeroBlocks = dataBlocks = 0) {
      const window = windows[number];
      const records = await fetching;
      fetching = this.fetch(windows.at(number + 1), buffers[(number + 1) % 2]);
      fetching.catch(rethrowBug);
      const plan = index.plan(window.start, window.end, Infinity);
      const allZeroBlocks = workOf({ ...plan, blocks: [] }).zeroBlocks;
      while (zeroBlocks < allZeroBlocks || dataBlocks < plan.blocks.length) {
        const part =
          zeroBlocks < allZeroBlocks
            ? rangesPart(plan, zeroBlocks, rounds.room.zeroBlocks)
            : dataPart(plan, dataBlocks, rounds.room.requests);
        await this.writePart(run, filter, part, records, () => run.report(window.start));
        const work = workOf(part);
        zeroBlocks += work.zeroBlocks;
        dataBlocks += part.blocks.length;
        await rounds.add(work, { window: number, zeroBlocks, dataBlocks });
        if (filter.failure) return rounds.finish();
      }
      if ((number + 1) % MAX_WINDOWS_PER_FLUSH === 0) await rounds.flush();
      run.report(window.end);
    }
    await rounds.finish({ window: windows.length, zeroBlocks: 0, dataBlocks: 0 });
  }

  /** Gives each refused block another try, with its newest copy. */
  private async retryRefused(run: Run): Promise<void> {
    const { session, progress } = run;
    const still = new Set<number>();
    const pass = async (filter: BadBlockFilter): Promise<void> => {
      for (const [window, plan] of this.plansOf(progress.refused)) {
        const records = await this.fetch(
          window,
          Buffer.allocUnsafe((window.end - window.start) * BLOCK_BYTES),
        );
        await this.writePart(run, filter, plan, records, () => run.report(window.start));
      }
      if (!filter.failure) await session.flush();
    };
    run.pace.writeSingly();
    if (!(await this.inPasses(run, pass, still).then(() => true, ignoring('IO', 'NO_SPACE')))) return;
    for (const block of progress.refused) if (!still.has(block)) progress.refused.delete(block);
  }

  private plansOf(blocks: Iterable<number>): Map<Window, WindowPlan> {
    const { windows, index } = this;
    const plans = new Map<Window, WindowPlan & { ranges: LoggedRange[] }>();
    for (const block of [...blocks].sort((a, b) => a - b)) {
      const position = index.find(block);
      const kind = index.foundKind;
      const window = windows[partitionPoint(windows.length, (at) => windows[at].end <= position)];
      const plan: WindowPlan & { ranges: LoggedRange[] } = plans.get(window) ?? {
        ranges: [],
        blocks: [],
        positions: [],
        restsOn: window.end - 1,
      };
      plans.set(window, plan);
      if (kind !== 'data') plan.ranges.push({ block, count: 1, kind, position });
      else plan.positions[plan.blocks.push(block) - 1] = position;
    }
    return plans;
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

  private async writePart(
    { pace, progress }: Run,
    target: WriteOutTarget,
    plan: WindowPlan,
    records: PlacedRecord[],
    written?: () => void,
  ): Promise<void> {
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
      return bad.length === 0 ? bad : this.history.repair(record).then(copyOut);
    };
    const unread = await writeOut(target, plan, {
      singly: pace.writesSingly,
      read,
      borrow,
      written,
      zeroed: written,
      maxInFlight: () => MAX_WRITES_IN_FLIGHT,
    });
    for (const place of unread) progress.lost.add(plan.blocks[place]);
  }
}

export function describeLoss(lostBlocks: readonly number[], missingRecords: number): string {
  return [
    ...(lostBlocks.length > 0 ? [describeLost(lostBlocks)] : []),
    ...(missingRecords > 0 ? [`${missingRecords} records are missing from every copy`] : []),
  ].join(', and ');
}
