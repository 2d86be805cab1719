import { BLOCK_BYTES } from '../block-device.js';
import { assert } from '../errors.js';
import { type Clock, sleep } from '../host/clock.js';
import type { Host } from '../host/host.js';
import type { Position } from '../log/layout.js';
import type { Log, LogFollower } from '../log/log.js';
import { unreadable } from '../log/reader.js';
import {
  badBlocks,
  type BlockRange,
  buildRecord,
  type Epoch,
  type LogRecord,
  repairFrom,
  type RecordHeader,
  type RecordKind,
  type Sequence,
  type WholeRecord,
} from '../log/record.js';
import type { Sample } from '../log/state.js';
import { NumberQueue } from '../util/number-queue.js';
import { DirtyIndex } from './dirty-index.js';
import { type CacheListener, ReplicationState } from './replication.js';

/** Ages are kept to this, or to a hundredth of the oldest if that is more. */
const AGE_STEP_MS = 50;
/** Kept in the index for carried records, without which the mark could not move. */
const SPARE_SLOTS = 64;

export type RepairOutcome = 'repaired' | 'lost' | 'unknown';

/** A replicator's log together with what is known about it: newest copies, flush intervals and ages. */
export class DirtyLog {
  readonly index: DirtyIndex;
  repairedBlocks = 0;
  readonly replication: ReplicationState;
  /** The circle of the present epoch. Without one, the log only receives. */
  private listener: CacheListener | undefined;
  /** Records that start a FLUSH/FUA interval. */
  private readonly barriers = new NumberQueue();
  private readonly agedSequences = new NumberQueue();
  private readonly agedSinceMs = new NumberQueue();
  private readonly repairs = new Map<Sequence, Promise<RepairOutcome>>();
  private readonly volumeId: Buffer;
  private readonly clock: Clock;
  // A flush before the restart may have left no trace.
  private barrierIsDue = true;
  private hasOverflowed = false;

  private constructor(
    private readonly host: Host,
    readonly log: Log,
  ) {
    this.clock = host.clock;
    this.replication = new ReplicationState(host.clock, log);
    this.volumeId = Buffer.from(log.volumeId, 'hex');
    // A log may be found larger than its capacity, and must still have room for `lost` records.
    const slots = Math.max(log.pool.capacityBytes / BLOCK_BYTES, log.usedBlocks * 1.1) + SPARE_SLOTS;
    this.index = new DirtyIndex(Math.ceil(slots), log.layout.endOf(log.mark));
  }

  static async load(host: Host, log: Log): Promise<DirtyLog> {
    const dirty = new DirtyLog(host, log);
    for await (const headers of log.headers()) {
      for (const header of headers) dirty.note(header);
      // Headers that are in memory come without a pause, and the heartbeats need one.
      await sleep(host.clock, 0);
    }
    if (log.tail > log.mark) dirty.noteAge(log.mark + 1);
    return dirty;
  }

  /** Nothing has changed the log behind the index's back. */
  get isCurrent(): boolean {
    const { layout } = this.log;
    return (
      !this.hasOverflowed && this.index.start === layout.endOf(layout.mark) && this.index.head === layout.head
    );
  }

  listen(listener: CacheListener | undefined): void {
    this.listener = listener;
  }

  /** False if the log has no room for now. */
  append(
    epoch: Epoch,
    kind: RecordKind,
    extents: readonly BlockRange[],
    data: readonly Buffer[],
    isCarried = false,
  ): LogRecord | false {
    const { volumeId, barrierIsDue: barrier } = this;
    assert(epoch !== 0 && epoch === this.replication.terms.epoch, 'rule 6: no append without a lease');
    const sequence = this.log.tail + 1;
    const record = buildRecord(
      { volumeId, epoch, sequence, wallMs: this.clock.wallMs(), kind, barrier, extents },
      data,
    );
    if (!this.hasSlotsFor(record.header, isCarried) || !this.log.append(record, isCarried)) return false;
    // Sent before it is indexed, so that the replicas work meanwhile.
    this.listener?.appended(record);
    this.barrierIsDue = false;
    this.note(record.header);
    this.noteAge(sequence);
    return record;
  }

  /** Indexes another host's records as they reach the log. If the index overflows, it is current no more. */
  follow(follower?: LogFollower): void {
    this.barrierIsDue = true;
    this.log.setFollower({
      appended: (header) => {
        follower?.appended(header);
        this.hasOverflowed ||= !this.hasSlotsFor(header);
        if (this.hasOverflowed) return;
        this.note(header);
        this.noteAge(header.sequence);
      },
      marked: (hasSkipped) => {
        follower?.marked(hasSkipped);
        if (!this.hasOverflowed) this.forgetClean();
      },
    });
  }

