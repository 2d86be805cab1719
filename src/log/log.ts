import { BLOCK_BYTES } from '../block-device.js';
import { assert, BelayError, explain, hasCode, isOutOfSpace, messageOf, rethrowBug } from '../errors.js';
import type { DataFolder } from '../folder/data-folder.js';
import { sleep } from '../host/clock.js';
import { caughtUp, isPassingShortage, isShortage } from '../host/disk.js';
import type { Host } from '../host/host.js';
import { Waiters } from '../util/waiters.js';
import { Layout } from './layout.js';
import { fileBlockOf, LogReader } from './reader.js';
import type { LogRecord, RecordHeader, Sequence } from './record.js';
import { type RecoveredLog, recoverLog } from './recovery.js';
import { SegmentPool } from './segment-pool.js';
import type { Segment } from './segment.js';
import {
  ASIDE_PREFIX,
  LOG_PREFIX,
  type LogState,
  logStateSchema,
  removeOrphans,
  type Sample,
} from './state.js';
import { rewriteUnproven, trimTail } from './trim-tail.js';

/** Unsynced records are read whole at a restart, so they are synced unasked beyond these. */
const MAX_UNSYNCED_MS = 5000;
const MAX_UNSYNCED_BLOCKS = 2 ** 18;
const CALM_BLOCKS_PER_TICK = 2048;
/** Until then, damage to the last synced records cannot be told from a torn tail. */
const SAVE_DURABLE_EVERY_MS = 1000;
const SHORTAGE_RETRY_MS = 100;
const WARN_EVERY_MS = 60_000;

export interface LogHome {
  readonly host: Host;
  readonly data: DataFolder;
  readonly capacityBytes: number;
}

/** Keeps an index in step with a log that others write. */
export interface LogFollower {
  appended(header: RecordHeader): void;
  /** `hasSkipped` says that the mark has passed records which this log never had. */
  marked(hasSkipped: boolean): void;
}

/** The write log, on a replicator and on a replica alike. A log with gaps can be read and patched, no more. */
export class Log extends LogReader {
  durable: Sequence;
  /** Once a write or sync has failed, nothing says what the disk holds. */
  failure: BelayError | undefined;
  readonly pool: SegmentPool;
  private readonly waiters = new Waiters();
  private follower: LogFollower | undefined;
  private onChange: () => void = () => {};
  private isUrgent = false;
  private wanted: Sequence = 0;
  private syncing: Promise<void> | undefined;
  private diskProgress: Promise<void> | undefined;
  private isScrapping = false;
  private lastSyncedMs: number;
  private headAtTick = 0;
  private lastSavedMs = -Infinity;
  private lastWarnedMs = -Infinity;

  private constructor(
    private readonly home: LogHome,
    private state: LogState,
    { layout, gaps, segments }: Pick<RecoveredLog, 'layout' | 'gaps' | 'segments'>,
  ) {
    super(layout, gaps);
    this.durable = layout.tail;
    this.lastSyncedMs = home.host.clock.nowMs();
    this.pool = new SegmentPool(home.data.folder, state, home.capacityBytes);
    this.pool.adopt(segments);
  }

  /** Undefined if the folder has no log of the volume. All that it finds is durable when it returns, and what follows `last` is gone. */
  static async open(home: LogHome, volumeId: string, last: Sequence = Infinity): Promise<Log | undefined> {
    const stored = home.data.catalog.get(LOG_PREFIX + volumeId, logStateSchema);
    if (!stored) return undefined;
    const state = { ...stored, durable: Math.min(stored.durable, last) };
    const { bootId } = home.host.disk;
    const recovered = await recoverLog(home.data.folder, state, state, last).catch((cause: unknown) => {
      if (isPassingShortage(cause)) throw describeFailure(home, cause);
      if (!hasCode(cause, 'EIO')) throw cause;
      const advice = 'If that lasts, `belay inspect` shows what can be recovered.';
      throw new BelayError(
        'IO',
        `the disk under ${home.data.folder.path} failed: ${messageOf(cause)}. ${advice}`,
        { cause },
      );
    });
    const log = new Log(home, state, recovered);
    try {
      const wasRebooted = (state.bootId ?? bootId) !== bootId;
      await log.save({ bootId, suspect: state.suspect || wasRebooted || recovered.lostRecords });
      if (state.bootId === bootId) await rewriteUnproven(recovered);
      await trimTail(home.data.folder, log.pool, recovered);
      return log;
    } catch (error) {
      log.abandon();
      throw isPassingShortage(error) ? describeFailure(home, error) : error;
    }
  }

