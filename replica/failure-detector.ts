import { inSyncStandbys, isEtcd, isSettled, type VolumeRecord } from '../heartbeat/volume-record.js';
import type { Voter } from '../heartbeat/voter.js';
import type { Progress } from '../src/control/status.js';
import { messageOf, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Dialer } from '../src/net/open-rpc.js';
import type { ReplicaLog } from './replica-log.js';

/** Shares of the heartbeat timeout: how far apart replicas start, and the longest wait between tries. */
const STAGGER_SHARE = 1 / 12;
const MAX_RETRY_TIMEOUTS = 2;
/** The same unit: a standby's head start, and the time that a node gets after a flush has yielded to it. */
const HEAD_START_TIMEOUTS = 1;
const YIELD_TIMEOUTS = 2;
/** A flush yields again only after this long, doubled each time, so that it ends even if every promotion fails. */
const FIRST_UNYIELDING_MS = 30_000;

/** One volume's place on a replica. */
export interface ReplicaParts {
  readonly host: Host;
  readonly id: string;
  readonly voter: Voter;
  readonly replicaLog: ReplicaLog;
  dialer(record: VolumeRecord): Dialer;
}

/** What a replica does once the owner is silent. */
export interface Successor {
  readonly progress: Progress | undefined;
  /** How many it has finished. */
  readonly takeovers: number;
  /** One try. It rejects with what is in the way. */
  campaign(record: VolumeRecord): Promise<void>;
  /** Ends the try that is under way, if it has a lease. */
  interrupt(): void;
  stop(): void;
}

/** Waits for one volume's heartbeats to stop, and then lets its successor try, again and again. */
export class FailureDetector {
  /** Why a volume whose owner is silent cannot be taken over. */
  problem: string | undefined;
  isCampaigning = false;
  private dueMs: number | undefined;
  private failures = 0;
  private isStopped = false;
  private record: VolumeRecord | undefined;
  private yieldedMs = -Infinity;
  private unyieldingMs = 0;

  constructor(
    private readonly parts: ReplicaParts,
    readonly successor: Successor,
  ) {}

  tick(record: VolumeRecord): void {
    const { host, voter, id } = this.parts;
    this.record = record;
    if (this.isCampaigning || this.isStopped) return;
    const holder = voter.leaseHolder(record.name);
    if (holder !== undefined && holder === record.replicator?.id) this.failures = this.unyieldingMs = 0;
    // In a fleet, a peer that never got a log must still find out that it has been replaced.
    const isConcerned = this.parts.replicaLog.log || (record.voters.some(isEtcd) && !isSettled(record));
    if (!isConcerned || (holder ?? id) !== id) {
      this.dueMs = this.problem = undefined;
      return;
    }
    const rank = Math.max(
      0,
      record.inSync.findIndex((node) => node.id === id),
    );
    const staggerMs = record.heartbeatTimeoutMs * STAGGER_SHARE;
    const backOffMs = Math.min(
      staggerMs * (2 ** this.failures - 1),
      MAX_RETRY_TIMEOUTS * record.heartbeatTimeoutMs,
    );
    const isFirstTry = record.epoch === record.replicator?.epoch && inSyncStandbys(record).length > 0;
    const waitMs = rank * staggerMs + (isFirstTry ? HEAD_START_TIMEOUTS * record.heartbeatTimeoutMs : 0);
    const nowMs = host.clock.nowMs();
    this.dueMs ??= nowMs + waitMs + backOffMs * (0.5 + host.random.fraction() / 2);
    if (nowMs >= Math.max(this.dueMs, this.yieldedMs + YIELD_TIMEOUTS * record.heartbeatTimeoutMs))
      void this.run(record);
  }

  /** Stops the flush, or puts it off. While the owner is heard it does nothing, so that no later takeover is delayed. */
  yieldFlush(): void {
    const { host, voter, id } = this.parts;
    const { record } = this;
    const nowMs = host.clock.nowMs();
    if (!record || nowMs < this.yieldedMs + this.unyieldingMs) return;
    const isHeard = voter.leaseLeftMs(record.name) > record.heartbeatTimeoutMs / 2;
    if (isHeard && voter.leaseHolder(record.name) !== id) return;
    this.successor.interrupt();
    this.yieldedMs = nowMs;
    this.unyieldingMs = Math.max(FIRST_UNYIELDING_MS, 2 * this.unyieldingMs);
  }

  stop(): void {
    this.isStopped = true;
    this.successor.stop();
  }

  private async run(record: VolumeRecord): Promise<void> {
    this.isCampaigning = true;
    const problem = await this.successor.campaign(record).then(
      () => undefined,
      (error: unknown) => (rethrowBug(error), messageOf(error)),
    );
    if (problem && problem !== this.problem && !this.isStopped)
      this.parts.host.logger.warn(`The owner of ${record.name} is silent, but ${problem}`);
    this.problem = problem;
    this.failures++;
    this.isCampaigning = false;
    this.dueMs = undefined;
  }
}
