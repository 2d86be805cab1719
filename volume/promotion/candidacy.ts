import { askMovedHolders, checkIsNew, newestAmongHolders } from '../../fleet/record-recovery.js';
import { mayHaveBeenDropped, obstacleTo, PreVote } from '../../heartbeat/election.js';
import type { Etcd } from '../../heartbeat/etcd/etcd.js';
import type { Lease } from '../../heartbeat/lease.js';
import {
  allNodes,
  allVoters,
  arrangeNodes,
  isEtcd,
  isInSync,
  isKeptByOwner,
  isSettled,
  outranks,
  type VolumeRecord,
  type WantedMember,
  without,
} from '../../heartbeat/volume-record.js';
import { YIELD } from '../../replica/mirror-protocol.js';
import { askPeer } from '../../replica/service.js';
import type { VolumeSettings } from '../../src/control/settings.js';
import { DROP_ADVICE } from '../../src/control/status.js';
import { BelayError, hasCode, rethrowBug } from '../../src/errors.js';
import type { Epoch } from '../../src/log/record.js';
import type { CacheFolder } from '../folder/cache-folder.js';
import { NotYet } from './complete-log.js';
import { type ElectionOptions, winEpoch } from './subleases.js';

/** An owner that holds its lease for this many heartbeat timeouts is alive. */
const ALIVE_TIMEOUTS = 1.5;
/** A share of the heartbeat timeout: how often replicas are asked not to flush. */
const YIELD_SHARE = 1 / 6;

export interface CandidacyParts extends ElectionOptions {
  readonly folder: CacheFolder;
  readonly settings: VolumeSettings;
  readonly source: VolumeRecord['source'];
  readonly etcd: Etcd | undefined;
  /** It only looks for the owner. */
  readonly neverOwns?: boolean;
  /** The volume that this host's clients are using, though its folder may not know it. */
  readonly volumeId?: string;
}

/** A replicator's tries to win an epoch. It decides whether it may before it disturbs anyone. */
export class Candidacy {
  /** Peers that the operator has stopped and dropped. */
  private readonly dropped = new Set<string>();
  /** The next epoch must be above this. */
  private floor: Epoch = 0;
  /** The newest record that the last try found. */
  found: VolumeRecord | undefined;
  private nextYieldMs = 0;
  private rival: { readonly epoch: Epoch; readonly sinceMs: number } | undefined;

  constructor(private readonly parts: CandidacyParts) {}

  /** True until an epoch has been won without the dropped peers. */
  get isDropping(): boolean {
    return this.dropped.size > 0;
  }

  drop(addresses: readonly string[]): void {
    for (const address of addresses) this.dropped.add(address);
  }

  stayAbove(epoch: Epoch): void {
    this.floor = Math.max(this.floor, epoch);
  }

  /** Rejects with `NotYet`, or with a reason that is final. `hasServed` is for this process. */
  async win(members: readonly WantedMember[], hasServed: boolean): Promise<Lease> {
    const { host, voterClient, timeoutMs, nodeId, folder } = this.parts;
    const preVote = new PreVote(host, voterClient, timeoutMs, this.silentOwner());
    const dropped = new Set(this.dropped);
    const record = await this.find(preVote, members, hasServed, dropped);
    this.found = record;
    if (this.parts.neverOwns) throw new NotYet('waiting for a host that may write to share the volume');
    const isMine = folder.servedLast(record);
    if (hasServed && !isMine) {
      await folder.noteDisplaced().catch(rethrowBug);
      const successor = record.replicator?.host ?? 'another host';
      throw new BelayError(
        'FENCED',
        `the replicator on ${successor} has owned the volume since this one did. Stop this one.`,
      );
    }
    const obstacle = obstacleTo(preVote, record, nodeId);
    if (obstacle === 'quorum')
      throw new NotYet(`waiting for voters: ${preVote.describeAbsent(allVoters(record))}. ${DROP_ADVICE}`);
    if (obstacle === 'lease') {
      const refusal = this.leaseIsHeld(preVote, record);
      if (hasCode(refusal, 'OWNED')) await folder.noteDisplaced().catch(rethrowBug);
      this.askToYield(record);
      throw refusal;
    }
    this.rival = undefined;
    if (!isMine) this.checkMayTakeBack(record);
    if (!isMine && !isSettled(record)) this.checkMayFollow(preVote, record);
    const lease = await winEpoch(this.parts, preVote, record, Math.max(this.floor, folder.recoveryEpoch));
    if (!lease) throw new NotYet('waiting for the voters to grant an epoch');
    for (const address of dropped) this.dropped.delete(address);
    return lease;
  }

