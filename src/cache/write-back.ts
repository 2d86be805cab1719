import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, hasCode, rethrowBug } from '../errors.js';
import { sleep } from '../host/clock.js';
import type { Position } from '../log/layout.js';
import type { Sequence } from '../log/record.js';
import type { SourceSession } from '../source/connector.js';
import { Backoff } from '../util/backoff.js';
import { NumberQueue } from '../util/number-queue.js';
import { adviceOn, type BadBlockFilter } from './bad-block-filter.js';
import type { CacheContext } from './context.js';
import { MAX_RANGES } from './dirty-index.js';
import { ExpressLane } from './express-lane.js';
import { RefusedBlocks } from './refused-blocks.js';
import { Snapshot } from './snapshot.js';
import { WriteBackPass, type PassMemory } from './write-back-pass.js';
import { MAX_WRITES_IN_FLIGHT } from './write-out.js';

// Shares of the log. The rest, above the limit and the credit, is lost at the ends of segments.
const WRITER_LIMIT = 0.85;
const START_FOR_SPACE = 0.78;
/** From here on the log is kept synced, or the first window would wait for all of it. */
const SYNC_FOR_SPACE = 0.6;
const POLITE_BELOW = 0.5;
const MAX_CREDIT = 1 / 16;
const WINDOW = 1 / 8;
const MAX_WINDOW_BLOCKS = 2 ** 14;
const POLITE_WRITES_IN_FLIGHT = 4;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [100, 800];

export type WriteBackPause = 'none' | 'unless-pressed' | 'all';

/** Decides when the log is cleaned and how fast, and whether writers have room. */
export class WriteBack {
  problem: string | undefined;
  readonly refused: RefusedBlocks;
  readonly express: ExpressLane;
  /** Keeps windows from being sent: those that only age calls for, or all. */
  private pauseLevel: WriteBackPause = 'none';
  /** Records that someone waits to see on the source, in rising order. */
  private readonly wanted = new NumberQueue();
  private snapshot: Snapshot | undefined;
  private running: Promise<void> | undefined;
  private pass: WriteBackPass | undefined;
  private failedFilter: BadBlockFilter | undefined;
  private throttled: { readonly usedBlocks: number; readonly start: Position } | undefined;
  readonly memory: PassMemory = { supersededBy: 0, carriedUpTo: 0, carries: 0, writtenBytes: 0 };
  private readonly retry: Backoff;
  private nextWriteMs = 0;
  private isStopped = false;

  constructor(private readonly context: CacheContext) {
    this.retry = new Backoff(context.host.clock, FIRST_RETRY_MS, LAST_RETRY_MS);
    this.refused = new RefusedBlocks(context, () => this.roomBlocks);
    this.express = new ExpressLane(context, this.refused);
  }

  /** Small enough to waste little at the end of a segment, and to fit a replica's share. */
  get maxRecordBlocks(): number {
    return Math.max(
      1,
      Math.min(this.context.dirty.log.pool.segmentBlocks >> 2, Math.floor(this.roomBlocks / 32)),
    );
  }

  hasRoom(): boolean {
    const { log, index } = this.context.dirty;
    const { roomBlocks } = this;
    const creditBlocks = Math.min(this.pass?.creditBlocks ?? 0, roomBlocks * MAX_CREDIT);
    return (
      log.usedBlocks - creditBlocks <= Math.min(roomBlocks * WRITER_LIMIT, this.ceilingBlocks) &&
      index.rangeCount < MAX_RANGES
    );
  }

  /**
   * From now on writers get only half of the room that is freed, until a window is all that they may fill. So a
   * series of drains ends, and holds nobody for long. True while more than that is dirty.
   */
  throttle(): boolean {
    const { log, index } = this.context.dirty;
    this.throttled ??= { usedBlocks: log.usedBlocks, start: index.start };
    return Math.min(log.usedBlocks, this.ceilingBlocks) > this.windowBlocks;
  }

  /** Cleans up to the record without delay. */
  want(sequence: Sequence): void {
    const { wanted } = this;
    const last = Math.min(sequence, this.context.dirty.log.tail);
    if (wanted.length === 0 || last > wanted.at(wanted.length - 1)) wanted.push(last);
    this.consider();
  }

  /** Whether the source has been given all up to the record, or what has replaced it. In write-through it is hurried. */
  reach(sequence: Sequence): boolean {
    const needed = Math.max(sequence, this.memory.supersededBy);
    if (this.context.dirty.log.mark >= needed) return true;
    if (this.context.replication.terms.gate !== 'through') return false;
    this.want(needed);
    return this.express.covers(sequence);
  }

