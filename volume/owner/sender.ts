import type { Lease } from '../../heartbeat/lease.js';
import type { MemberNode } from '../../heartbeat/volume-record.js';
import { type RecordSource, remoteLog } from '../../replica/copies.js';
import {
  type Ack,
  ATTACH,
  BRIEF,
  type CopyState,
  DAMAGE,
  DISK_CALL_TIMEOUTS,
  MIRROR_SERVICE,
  REFILLED,
  REWIND,
  REWRITE,
  WIPE,
} from '../../replica/mirror-protocol.js';
import type { Cache } from '../../src/cache/cache.js';
import type { Tunables } from '../../src/control/settings.js';
import { BelayError, hasCode, messageOf, rethrowBug, toError } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import { badBlocks, packRecords, type Sequence } from '../../src/log/record.js';
import { openRpc } from '../../src/net/open-rpc.js';
import type { Rpc } from '../../src/net/rpc.js';
import { Backoff } from '../../src/util/backoff.js';
import { RecordStream } from './record-stream.js';

const RETRY_MS = 100;
/** One that was refused or too slow waits longer each time, up to this, because joining makes writers wait. */
const MAX_PENALTY_MS = 30_000;
const PROBE_AGAIN_MS = 60_000;
/** A log needs room for a few records. */
const MIN_QUOTA_BLOCKS = 16;

export interface SenderOwner {
  readonly host: Host;
  readonly lease: Lease;
  readonly cache: Cache;
  tunables(): Tunables;
  /** In the in-sync set, or proposed for it. */
  isCounted(): boolean;
  isAwaited(): boolean;
  /** The voters have this epoch's first change. */
  isOpen(): boolean;
  /** Throws if the replica reaches another disk. True if there is evidence that it reaches the same, undefined if it got no connection. */
  probeSource(rpc: Rpc): Promise<boolean | undefined>;
  acknowledged(): void;
  changed(): void;
}

/** Keeps one replica connected and supplied, for one epoch. */
export class Sender {
  /** What the replica has said that it holds. They outlast the connection while it is counted. */
  written: Sequence = 0;
  durable: Sequence = 0;
  quotaBlocks = Infinity;
  /** Its log has been checked against ours in this epoch. */
  hasMatched = false;
  hasFailed = false;
  /** It cannot go on from the log that it has, or not quickly enough. */
  mustLeave = false;
  /** Since when it has made no progress over a broken connection. */
  troubleSinceMs: number | undefined;
  isVerified = false;
  /** The source answers this host, and keeps the replica waiting. */
  isLockedOut = false;
  isRefused = false;
  problem: string | undefined;
  stream: RecordStream | undefined;
  private rpc: Rpc | undefined;
  private tailAtAttach: Sequence = 0;
  private isSuspect = false;
  private refilled: Rpc | undefined;
  private answersHeartbeats = false;
  private syncWanted: Sequence = 0;
  private nextProbeMs = Infinity;
  private isClosed = false;
  private briefed: { rpc: Rpc; obstacle?: string; hotList: Buffer; isAnswered: boolean } | undefined;
  private readonly timeoutMs: number;

  constructor(
    readonly node: MemberNode,
    private readonly owner: SenderOwner,
  ) {
    this.timeoutMs = owner.lease.proposalTo(node).timeoutMs;
    void this.run();
  }

  /** Connected, and it has answered since. */
  get isLive(): boolean {
    return this.stream !== undefined && this.quotaBlocks !== Infinity;
  }

  /** The replica's log, while it is connected. */
  get log(): RecordSource | undefined {
    return this.stream && remoteLog(this.rpc!, this.callTimeoutMs);
  }

  requestSync(sequence: Sequence): void {
    this.syncWanted = Math.max(this.syncWanted, sequence);
    this.stream?.requestSync(sequence);
  }

  /** Overwrites the replica's copy of a record with ours. False if ours is no good either. */
  async repair(sequence: Sequence): Promise<boolean> {
    const { cache } = this.owner;
    const { rpc } = this;
    await cache.repair(sequence);
    const records = await cache.log.readRecords(sequence, 0);
    if (!rpc || records.length === 0 || badBlocks(records[0]).length > 0) return false;
    await rpc.call(REWRITE, {}, this.callTimeoutMs, packRecords(records));
    this.owner.host.logger.warn(`Record ${sequence} was damaged on ${this.node.address}, and was repaired.`);
    return true;
  }