  /** The newest record of the volume, or a new one in epoch 0. */
  private async find(
    preVote: PreVote,
    members: readonly WantedMember[],
    hasServed: boolean,
    dropped: Set<string>,
  ): Promise<VolumeRecord> {
    const { folder, settings, etcd } = this.parts;
    const known = [...members, ...(folder.record ? allVoters(folder.record) : [])];
    const asked = known.filter(({ address }) => !dropped.has(address));
    const isEnough = (): boolean => !!folder.record && obstacleTo(preVote, folder.record, '') !== 'quorum';
    await preVote.peek(settings.name, asked, isEnough);
    if (folder.record && !settings.standby && this.isForgotten(preVote, folder.record, hasServed))
      await this.letGoOfForgotten(hasServed);
    const held = [...preVote.votes].flatMap(([address, { record }]) => (record ? [{ address, record }] : []));
    const foreign = held.find(({ record }) => record.volumeId !== folder.record?.volumeId);
    // A volume with voters of its own goes on without a member that keeps another.
    const isMember = folder.record && held.some(({ record }) => record.volumeId === folder.record!.volumeId);
    if (
      folder.record &&
      foreign &&
      !isMember &&
      !hasServed &&
      (isKeptByOwner(folder.record) || !folder.record.replicator)
    ) {
      await folder.forget(
        new BelayError(
          'FOREIGN',
          `cache ${settings.cachePath} holds ${folder.describeSize()} of dirty data, but ${foreign.address} keeps another ` +
            `volume named ${settings.name}. Serve it without that peer and run \`belay drain\`, or run ` +
            `\`belay recover ${settings.cachePath}\`. Only --discard-dirty drops the data.`,
        ),
        settings.discardDirty,
      );
    }
    let start = folder.record;
    for (const { record } of held) {
      const isLaterOwner =
        record.volumeId === start?.volumeId &&
        (record.replicator?.since ?? 0) > (start.replicator?.since ?? 0);
      if (folder.record ? isLaterOwner : outranks(record, start)) start = record;
    }
    const { volumeId } = this.parts;
    if (volumeId !== undefined && start?.volumeId !== volumeId) {
      const absent = preVote.describeAbsent(members) || 'none is silent';
      throw new NotYet(`waiting for a voter that knows the volume: ${absent}.`);
    }
    if (!start) {
      const record = this.newRecord(preVote, members);
      if (etcd && members.some(isEtcd) && !settings.discardDirty)
        await checkIsNew(preVote, etcd, settings.name);
      return record;
    }
    const amend = (record: VolumeRecord): VolumeRecord => without(record, dropped);
    const dropsEtcd = start.voters.some((node) => isEtcd(node) && dropped.has(node.address));
    if (dropsEtcd) start = await newestAmongHolders(preVote, start, dropped);
    const newest = await preVote.newest(start, amend);
    if (!etcd || hasServed || !newest.voters.some((node) => isEtcd(node) && preVote.voteOf(node)))
      return newest;
    await askMovedHolders(preVote, etcd, newest);
    return preVote.newest(newest, amend);
  }

  /** `belay forget --force` may have reached only a minority. A cache that has nothing to lose needs no more. */
  private isForgotten(preVote: PreVote, record: VolumeRecord, hasServed: boolean): boolean {
    if (preVote.showsForgotten(record)) return true;
    if (hasServed || this.parts.folder.isDirty || !isSettled(record)) return false;
    const isKept = [...preVote.votes.values()].some((vote) => vote.record?.volumeId === record.volumeId);
    return !isKept && allVoters(record).some((node) => preVote.hasForgotten(node));
  }

  /** A clean cache then starts a new volume, as an empty one would. */
  private async letGoOfForgotten(hasServed: boolean): Promise<void> {
    const { folder, settings } = this.parts;
    const cause = `the volume ${settings.name} went on without this host, and has been forgotten since`;
    if (hasServed) throw new BelayError('FENCED', `${cause}. Stop this one.`);
    await folder.forget(
      new BelayError(
        'FOREIGN',
        `${cause}, so the ${folder.describeSize()} of log in ${settings.cachePath} may be older than the source. ` +
          'If nobody ran `belay forget`, as when etcd was restored from a snapshot, `belay recover --force` saves it. ' +
          'Otherwise choose another --cache, or drop the log with --discard-dirty.',
      ),
    );
  }

  /** Any voter that is silent might hold the record, so a new volume needs them all. */
  private newRecord(preVote: PreVote, members: readonly WantedMember[]): VolumeRecord {
    const { host, nodeId, settings, source, timeoutMs } = this.parts;
    const refusal = [...preVote.failures].find(([, error]) =>
      hasCode(error, 'DENIED', 'NEWER_FORMAT', 'NOT_FOUND', 'BAD_SETTING'),
    );
    if (refusal) throw refusal[1];
    const absent = preVote.describeAbsent(members);
    if (absent) throw new NotYet(`a new volume needs every member once. Waiting for ${absent}.`);
    const nodes = members.map(({ address }) => ({ id: preVote.votes.get(address)!.voterId, address }));
    return {
      name: settings.name,
      volumeId: host.random.id(),
      epoch: 0,
      revision: 0,
      owner: nodeId,
      state: 'released',
      source,
      members: [...members],
      ...arrangeNodes(nodes.filter(({ id }, index) => nodes.findIndex((node) => node.id === id) === index)),
      inSync: [],
      acks: 0,
      unprotected: false,
      heartbeatTimeoutMs: timeoutMs,
    };
  }