  /** Starts if someone waits or room is short. */
  consider(): void {
    if (!this.running && this.isPressed() && !this.context.link.isRenewing) this.start();
  }

  tick(): void {
    const { dirty } = this.context;
    const { log } = dirty;
    if (log.usedBlocks > this.roomBlocks * SYNC_FOR_SPACE && log.unsyncedBlocks > this.windowBlocks)
      dirty.requestSync(log.tail);
    if (!this.running && this.target() > log.mark) this.start();
  }

  /** Settles when no pass is under way. One ends soon after its lease does. */
  idle(): Promise<void> | undefined {
    return this.running;
  }

  pause(pauseLevel: WriteBackPause): void {
    this.pauseLevel = pauseLevel;
  }

  stop(): void {
    this.isStopped = true;
  }

  /** Cuts at the newest record. */
  takeSnapshot(): Snapshot {
    if (this.cut() !== undefined)
      throw new BelayError(
        'LOCKED',
        'another snapshot is held. One whose caller was killed ends in seconds.',
      );
    const snapshot = (this.snapshot = new Snapshot(this.context, (cut) => this.obstacleAt(cut)));
    if (this.context.dirty.index.lostBlocks().length > 0) snapshot.end('some blocks are damaged');
    this.tick();
    return snapshot;
  }

  /** The record that a snapshot keeps write-back from passing. */
  cut(): Sequence | undefined {
    if (this.snapshot?.holds() === false) this.snapshot = undefined;
    return this.snapshot?.cut;
  }

  private obstacleAt(cut: Sequence): string | undefined {
    const { log } = this.context.dirty;
    if (this.isStopped) return 'the volume was stopped or handed over';
    if (this.refused.count > 0 || this.refused.isSourceFull) return 'the source refuses writes';
    if (log.mark < cut) return this.problem ?? this.context.link.problem;
    if (this.isShortOfRoom()) return 'the log is nearly full';
    if (this.firstWanted() !== undefined) return 'newer data had to be drained';
  }

  private get roomBlocks(): number {
    const { dirty, replication } = this.context;
    return Math.min(dirty.log.pool.capacityBytes / BLOCK_BYTES, replication.terms.quotaBlocks);
  }

  private get windowBlocks(): number {
    return Math.min(MAX_WINDOW_BLOCKS, this.roomBlocks * WINDOW);
  }

  private get ceilingBlocks(): number {
    if (!this.throttled) return Infinity;
    const freedBlocks = this.context.dirty.index.start - this.throttled.start;
    return Math.max(this.windowBlocks, this.throttled.usedBlocks - freedBlocks / 2);
  }

  private isShortOfRoom(): boolean {
    const { log, index } = this.context.dirty;
    return (
      log.usedBlocks > Math.min(this.roomBlocks * START_FOR_SPACE, this.ceilingBlocks) ||
      index.rangeCount > MAX_RANGES / 2
    );
  }

  private isPressed(): boolean {
    return (this.firstWanted() !== undefined || this.isShortOfRoom()) && this.pauseLevel !== 'all';
  }

  private firstWanted(): Sequence | undefined {
    const { wanted } = this;
    if (wanted.length > 0) wanted.drop(wanted.countUpTo(this.context.dirty.log.mark));
    return wanted.length > 0 ? wanted.at(0) : undefined;
  }

  private target(): Sequence {
    const { dirty } = this.context;
    if (this.isStopped || this.context.link.isRenewing) return 0;
    const cut = this.cut();
    if (cut !== undefined) return this.pauseLevel === 'all' ? 0 : cut;
    if (this.isPressed()) return dirty.log.tail;
    if (this.pauseLevel !== 'none' || dirty.log.tail === this.memory.carriedUpTo) return 0;
    const { count, retryUpTo } = this.refused;
    const aged = dirty.lastOlderThan(this.context.tunables().writebackDelayMs);
    if (retryUpTo !== undefined) return Math.max(aged, dirty.log.layout.sequenceAt(retryUpTo));
    // Refused blocks alone wait for their next try, however short the delay.
    return count > 0 && dirty.index.countDirtyBlocks() <= count ? 0 : aged;
  }

  private start(): void {
    if (this.isStopped || !this.context.link.session || this.context.replication.leasedEpoch() === 0) return;
    // After a broken assertion a new pass would break it again, before the process has had a turn to stop.
    this.running = this.run().then(() => {
      this.running = undefined;
      this.consider();
    });
  }