  /** Replaces any log of the volume with an empty one, in one durable step. Close the former one first. */
  static async create(home: LogHome, volumeId: string, mark: Sequence): Promise<Log> {
    const { random, disk } = home.host;
    const state = {
      volumeId,
      salt: random.id(),
      mark,
      samples: [],
      durable: mark,
      bootId: disk.bootId,
      suspect: false,
    };
    const log = new Log(home, state, { layout: new Layout(mark), gaps: [], segments: [] });
    await log.save({});
    removeOrphans(home.data.folder, home.data.catalog);
    return log;
  }

  get volumeId(): string {
    return this.state.volumeId;
  }

  get suspect(): boolean {
    return this.state.suspect;
  }

  get unsyncedBlocks(): number {
    return this.layout.head - this.layout.endOf(this.durable);
  }

  /** While it is, writers should wait: the operating system would soon stop the whole process. */
  get isDiskBehind(): boolean {
    const backlog = this.home.data.folder.backlogs?.log;
    if (!backlog?.excessBytes) return false;
    this.diskProgress ??= backlog.progress().then(() => {
      this.diskProgress = undefined;
      if (!this.isClosed && !this.failure) this.onChange();
    });
    return true;
  }

  /** The tail, less what the disk is behind with. A sender that is told no more keeps to the disk's pace. */
  get pacedTail(): Sequence {
    if (!this.isDiskBehind) return this.tail;
    const { layout } = this;
    const excessBlocks = this.home.data.folder.backlogs!.log.excessBytes / BLOCK_BYTES;
    return Math.max(this.durable, layout.sequenceAt(layout.head - excessBlocks) - 1);
  }

  /** Undefined, unless the disk is behind with the read cache's fills. */
  fillsCaughtUp(): Promise<void> | undefined {
    return caughtUp(this.home.data.folder.backlogs?.fills);
  }

  /** Ahead of `mark` until it is known to be durable. */
  get markBeingSaved(): Sequence {
    return this.state.mark;
  }

  /** They hold for the blocks that no record after the mark touches. */
  get samples(): readonly Sample[] {
    return this.state.samples;
  }

  /** Called when `durable` has risen, the disk has taken some of its backlog, or the log has failed. */
  listen(onChange: () => void): void {
    this.onChange = onChange;
  }

  setFollower(follower: LogFollower | undefined): void {
    this.follower = follower;
  }

  /** Hands the record to the operating system. False, with nothing changed, if there is no room for now. */
  append(record: LogRecord, beyondCapacity = false): boolean {
    const { layout, pool } = this;
    const { header } = record;
    this.checkUsable();
    assert(header.sequence === layout.tail + 1 && this.gaps.length === 0, 'rule 7: a log has no gaps');
    assert(header.epoch >= layout.epochOf(layout.tail), 'rule 1: stamps never fall');
    try {
      if (this.isScrapping || !pool.makeRoom(1 + header.blockCount, beyondCapacity)) return false;
      const segment = pool.active!;
      const fileBlock = segment.usedBlocks;
      pool.written(segment);
      segment.write(fileBlock, record, this.durable);
      segment.note({ header, fileBlock });
      layout.add(header.epoch, segment, fileBlock, 1 + header.blockCount);
    } catch (error) {
      if (!isShortage(error)) throw this.fail(error);
      if (isPassingShortage(error)) this.warnOfShortage(error);
      void this.scrapPartialRecord();
      return false;
    }
    this.follower?.appended(header);
    return true;
  }