  /** Ends the FLUSH/FUA interval, and starts to make it durable. */
  endInterval(): void {
    this.barrierIsDue = true;
    this.requestSync(this.log.tail);
  }

  /** The replicas are asked first, since their answer takes longer. */
  requestSync(sequence: Sequence): void {
    this.listener?.syncWanted(sequence);
    this.log.requestSync(sequence);
  }

  /** The last record of the oldest FLUSH/FUA interval. */
  oldestIntervalEnd(): Sequence {
    const later = this.barriers.countUpTo(this.log.mark + 1);
    return later < this.barriers.length ? this.barriers.at(later) - 1 : this.log.tail;
  }

  oldestAgeMs(): number {
    return this.log.tail > this.log.mark ? this.clock.nowMs() - this.agedSinceMs.at(0) : 0;
  }

  /** The last record that is at least so old. */
  lastOlderThan(ageMs: number): Sequence {
    const old = this.agedSinceMs.countUpTo(this.clock.nowMs() - ageMs);
    return old < this.agedSequences.length ? this.agedSequences.at(old) - 1 : this.log.tail;
  }

  async advanceMark(mark: Sequence, samples: readonly Sample[], freed?: () => void): Promise<void> {
    await this.log.advanceMark(mark, samples, () => {
      freed?.();
      this.forgetClean();
    });
    this.listener?.markAdvanced();
  }

  /** Reads data blocks of one record. False if one is damaged, or the mark has passed them meanwhile. */
  read(position: Position, target: Buffer): boolean | Promise<boolean> {
    try {
      const pending = this.log.readBlocks(position, target);
      return pending
        ? pending.then(
            () => this.matches(position, target),
            (error) => unreadable(error) ?? false,
          )
        : this.matches(position, target);
    } catch (error) {
      return unreadable(error) ?? false;
    }
  }

  /** Repairs a record from the replicas, as far as they can. */
  repair(sequence: Sequence): Promise<RepairOutcome> {
    let work = this.repairs.get(sequence);
    if (!work)
      this.repairs.set(
        sequence,
        (work = this.fetchAndRewrite(sequence).finally(() => this.repairs.delete(sequence))),
      );
    return work;
  }

  private async fetchAndRewrite(sequence: Sequence): Promise<RepairOutcome> {
    const own: WholeRecord | undefined = (await this.log.readRecords(sequence, 0)).at(0);
    if (sequence <= this.log.mark || (own && badBlocks(own).length === 0)) return 'repaired';
    const { records, complete } = (await this.listener?.fetch(sequence)) ?? { records: [], complete: false };
    const best = own ?? records.at(0);
    const before = own ? badBlocks(own).length : (best?.header.blockCount ?? 0) + 1;
    if (best) for (const copy of records) repairFrom(best, copy);
    const after = best ? badBlocks(best).length : before;
    if (best && after < before) {
      await this.log.rewrite(best);
      this.repairedBlocks += before - after;
      this.host.logger.warn(`Record ${sequence} was damaged in the cache, and was repaired from a replica.`);
    }
    if (after === 0 || sequence <= this.log.mark) return 'repaired';
    return complete ? 'lost' : 'unknown';
  }

  /** Records from a larger log overfill their segments, so the log's own bound is not enough. */
  private hasSlotsFor({ kind, blockCount }: RecordHeader, isCarried = kind === 'lost'): boolean {
    return this.index.freeSlots >= 1 + blockCount + (isCarried ? 0 : SPARE_SLOTS);
  }

  private forgetClean(): void {
    const { mark, tail, layout } = this.log;
    this.index.retire(layout.endOf(mark));
    this.barriers.drop(this.barriers.countUpTo(mark));
    const passed = mark === tail ? Infinity : this.agedSequences.countUpTo(mark + 1) - 1;
    this.agedSequences.drop(Math.max(0, passed));
    this.agedSinceMs.drop(Math.max(0, passed));
  }

  private matches(position: Position, blocks: Buffer): boolean {
    return position >= this.index.start && this.index.matches(position, blocks);
  }

  private note(header: RecordHeader): void {
    this.index.add(header);
    if (header.barrier) this.barriers.push(header.sequence);
  }

  private noteAge(sequence: Sequence): void {
    const { agedSinceMs: times } = this;
    const nowMs = this.clock.nowMs();
    if (
      times.length > 0 &&
      nowMs - times.at(times.length - 1) < Math.max(AGE_STEP_MS, (nowMs - times.at(0)) / 100)
    )
      return;
    this.agedSequences.push(sequence);
    times.push(nowMs);
  }
}