  private async run(): Promise<void> {
    const { dirty, link, replication } = this.context;
    // Callers may be in the middle of logging a batch, or of checking waiters.
    await Promise.resolve();
    while (link.session && replication.leasedEpoch() !== 0 && this.target() > dirty.log.mark) {
      const { session } = link;
      try {
        // On some sources FUA is a flush, whose failure ends the session. Only the next shows that the source is there.
        if (this.failedFilter) await this.learnFromFailure(session);
        await this.continuePass(session);
        this.problem = undefined;
      } catch (error) {
        rethrowBug(error);
        if (this.isStopped || replication.leasedEpoch() === 0) return;
        await this.recoverFrom(error, session);
      }
      this.context.changed();
    }
  }

  /** An error reply is no dead connection: reads go on, and the next pass sends again all that is not clean. */
  private async recoverFrom(error: unknown, session: SourceSession): Promise<void> {
    const { host, link } = this.context;
    if (session === link.session && this.failedFilter) {
      if (await this.learnFromFailure(session)) return;
      link.pace.writeFailed();
    } else if (!link.pace.writesSingly) this.failedFilter = undefined;
    // The first failure of each kind is enough: their messages differ in an offset.
    const problem = `write-back failed, and is tried again: ${adviceOn(error)}`;
    if (withoutNumbers(problem) !== withoutNumbers(this.problem)) host.logger.warn(`The ${problem}`);
    this.problem = problem;
    await this.retry.wait();
    if (hasCode(error, 'READ_ONLY')) link.renewIfReadOnly();
  }

  private learnFromFailure(session: SourceSession): Promise<boolean> {
    const filter = this.failedFilter!;
    this.failedFilter = undefined;
    return this.refused.learnFrom(filter, session);
  }

  private continuePass(session: SourceSession): Promise<void> {
    const { dirty } = this.context;
    const { log } = dirty;
    // A mark whose save failed may reach the disk at any time, so nothing behind it may be written again.
    if (log.markBeingSaved > log.mark) return dirty.advanceMark(log.markBeingSaved, log.samples);
    const pass = new WriteBackPass(this.context, session, {
      refused: this.refused,
      express: this.express,
      memory: this.memory,
      windowBlocks: () => this.windowBlocks,
      target: () => this.target(),
      cut: () => this.cut(),
      leftOut: () => this.snapshot?.end('some blocks are damaged, or refused by the source'),
      firstWanted: () => this.firstWanted(),
      isShortOfRoom: () => this.isShortOfRoom(),
      maxInFlight: () => this.maxInFlight(),
      // What is written back is offered to the read cache, which drops what its disk cannot take.
      pace: (bytes) => this.pace(bytes) ?? log.fillsCaughtUp(),
      progressed: (hasWrittenData) => {
        if (hasWrittenData) this.refused.dataWasTaken();
        this.retry.reset();
        this.problem = undefined;
        this.context.changed();
      },
    });
    this.pass = pass;
    return pass.run().finally(() => {
      this.pass = undefined;
      this.failedFilter = pass.filter.failure && pass.filter;
    });
  }

  /** Gives way to clients that read from the source, the less the fuller the log is. */
  private maxInFlight(): number {
    const { link, dirty } = this.context;
    if (link.readsInFlight === 0 || this.firstWanted() !== undefined) return MAX_WRITES_IN_FLIGHT;
    const fullness = dirty.log.usedBlocks / this.roomBlocks;
    const urgency = Math.min(1, (fullness - POLITE_BELOW) / (WRITER_LIMIT - POLITE_BELOW));
    return Math.max(POLITE_WRITES_IN_FLIGHT, Math.round(urgency * MAX_WRITES_IN_FLIGHT));
  }

  private pace(bytes: number): Promise<void> | undefined {
    const { writebackRate } = this.context.tunables();
    if (writebackRate === 0) return undefined;
    const { clock } = this.context.host;
    const waitMs = this.nextWriteMs - clock.nowMs();
    // A little catching up is allowed, because timers run late.
    this.nextWriteMs = Math.max(this.nextWriteMs, clock.nowMs() - 10) + (bytes / writebackRate) * 1000;
    return waitMs > 0 ? sleep(clock, waitMs) : undefined;
  }
}

function withoutNumbers(text: string | undefined): string | undefined {
  return text?.replace(/\d+/g, '');
}
