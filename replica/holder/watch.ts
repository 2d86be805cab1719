import type { Polls } from '../../heartbeat/ballot.js';
import { elect, mayHaveBeenDropped, obstacleTo, Survey } from '../../heartbeat/election.js';
import type { Tenure } from '../../heartbeat/tenure.js';
import {
  allSeats,
  allVoters,
  isEtcd,
  isKeptByOwner,
  isSettled,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import type { Voter } from '../../heartbeat/voter.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { Host } from '../../src/host.js';
import type { Dialer } from '../../src/open-rpc.js';
import type { ResolveSource } from '../../src/source/connector.js';
import type { FenceCommand } from '../rescue/fence.js';
import { takeOver, TakeoverMemory } from '../rescue/takeover.js';
import type { Progress } from '../status.js';
import type { Holding } from './holding.js';

/** Shares of the heartbeat timeout: how far apart replicas start, and the longest wait between tries. */
const STAGGER_SHARE = 1 / 12;
const MAX_RETRY_TIMEOUTS = 2;

export interface WatchParts {
  readonly host: Host;
  readonly id: string;
  readonly voter: Voter;
  readonly resolveSource: ResolveSource;
  readonly fenceCommand: FenceCommand | undefined;
  dialer(record: VolumeRecord): Dialer;
  polls(dialer: Dialer): Polls;
}

/** Waits for one volume's pulses to stop, and then takes it over if this replica may. */
export class Watch {
  /** Why a volume whose owner is silent cannot be taken over. */
  problem: string | undefined;
  progress: Progress | undefined;
  running: Promise<void> | undefined;
  private tenure: Tenure | undefined;
  private dueMs: number | undefined;
  private failures = 0;
  private readonly memory = new TakeoverMemory();
  private isStopped = false;

  constructor(
    private readonly parts: WatchParts,
    private readonly holding: Holding,
  ) {}

  tick(record: VolumeRecord): void {
    const { host, voter, id } = this.parts;
    if (this.running || this.isStopped) return;
    const holder = voter.leaseHolder(record.name);
    if (holder !== undefined && holder === record.replicator?.id) this.failures = 0;
    // In a fleet, a peer that never got a log must still find out that it has been replaced.
    const isConcerned = this.holding.log || (record.voters.some(isEtcd) && !isSettled(record));
    if (!isConcerned || (holder ?? id) !== id) {
      this.dueMs = this.problem = undefined;
      return;
    }
    const rank = Math.max(
      0,
      record.inSync.findIndex((seat) => seat.id === id),
    );
    const staggerMs = record.heartbeatTimeoutMs * STAGGER_SHARE;
    const backOffMs = Math.min(
      staggerMs * (2 ** this.failures - 1),
      MAX_RETRY_TIMEOUTS * record.heartbeatTimeoutMs,
    );
    this.dueMs ??= host.clock.nowMs() + rank * staggerMs + backOffMs * (0.5 + host.random.fraction() / 2);
    if (host.clock.nowMs() >= this.dueMs) this.running = this.run(record);
  }

  stop(): void {
    this.isStopped = true;
    this.tenure?.end(new BelayError('CLOSED', 'the replica is being stopped'));
  }

  private async run(record: VolumeRecord): Promise<void> {
    const { host } = this.parts;
    const dialer = this.parts.dialer(record);
    const polls = this.parts.polls(dialer);
    try {
      await this.rescue(record, dialer, polls);
      this.problem = undefined;
    } catch (error) {
      rethrowBug(error);
      const problem = messageOf(error);
      if (problem !== this.problem && !this.isStopped)
        host.logger.warn(`The owner of ${record.name} is silent, but ${problem}`);
      this.problem = problem;
    }
    await this.tenure?.resign();
    polls.close();
    this.failures++;
    this.running = this.tenure = this.progress = this.dueMs = undefined;
  }

  private isSeated(record: VolumeRecord): boolean {
    return allSeats(record).some(({ id }) => id === this.parts.id);
  }

  /** An owner that seats this peer again sends it a record before any data, and that calls this off. */
  private leave(known: VolumeRecord): Promise<void> {
    const { voter, host } = this.parts;
    return this.holding.inTurn(async () => {
      if (this.isStopped || !voter.stillHolds(known)) return;
      await this.holding.drop();
      await voter.forget(known);
      host.logger.info(`Dropped what it had of ${known.name}, which has other replicas now.`);
    });
  }

  private async rescue(known: VolumeRecord, dialer: Dialer, polls: Polls): Promise<void> {
    const { host, id } = this.parts;
    const timeoutMs = known.heartbeatTimeoutMs;
    const survey = new Survey(host, polls, timeoutMs);
    const newest = await survey.newest(known);
    const kept = keptByEtcd(survey, newest);
    if (kept && !this.isSeated(kept) && !this.isSeated(newest)) return this.leave(known);
    // A change that reached this replica and not etcd never took effect. It may be the one that put it out of sync.
    const record = kept?.epoch === newest.epoch && kept.revision + 1 === newest.revision ? kept : newest;
    if (!this.holding.log) return;
    const obstacle = obstacleTo(survey, record, id);
    if (obstacle === 'lease' || isKeptByOwner(record)) return;
    if (obstacle === 'quorum') {
      throw new BelayError(
        'UNREACHABLE',
        `a takeover needs more voters. Bring back ${survey.describeAbsent(allVoters(record))}.`,
      );
    }
    // A settled record is confirmed once more, which voids the log that this replica still has.
    if (isSettled(record) ? !this.isSeated(record) : !record.inSync.some((seat) => seat.id === id)) {
      throw new BelayError('FENCED', 'this replica is not in sync, and so flushes nothing.');
    }
    if (!isSettled(record) && mayHaveBeenDropped(survey, record)) {
      throw new BelayError(
        'UNREACHABLE',
        'this replica is its only voter and has restarted, so it cannot tell whether it was dropped meanwhile. ' +
          'Restart the replicator or, if it is gone, stop this replica and run `belay recover`.',
      );
    }
    const source = this.parts.resolveSource(record.source.uri);
    const tenure = (this.tenure = await elect(
      { host, polls, party: id, timeoutMs, mayPulse: () => !this.isStopped },
      survey,
      record,
    ));
    if (!tenure || this.isStopped || isSettled(record)) return;
    const own = { id, log: () => this.holding.log };
    await takeOver({
      host,
      dialer,
      tenure,
      source,
      own,
      fenceCommand: this.parts.fenceCommand,
      memory: this.memory,
      trustsRebooted: false,
      onProgress: (progress) => (this.progress = progress),
    });
  }
}

/** What etcd holds is confirmed, which no single peer's copy of a record is known to be. */
function keptByEtcd(survey: Survey, { voters, volumeId }: VolumeRecord): VolumeRecord | undefined {
  const etcd = voters.find(isEtcd);
  const kept = etcd && survey.voteOf(etcd)?.record;
  return kept?.volumeId === volumeId && !kept.formerVoters ? kept : undefined;
}