  /** A standby tries for the volume because its owner has gone silent. */
  private silentOwner(): string | undefined {
    const { folder, settings, nodeId } = this.parts;
    const { record } = folder;
    const id = settings.standby ? record?.replicator?.id : undefined;
    return id === nodeId ? undefined : record && allNodes(record).find((node) => node.id === id)?.address;
  }

  /** Serving from the log is quicker than waiting for its flush. Replicas give standbys the first try unasked. */
  private askToYield({ name, volumeId, state, inSync }: VolumeRecord): void {
    const { host, timeoutMs, settings, nodeId } = this.parts;
    if (host.clock.nowMs() < this.nextYieldMs || (settings.standby && state !== 'taking-over')) return;
    this.nextYieldMs = host.clock.nowMs() + timeoutMs * YIELD_SHARE;
    for (const { id, address } of inSync)
      if (id !== nodeId) askPeer(host, address, YIELD, { name, volumeId }, timeoutMs);
  }

  /** A former owner that a supervisor keeps restarting must not win while the present owner restarts. */
  private checkMayTakeBack(record: VolumeRecord): void {
    const { folder, settings, nodeId, servesSharers } = this.parts;
    const { replicator, name } = record;
    if (!folder.hasServed || replicator?.id === nodeId || isInSync(record, nodeId) || servesSharers) return;
    const own = folder.record!;
    // A promotion that reached no voter has left the record with the owner before it.
    const isFollowed = (replicator?.since ?? 0) >= (own.replicator?.since ?? 0);
    const wasLost = folder.isDisplaced || (settings.standby && own.state !== 'released' && isFollowed);
    if (!wasLost || settings.takeOver || settings.discardDirty) return;
    throw new BelayError(
      'OWNED',
      `this host has lost ${name} to the replicator on ${replicator?.host} and does not take it back by itself. ` +
        'Start that one again or, to serve the volume here, start this one once with --take-over.',
    );
  }

  private leaseIsHeld(preVote: PreVote, record: VolumeRecord): Error {
    const { replicator, epoch, heartbeatTimeoutMs, state } = record;
    const nowMs = this.parts.host.clock.nowMs();
    const isSendingHeartbeats = allVoters(record).some(
      (node) => preVote.voteOf(node)?.heardOwner && preVote.voteOf(node)?.leaseHolder === replicator?.id,
    );
    if (!replicator || state !== 'owned' || !isSendingHeartbeats || replicator.id === this.parts.nodeId) {
      this.rival = undefined;
      return new NotYet(
        state === 'taking-over' ? 'waiting for a takeover to finish' : 'waiting for a lease to run out',
      );
    }
    if (this.parts.servesSharers && record.sharing)
      return new NotYet(`joining the owner on ${replicator.host}, at ${record.sharing.address}`);
    if (this.parts.settings.standby) {
      const advice = `If it never adds this host, run \`belay set --add-replica\` there.`;
      return new NotYet(`waiting to be in sync with the owner on ${replicator.host}. ${advice}`);
    }
    if (this.rival?.epoch !== epoch) this.rival = { epoch, sinceMs: nowMs };
    if (nowMs - this.rival.sinceMs < ALIVE_TIMEOUTS * heartbeatTimeoutMs)
      return new NotYet(`waiting to see whether the owner on ${replicator.host} is alive`);
    return new BelayError(
      'OWNED',
      `the volume ${record.name} is owned by the replicator on ${replicator.host}. Stop that one first, or use --standby or --share on both.`,
    );
  }

  private checkMayFollow(preVote: PreVote, record: VolumeRecord): void {
    const { name, replicator, unprotected, inSync } = record;
    if (
      unprotected ||
      isKeptByOwner(record) ||
      (inSync.length === 0 && mayHaveBeenDropped(preVote, record))
    ) {
      if (this.parts.settings.discardDirty) return;
      throw new BelayError(
        'OWNED',
        `the replicator on ${replicator?.host} may hold dirty data of ${name} that no replica has. Start it again ` +
          'and stop it cleanly, or run `belay recover` on its cache. If that is gone, accept the loss with --discard-dirty.',
      );
    }
    if (mayHaveBeenDropped(preVote, record)) {
      throw new BelayError(
        'OWNED',
        `the only voter of ${name} has restarted and has not heard the replicator on ${replicator?.host} since, so its ` +
          'copy may be stale. Start that replicator again or, if it is gone, stop the voter, run `belay recover` on its folder, and start it again.',
      );
    }
  }
}
