import type { VoterClient } from '../heartbeat/ballot.js';
import { openVoterClient } from '../heartbeat/client/voter-client.js';
import { mayHaveBeenDropped, obstacleTo, PreVote } from '../heartbeat/election.js';
import type { Etcd } from '../heartbeat/etcd/etcd.js';
import {
  allNodes,
  allVoters,
  isEtcd,
  isKeptByOwner,
  isSettled,
  type VolumeRecord,
} from '../heartbeat/volume-record.js';
import type { ReplicaParts, Successor } from '../replica/failure-detector.js';
import { ReplicaTarget } from '../replica/target.js';
import type { FenceCommand } from '../sources/fence-command.js';
import type { TargetSettings } from '../src/control/settings.js';
import { type Progress, RECOVER_ADVICE } from '../src/control/status.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { PeerServer } from '../src/host/transport.js';
import type { Dialer } from '../src/net/open-rpc.js';
import type { ResolveSource } from '../src/source/connector.js';
import { promote } from './promotion/promote.js';
import { winEpoch } from './promotion/subleases.js';
import { TakeoverMemory } from './promotion/takeover.js';
import { Role } from './role.js';

const YIELDED = new BelayError('CLOSED', 'another host would serve the volume');

export interface TakeoverHooks {
  readonly resolveSource: ResolveSource;
  readonly fenceCommand?: FenceCommand;
  /** The fleet's. */
  readonly etcd?: Etcd;
}

/** A replica target or witness whose replicas flush when their owner is lost. */
export function openReplicaTarget(
  host: Host,
  server: PeerServer,
  settings: TargetSettings,
  hooks: TakeoverHooks,
): Promise<ReplicaTarget> {
  return ReplicaTarget.open(host, server, settings, {
    resolveSource: hooks.resolveSource,
    hasFenceCommand: hooks.fenceCommand !== undefined,
    successorOf: (parts) => new ReplicaSuccessor(parts, hooks),
  });
}

/** Takes a replica's role through candidate, promoting and flushing, and back. */
class ReplicaSuccessor implements Successor {
  progress: Progress | undefined;
  takeovers = 0;
  private readonly role = new Role({ is: 'replica' });
  private readonly memory = new TakeoverMemory();

  constructor(
    private readonly parts: ReplicaParts,
    private readonly hooks: TakeoverHooks,
  ) {}

  async campaign(record: VolumeRecord): Promise<void> {
    const { host, id } = this.parts;
    const dialer = this.parts.dialer(record);
    const voterClient = openVoterClient(host, dialer, id, this.hooks.etcd);
    this.role.apply({ is: 'campaign' });
    try {
      await this.rescue(record, dialer, voterClient);
    } catch (error) {
      rethrowBug(error);
      if (this.role.lease?.endReason !== YIELDED) throw error;
      host.logger.info(`Stopped the flush of ${record.name}, for a host that would serve it.`);
    } finally {
      voterClient.close();
      this.progress = undefined;
      this.role.apply({ is: 'stand-by' });
    }
  }

  interrupt(): void {
    this.role.lease?.end(YIELDED);
  }

  stop(): void {
    const reason = new BelayError('CLOSED', 'the replica is being stopped');
    this.role.apply({ is: 'end', why: { state: 'stopped', reason } });
  }

  private isMember(record: VolumeRecord): boolean {
    return allNodes(record).some(({ id }) => id === this.parts.id);
  }

  /** An owner that admits this peer again sends it a record before any data, and that calls this off. */
  private leave(known: VolumeRecord): Promise<void> {
    const { voter, host, replicaLog } = this.parts;
    return replicaLog.exclusively(async () => {
      if (this.role.ending || !voter.stillHolds(known)) return;
      await replicaLog.drop();
      await voter.forget(known);
      host.logger.info(`Dropped what it had of ${known.name}, which has other replicas now.`);
    });
  }

  private async rescue(known: VolumeRecord, dialer: Dialer, voterClient: VoterClient): Promise<void> {
    const { host, id, replicaLog } = this.parts;
    const { role } = this;
    const timeoutMs = known.heartbeatTimeoutMs;
    const preVote = new PreVote(host, voterClient, timeoutMs);
    const newest = await preVote.newest(known);
    const kept = keptByEtcd(preVote, newest);
    if (kept && !this.isMember(kept) && !this.isMember(newest)) return this.leave(known);
    // A change that reached this replica and not etcd never took effect. It may be the one that put it out of sync.
    const record = kept?.epoch === newest.epoch && kept.revision + 1 === newest.revision ? kept : newest;
    if (!replicaLog.log) return;
    const obstacle = obstacleTo(preVote, record, id);
    if (obstacle === 'lease' || isKeptByOwner(record)) return;
    if (obstacle === 'quorum') {
      throw new BelayError(
        'UNREACHABLE',
        `a takeover needs more voters. Bring back ${preVote.describeAbsent(allVoters(record))}. ${RECOVER_ADVICE}`,
      );
    }
    // A settled record is confirmed once more, which voids the log that this replica still has.
    if (isSettled(record) ? !this.isMember(record) : !record.inSync.some((node) => node.id === id)) {
      throw new BelayError('FENCED', 'this replica is not in sync, and so flushes nothing.');
    }
    if (!isSettled(record) && mayHaveBeenDropped(preVote, record)) {
      throw new BelayError(
        'UNREACHABLE',
        'this replica is its only voter and has restarted, so it cannot tell whether it was dropped meanwhile. ' +
          'Restart the replicator or, if it is gone, stop this replica and run `belay recover`.',
      );
    }
    const source = this.hooks.resolveSource(record.source.uri);
    const lease = await winEpoch(
      { host, voterClient, nodeId: id, timeoutMs, maySendHeartbeat: () => !role.ending },
      preVote,
      record,
    );
    if (!lease) return;
    try {
      role.apply({ is: 'won', lease });
      if (role.ending) return;
      await promote({
        host,
        dialer,
        lease,
        source,
        own: { id, log: () => replicaLog.log },
        fenceCommand: this.hooks.fenceCommand,
        memory: this.memory,
        onStep: (step) => role.apply({ is: 'step', step }),
        onProgress: (progress) => (this.progress = progress),
      });
      if (!isSettled(record)) this.takeovers++;
    } finally {
      await lease.resign();
    }
  }
}

/** What etcd holds is confirmed, which no single peer's copy of a record is known to be. */
function keptByEtcd(preVote: PreVote, { voters, volumeId }: VolumeRecord): VolumeRecord | undefined {
  const etcd = voters.find(isEtcd);
  const kept = etcd && preVote.voteOf(etcd)?.record;
  return kept?.volumeId === volumeId && !kept.formerVoters ? kept : undefined;
}