  /** For a standby. Only news is sent, one call at a time. */
  brief(obstacle: string | undefined, hotList: Buffer): void {
    const { rpc } = this;
    const last = this.briefed?.rpc === rpc ? this.briefed : undefined;
    if (!rpc || (last && (!last.isAnswered || (last.obstacle === obstacle && last.hotList === hotList))))
      return;
    const briefed: NonNullable<Sender['briefed']> = { rpc, obstacle, hotList, isAnswered: false };
    this.briefed = briefed;
    rpc
      .call(BRIEF, { obstacle }, this.callTimeoutMs, last?.hotList === hotList ? [] : [hotList])
      .then(() => (briefed.isAnswered = true), rethrowBug);
  }

  tick(tickMs: number): void {
    const { stream, timeoutMs } = this;
    const answered = this.answersHeartbeats;
    this.answersHeartbeats = this.owner.lease.contact(this.node).reachableSinceMs !== undefined;
    if (!stream) return;
    // A host that has lost power closes nothing, and with no write under way only the heartbeats show it.
    if (answered && !this.answersHeartbeats)
      this.rpc?.close(new BelayError('UNREACHABLE', 'it has stopped answering'));
    const mostMs = this.owner.tunables().ioTimeoutMs / 2;
    if (
      stream.writeTimer.isLateAfter(tickMs, timeoutMs / 2, mostMs) ||
      stream.syncTimer.isLateAfter(tickMs, 2 * timeoutMs, mostMs)
    ) {
      this.rpc?.close(new BelayError('TIMEOUT', 'it is too slow'));
    }
    if (this.owner.host.clock.nowMs() >= this.nextProbeMs) {
      this.nextProbeMs += PROBE_AGAIN_MS;
      void this.probeAgain(this.rpc!);
    }
    stream.pump();
  }

  /** Until the circle is open, the record may promise a lineage that a rebooted replica cannot keep. */
  clearSuspicion(): void {
    const { refilled } = this;
    if (!refilled || refilled !== this.rpc || !this.owner.isOpen()) return;
    this.isSuspect = false;
    this.refilled = undefined;
    refilled.call(REFILLED, {}, this.callTimeoutMs).catch(rethrowBug);
  }

  close(): void {
    this.isClosed = true;
    this.rpc?.close();
  }

  private get callTimeoutMs(): number {
    return DISK_CALL_TIMEOUTS * this.timeoutMs;
  }

  private async run(): Promise<void> {
    const { host } = this.owner;
    const penalty = new Backoff(host.clock, 2 * RETRY_MS, MAX_PENALTY_MS);
    while (!this.isClosed) {
      const startMs = host.clock.nowMs();
      let failure: unknown;
      try {
        this.rpc = await openRpc(host, this.node.address, MIRROR_SERVICE, this.timeoutMs);
        if (!this.isClosed) failure = await this.attach(this.rpc);
      } catch (error) {
        rethrowBug(error);
        failure = error;
      }
      this.rpc?.close();
      if (this.isClosed) return;
      const wasSlow = this.stream !== undefined && hasCode(failure, 'TIMEOUT');
      this.noteFailure(failure, wasSlow);
      const isPenalised = wasSlow || (this.isRefused && !this.owner.isCounted());
      if (host.clock.nowMs() - startMs > MAX_PENALTY_MS) penalty.reset();
      await sleep(host.clock, isPenalised ? penalty.take() : RETRY_MS);
    }
  }

  private noteFailure(failure: unknown, wasSlow: boolean): void {
    const { host } = this.owner;
    const problem = messageOf(failure);
    if (problem !== this.problem) host.logger.warn(`Replica ${this.node.address}: ${problem}`);
    this.problem = problem;
    this.isRefused = hasCode(failure, 'FOREIGN', 'DENIED', 'BAD_SETTING', 'NEWER_FORMAT', 'NO_SPACE', 'IO');
    this.stream = this.rpc = undefined;
    this.quotaBlocks = Infinity;
    this.hasFailed = true;
    this.troubleSinceMs ??= host.clock.nowMs();
    if (this.owner.isCounted()) this.mustLeave ||= wasSlow;
    else this.written = this.durable = 0;
    this.owner.changed();
  }