  /** Asks for the records up to `sequence` to become durable. All who ask meanwhile share the next sync. */
  requestSync(sequence = this.tail): void {
    this.wanted = Math.max(this.wanted, Math.min(sequence, this.tail));
    if (this.wanted > this.durable && !this.failure && !this.isClosed) this.syncing ??= this.syncWanted();
  }

  sync(): Promise<void> {
    const { tail } = this;
    this.requestSync(tail);
    return this.waiters.until(() => this.durable >= tail);
  }

  /**
   * Frees all up to `mark`, once that is durable, and calls `freed` in the same turn.
   * Nothing may be appended while a mark passes the tail.
   */
  async advanceMark(mark: Sequence, samples: readonly Sample[], freed?: () => void): Promise<void> {
    if (mark < this.state.mark) return;
    await this.save({ mark, samples: [...samples], durable: Math.max(mark, this.durable) });
    if (mark <= this.mark || this.isClosed) return;
    const hasSkipped = mark > this.tail;
    this.layout.advanceMark(mark);
    this.durable = Math.max(this.durable, mark);
    freed?.();
    this.follower?.marked(hasSkipped);
    this.pool.release(mark);
    this.waiters.check();
  }

  /** The tail is known to be whole again. */
  async clearSuspicion(): Promise<void> {
    if (this.suspect) await this.save({ suspect: false });
  }

  /** Writes a good copy over a damaged record. */
  async rewrite(record: LogRecord): Promise<void> {
    this.checkUsable();
    const { sequence, blockCount, epoch } = record.header;
    const span = this.layout.spanOf(sequence);
    if (!span) return;
    const start = this.layout.endOf(sequence - 1);
    if (this.layout.endOf(sequence) - start !== 1 + blockCount || this.layout.epochOf(sequence) !== epoch) {
      throw new BelayError('PROTOCOL', `the copy of record ${sequence} is not the same record`);
    }
    try {
      span.segment.write(fileBlockOf(span, start), record, this.durable);
    } catch (error) {
      throw isShortage(error) ? error : this.fail(error);
    }
    try {
      await span.segment.file.sync();
    } catch (error) {
      throw isOutOfSpace(error) ? error : this.fail(error);
    }
  }

  /** Stores consecutive records of a gap. They take their place when the log is next opened. */
  async patch(records: readonly LogRecord[]): Promise<void> {
    const segment = this.pool.create();
    if (!segment)
      throw new BelayError('NO_SPACE', `${this.home.data.folder.path} has no room to repair its log.`);
    this.pool.adopt([segment]);
    for (const record of records) {
      const fileBlock = segment.usedBlocks;
      segment.write(fileBlock, record, 0);
      segment.note({ header: record.header, fileBlock });
    }
    this.pool.written(segment);
    await this.pool.sync();
  }

  /** Housekeeping, a few times a second. `isUrgent`: someone waits for its records, so the disk must not preallocate. */
  tick(isUrgent = false): void {
    this.isUrgent = isUrgent;
    const nowMs = this.home.host.clock.nowMs();
    const wasCalm = this.isCalm();
    if (this.failure || this.isClosed) return;
    this.headAtTick = this.layout.head;
    if (wasCalm && this.gaps.length === 0) void this.pool.preallocate(() => this.isCalm());
    if (this.durable === this.tail) this.lastSyncedMs = nowMs;
    if (nowMs - this.lastSyncedMs > MAX_UNSYNCED_MS || this.unsyncedBlocks > MAX_UNSYNCED_BLOCKS)
      this.requestSync();
    if (this.durable > this.state.durable && nowMs - this.lastSavedMs >= SAVE_DURABLE_EVERY_MS) {
      this.lastSavedMs = nowMs;
      this.save({ durable: this.durable }).catch(rethrowBug);
    }
  }