  /** Resolves, with the reason, when the connection ends. */
  private async attach(rpc: Rpc): Promise<Error> {
    const { owner, node } = this;
    const { cache } = owner;
    rpc.serve(DAMAGE, ({ sequence }) => this.repair(sequence).then(() => {}));
    // Acknowledgements mean nothing until the logs are matched.
    rpc.serveRaw(() => {});
    const { log: theirs } = await rpc.call(ATTACH, owner.lease.proposalTo(node), this.timeoutMs);
    let tail = theirs?.tail ?? 0;
    this.isSuspect = theirs?.suspect ?? false;
    if (owner.isCounted()) {
      this.mustLeave ||= !theirs || !this.isPrefix(theirs);
      if (this.mustLeave)
        throw new BelayError('DAMAGED', 'it is taken out of the in-sync set, to be filled again');
      this.hasMatched = true;
    } else {
      this.written = this.durable = 0;
      this.mustLeave = false;
      await this.probe(rpc);
      if (theirs && !this.isPrefix(theirs)) tail = await this.rewind(rpc, theirs);
      if (!theirs || tail <= cache.log.mark) {
        tail = cache.log.mark;
        await rpc.call(WIPE, { mark: tail }, this.callTimeoutMs);
      }
      this.hasMatched = true;
    }
    this.tailAtAttach = cache.log.tail;
    this.written = tail;
    this.stream = new RecordStream(rpc, this.streamOwner(rpc), tail);
    // Its first message, the mark, draws the first acknowledgement.
    this.stream.requestSync(this.syncWanted);
    if (owner.isCounted() && !this.isVerified) void this.probeAgain(rpc);
    return rpc.ended;
  }

  private async probe(rpc: Rpc): Promise<void> {
    const found = await this.owner.probeSource(rpc);
    this.isVerified = found === true;
    this.isLockedOut = found === undefined;
    this.nextProbeMs = this.isLockedOut ? this.owner.host.clock.nowMs() + PROBE_AGAIN_MS : Infinity;
  }

  /** A member goes on working meanwhile, and keeps its place unless it is shown to reach another disk. */
  private async probeAgain(rpc: Rpc): Promise<void> {
    try {
      await this.probe(rpc);
    } catch (error) {
      rethrowBug(error);
      if (!hasCode(error, 'FOREIGN') || rpc.endReason) return;
      this.mustLeave = true;
      rpc.close(error as Error);
    }
  }

  /** A former owner's log ends with records that nobody else got. Returns its tail without them, or 0. */
  private async rewind(rpc: Rpc, theirs: CopyState): Promise<Sequence> {
    const { layout } = this.owner.cache.log;
    const tail = Math.min(theirs.tail, layout.lastUpTo(theirs.tailEpoch));
    if (theirs.broken || theirs.mark > layout.mark || tail <= layout.mark) return 0;
    const isShared = await rpc
      .call(REWIND, { tail, epoch: layout.epochOf(tail) }, this.callTimeoutMs)
      .catch((error: unknown) => (hasCode(error, 'UNSUPPORTED') ? false : Promise.reject(toError(error))));
    // A log that was cut counts as one that may have lost its tail.
    this.isSuspect ||= isShared;
    return isShared ? tail : 0;
  }

  /** No stamp is used twice, so one shared stamp means a shared history up to it. */
  private isPrefix({ mark, tail, tailEpoch, broken }: CopyState): boolean {
    const { log } = this.owner.cache;
    return !broken && mark <= log.mark && (tail <= log.mark || log.layout.epochOf(tail) === tailEpoch);
  }

  private streamOwner(rpc: Rpc): ConstructorParameters<typeof RecordStream>[1] {
    const { host, cache } = this.owner;
    return {
      clock: host.clock,
      cache,
      callTimeoutMs: this.callTimeoutMs,
      isAwaited: () => this.owner.isAwaited(),
      mayOverfill: () => this.owner.isCounted(),
      acknowledged: (ack) => this.acknowledged(rpc, ack),
    };
  }

  private acknowledged(rpc: Rpc, { written, durable, quotaBlocks }: Ack): void {
    const wasLive = this.isLive;
    const isRefilled = written >= this.tailAtAttach;
    if (isRefilled || written > this.written) this.troubleSinceMs = this.problem = undefined;
    this.written = written;
    this.durable = durable;
    this.quotaBlocks = Math.max(MIN_QUOTA_BLOCKS, quotaBlocks);
    this.isRefused = false;
    if (this.isSuspect && isRefilled) {
      this.refilled = rpc;
      this.clearSuspicion();
    }
    if (wasLive) this.owner.acknowledged();
    else this.owner.changed();
  }
}