  /** Never rejects: a log that cannot be closed cleanly is recovered at the next start. */
  async close(): Promise<void> {
    if (this.isClosed) return;
    const synced = this.sync();
    const { tail } = this;
    try {
      await synced;
      if (this.tail === tail) {
        const saved = this.save({ durable: tail, bootId: null });
        this.abandon();
        await saved;
      }
    } catch (error) {
      rethrowBug(error);
    }
    this.abandon();
  }

  /** Closes the log, and takes it out of the volume's way. `keep` leaves it for `belay inspect` and `recover`. */
  async retire({ keep }: { keep: boolean }): Promise<void> {
    const { catalog, folder } = this.home.data;
    this.abandon();
    await Promise.all([
      keep && catalog.put(ASIDE_PREFIX + this.state.salt, this.state),
      catalog.put(LOG_PREFIX + this.volumeId, undefined),
    ]);
    removeOrphans(folder, catalog);
  }

  /** Closes the files, and saves nothing. */
  abandon(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.waiters.fail(new BelayError('CLOSED', 'the log is closed'));
    this.pool.close();
  }

  fail(cause: unknown): BelayError {
    rethrowBug(cause);
    const error = describeFailure(this.home, cause);
    if (this.failure || this.isClosed) return this.failure ?? error;
    this.failure = error;
    // Pages that failed to sync stay readable for a while, though the disk lacks them.
    this.save({ suspect: true }).catch(rethrowBug);
    this.waiters.fail(error);
    this.onChange();
    return error;
  }

  private isCalm(): boolean {
    return !this.isUrgent && this.layout.head - this.headAtTick < CALM_BLOCKS_PER_TICK;
  }

  private warnOfShortage(cause: unknown): void {
    const { clock, logger } = this.home.host;
    if (clock.nowMs() - this.lastWarnedMs < WARN_EVERY_MS) return;
    this.lastWarnedMs = clock.nowMs();
    logger.warn(`Writes wait, because ${explain(describeFailure(this.home, cause))}`);
  }

  private checkUsable(): void {
    if (this.failure) throw this.failure;
    this.checkOpen();
  }

  private async save(changes: Partial<LogState>): Promise<void> {
    this.checkOpen();
    this.state = { ...this.state, ...changes };
    await this.home.data.catalog.put(LOG_PREFIX + this.volumeId, this.state);
  }

  private async syncWanted(): Promise<void> {
    try {
      while (this.wanted > this.durable && !this.isClosed) {
        const { tail } = this;
        await this.pool.sync();
        this.durable = Math.max(this.durable, tail);
        this.lastSyncedMs = this.home.host.clock.nowMs();
        this.waiters.check();
        this.onChange();
      }
    } catch (error) {
      this.fail(error);
    }
    this.syncing = undefined;
  }

  /** The stamp of a record that did not fit is used again, so what was written of it must be gone for good. */
  private async scrapPartialRecord(): Promise<void> {
    const segment = this.pool.active;
    if (!segment) return;
    this.isScrapping = true;
    try {
      while (!cutToUsed(segment)) {
        await sleep(this.home.host.clock, SHORTAGE_RETRY_MS);
        if (this.isClosed) return;
      }
      await segment.file.sync();
      if (!this.isClosed) this.pool.sealActive();
      this.isScrapping = false;
    } catch (error) {
      this.fail(error);
    }
  }
}

/** False while descriptors or memory are short. */
function cutToUsed(segment: Segment): boolean {
  try {
    segment.file.truncate(segment.usedBlocks * BLOCK_BYTES);
    return true;
  } catch (error) {
    if (!isPassingShortage(error)) throw error;
    return false;
  }
}

function describeFailure({ data: { folder } }: LogHome, cause: unknown): BelayError {
  const message = isPassingShortage(cause)
    ? `the log in ${folder.path} met a shortage: ${messageOf(cause)}`
    : `the disk under ${folder.path} failed: ${messageOf(cause)}`;
  return new BelayError('IO', message, { cause });
}
