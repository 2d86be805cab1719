import type { VoterClient } from '../../heartbeat/ballot.js';
import type { Contact, Lease } from '../../heartbeat/lease.js';
import {
  allVoters,
  isEtcd,
  MAX_VOTERS,
  type WantedMember,
  type MemberNode,
  nodesOf,
  type Sharing,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import { DISK_CALL_TIMEOUTS } from '../../replica/mirror-protocol.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import {
  type CacheListener,
  type Copies,
  type Gate,
  NO_EPOCH,
  type ReplicationTerms,
} from '../../src/cache/replication.js';
import type { Tunables } from '../../src/control/settings.js';
import type { ReplicaStatus, WitnessStatus } from '../../src/control/status.js';
import { rethrowBug } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Log } from '../../src/log/log.js';
import type { Epoch, LogRecord, Sequence } from '../../src/log/record.js';
import type { Rpc } from '../../src/net/rpc.js';
import { Briefing } from './failover.js';
import { isSame, nextChange, nextInSync } from './next-change.js';
import { Quorum } from './quorum.js';
import { Reconfiguration } from './reconfiguration.js';
import { Sender, type SenderOwner } from './sender.js';
import { probeSource } from './source-probe.js';

/** A replica whose connection broke keeps its place for this share of the heartbeat timeout. */
const GRACE_SHARE = 1 / 4;
/** A joiner is waited for once it is this close. */
const CAUGHT_UP_BLOCKS = 4096;

export interface CircleParts {
  readonly host: Host;
  readonly voterClient: VoterClient;
  readonly lease: Lease;
  readonly cache: Cache;
  /** Goes into the record with the first change. Until that is confirmed, there is no I/O. */
  readonly opening: Partial<VolumeRecord> & Pick<VolumeRecord, 'source'>;
  /** Clients have been waiting since the last owner was lost, so they do not wait for the circle to form. */
  readonly isFailover: boolean;
  lineage(): Epoch | undefined;
  members(): readonly WantedMember[];
  sharing(): Sharing | undefined;
  tunables(): Tunables;
  changed(): void;
}

/** A quorum that is about to be proposed. Writes wait for it, and for the present one, from the start. */
interface Intent {
  readonly quorum: Quorum;
  /** It must hold this much before it is proposed: all that the present one may have acknowledged alone. */
  readonly upTo: Sequence;
  readonly sinceMs: number;
}

/**
 * A replicator's circle for one epoch. It steers the record toward what is wanted and possible, a change at a
 * time. No record is logged before the first change, so every in-sync log is a beginning of the local one.
 */
export class Circle implements CacheListener {
  readonly reconfiguration: Reconfiguration;
  senders: Sender[] = [];
  quorum: Quorum;
  isOpen = false;
  /** A change of the record is under way. */
  isChanging = false;
  private readonly log: Log;
  private readonly startMs: number;
  private intent: Intent | undefined;
  private proposedMs = 0;
  private isReleasing = false;
  private readonly briefing: Briefing;
  private hasFormed: boolean;
  private isClosed = false;
  /** Records up to here may have been acknowledged without being clean. */
  private exposedUpTo: Sequence;
  private presentGate: Gate = 'paused';

  constructor(private readonly parts: CircleParts) {
    const { lease, host, voterClient, cache } = parts;
    this.log = cache.log;
    this.startMs = host.clock.nowMs();
    this.exposedUpTo = this.log.tail;
    this.reconfiguration = new Reconfiguration(lease, voterClient, host.clock, () => this.step());
    this.briefing = new Briefing(host.clock, lease, cache);
    this.hasFormed = parts.isFailover;
    const { inSync, acks, unprotected, owner } = lease.record;
    // A standby that is promoted is still among them.
    const senders = inSync.filter(({ id }) => id !== owner).map((node) => this.addSender(node));
    this.quorum = new Quorum(senders, Math.min(acks, senders.length), unprotected);
    cache.listen(this);
  }

  get lease(): Lease {
    return this.parts.lease;
  }

  get members(): readonly WantedMember[] {
    return this.parts.members();
  }

  /** The members but this host itself, which is one if it has --standby. */
  get others(): WantedMember[] {
    return this.members.filter(
      ({ address }) => this.reconfiguration.nodeAt(address)?.id !== this.lease.record.owner,
    );
  }

  get isDegraded(): boolean {
    const { length } = this.quorum.senders;
    return length < (this.parts.tunables().acks ?? 0) || (length === 0 && this.wantsReplica);
  }

  /** A write that is answered now is on a replica. */
  get isMirroring(): boolean {
    return this.parts.tunables().replication === 'sync' && this.hasInSyncReplica;
  }

  /** The voters that a change of the record has been waiting for, once it has waited long. */
  get blockers(): string[] {
    const { lease } = this;
    if (!this.isChanging || this.parts.host.clock.nowMs() - this.proposedMs < this.timeoutMs) return [];
    const isSilent = ({ reachableSinceMs, problem }: Contact): boolean =>
      reachableSinceMs === undefined || problem !== undefined;
    return allVoters(lease.proposedRecord)
      .filter((node) => isSilent(lease.contact(node)))
      .map((node) => lease.describe(node));
  }

  /** Every member is in its place, or known to be away. */
  get isStable(): boolean {
    const { record } = this.lease;
    if (
      !this.isOpen ||
      this.isChanging ||
      this.intent ||
      record.formerVoters ||
      !isSame(record.members, this.members)
    )
      return false;
    const isAway = (sender: Sender): boolean => sender.hasFailed && !sender.stream && !sender.mustLeave;
    const isPlaced = (sender: Sender): boolean =>
      this.quorum.senders.includes(sender) || isAway(sender) || sender.isRefused;
    const isAboutToGetLog = (node: MemberNode): boolean =>
      this.mayServe(node) &&
      !this.senderOf(node) &&
      this.reconfiguration.mayAnswer(node) &&
      !this.lease.contact(node).isEvacuating;
    return (
      !record.holders?.some(isAboutToGetLog) &&
      this.senders.every(isPlaced) &&
      !this.members.some(({ address }) => this.reconfiguration.isUndecided(address))
    );
  }

  leasedEpoch(): Epoch {
    return this.isOpen && this.lease.hasLease() ? this.lease.epoch : 0;
  }

  stateOf({ address, role }: WantedMember): ReplicaStatus['state'] | WitnessStatus['state'] {
    const node = this.reconfiguration.nodeAt(address);
    if (role === 'witness')
      return node && this.lease.contact(node).reachableSinceMs !== undefined ? 'voting' : 'offline';
    const sender = this.senderAt(address);
    if (sender?.isLive && this.quorum.senders.includes(sender)) return 'in-sync';
    return sender?.stream ? 'syncing' : sender?.isRefused ? 'refused' : 'offline';
  }

  problemOf({ address }: WantedMember): string | undefined {
    const sender = this.senderAt(address);
    return sender ? sender.problem : this.reconfiguration.problems.get(address);
  }

  senderAt(address: string): Sender | undefined {
    return this.senders.find(({ node }) => node.address === address);
  }

  gate(): Gate {
    return this.presentGate;
  }

  appended(record: LogRecord): void {
    for (const sender of this.senders) sender.stream?.appended(record);
  }

  syncWanted(sequence: Sequence): void {
    for (const sender of this.senders) if (this.isWaitedFor(sender)) sender.requestSync(sequence);
  }

  markAdvanced(): void {
    for (const sender of this.senders) sender.stream?.pump();
    this.step();
  }

  async fetch(sequence: Sequence): Promise<Copies> {
    const ask = (sender: Sender): Promise<Copies['records'] | void> =>
      sender.log?.readRecords(sequence, 0).catch(rethrowBug) ?? Promise.resolve();
    const { senders, quorum } = this;
    const answers = await Promise.all(senders.map(ask));
    const complete =
      this.isOpen && quorum.senders.every((sender) => answers[senders.indexOf(sender)] !== undefined);
    return { records: answers.flatMap((records) => records ?? []), complete };
  }

  probeSource(rpc: Rpc): ReturnType<typeof probeSource> {
    const { opening, cache } = this.parts;
    return probeSource(rpc, opening.source.uri, cache, DISK_CALL_TIMEOUTS * this.timeoutMs);
  }

  tick(tickMs: number): void {
    for (const sender of this.senders) sender.tick(tickMs);
    if (this.isOpen) this.reconfiguration.tick(this.members);
    if (this.isOpen) this.briefing.tick(this.senders);
    this.step();
  }

  /** Takes the next step toward the wanted record, and tells the cache. */
  step(): void {
    if (this.lease.endReason) return this.close();
    if (!this.isChanging && !this.isReleasing) this.steer();
    this.hasFormed ||= this.isStable || this.parts.host.clock.nowMs() - this.startMs > this.timeoutMs;
    this.updateGate();
    this.parts.cache.update(this.terms());
    this.parts.changed();
  }

  /** Makes no more changes. True once none is under way. */
  stopSteering(): boolean {
    this.isReleasing = true;
    return !this.isChanging;
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    for (const sender of this.senders) sender.close();
    this.parts.cache.listen(undefined);
    this.parts.cache.update(NO_EPOCH);
  }

  private get hasInSyncReplica(): boolean {
    return this.quorum.senders.length > 0 && this.intent?.quorum.senders.length !== 0;
  }

  private get timeoutMs(): number {
    return this.parts.opening.heartbeatTimeoutMs ?? this.lease.record.heartbeatTimeoutMs;
  }

  /** In a fleet it does even while none can be found. */
  private get wantsReplica(): boolean {
    return this.members.some(isEtcd) || this.others.some(({ role }) => role === 'replica');
  }

  private terms(): ReplicationTerms {
    const { quorum, lease } = this;
    // While the in-sync set changes, writes wait for the old one and for the new.
    const next = this.intent?.quorum ?? quorum;
    const { replication, maxLagBytes, hotAcks } = this.parts.tunables();
    const needsSource = quorum.needsSource || next.needsSource;
    const mayLag = replication === 'async' && !needsSource;
    return {
      epoch: this.isOpen ? lease.epoch : 0,
      leaseUntilMs: lease.leaseUntilMs,
      gate: this.presentGate,
      mayOvertake: this.presentGate === 'through' && this.isDegraded && !needsSource,
      replicated: Math.min(quorum.replicated(), next.replicated()),
      hotReplicated: Math.min(quorum.replicated(hotAcks), next.replicated(hotAcks)),
      lagBlocks: mayLag ? Math.floor(maxLagBytes / BLOCK_BYTES) : 0,
      synced: Math.min(quorum.durable(), next.durable()),
      hasInSyncReplica: this.hasInSyncReplica,
      missingReplicas: this.isDegraded ? (this.parts.tunables().acks ?? 1) - quorum.senders.length : 0,
      quotaBlocks: this.senders.reduce((least, sender) => Math.min(least, sender.quotaBlocks), Infinity),
    };
  }

  private updateGate(): void {
    const { mode, onDegraded } = this.parts.tunables();
    const before = this.presentGate;
    // Just after a start the replicas are still joining. Writes wait for them, and start no drain.
    const policy = !this.isDegraded ? 'continue' : this.hasFormed ? onDegraded : 'pause';
    const needsSource = this.quorum.needsSource || this.intent?.quorum.needsSource;
    this.presentGate =
      policy === 'pause'
        ? 'paused'
        : policy === 'write-through' || mode === 'write-through' || needsSource
          ? 'through'
          : 'open';
    if (before === 'open') this.exposedUpTo = this.log.tail;
    if (this.presentGate !== 'open' && this.hasFormed && this.isOpen)
      this.parts.cache.wantClean(this.exposedUpTo);
  }

  private steer(): void {
    this.arrangeSenders();
    if (!this.isOpen && this.quorum.senders.some((sender) => !sender.hasMatched && !sender.hasFailed)) return;
    const wanted = this.wantedQuorum();
    if (this.isOpen && wanted.equals(this.quorum)) {
      this.intent = undefined;
      const changes = this.nextRoutineChange();
      if (changes) void this.propose(changes, this.quorum);
      return;
    }
    if (!this.intent?.quorum.equals(wanted)) {
      this.intent = { quorum: wanted, upTo: this.log.tail, sinceMs: this.parts.host.clock.nowMs() };
      this.syncWanted(this.log.tail);
      this.log.requestSync();
      if (wanted.needsSource) this.parts.cache.wantClean(this.log.tail);
      this.lease.heartbeat();
    }
    if (this.isReady(this.intent))
      void this.propose({ ...(this.isOpen ? {} : this.opening()), ...wanted.toFields() }, wanted);
  }

  private opening(): Partial<VolumeRecord> {
    const { parts } = this;
    const steered = { members: [...this.members], sharing: parts.sharing(), lineage: parts.lineage() };
    return { ...parts.opening, ...steered, handedTo: undefined };
  }

  private nextRoutineChange(): Partial<VolumeRecord> | undefined {
    const { lease, reconfiguration, members, parts } = this;
    const nodes = nodesOf(lease.record);
    // A stopped standby keeps its vote, so that either host can start with the witness alone.
    const keepsVote = (node: MemberNode): boolean =>
      lease.isStandby(node) && lease.record.voters.length !== 2;
    const changes = nextChange(lease.record, {
      members,
      copies: parts.tunables().copies,
      fenceCommands: lease
        .nodesWithFenceCommand()
        .map(({ id }) => id)
        .slice(0, MAX_VOTERS),
      standbys: nodes.filter((node) => lease.isStandby(node)).map(({ id }) => id),
      lineage: parts.lineage(),
      sharing: parts.sharing(),
      sizeBytes: parts.cache.info.sizeBytes,
      staying: nodes.filter((node) => reconfiguration.mayStay(node, members, keepsVote(node))),
      candidates: reconfiguration.candidatesAmong(members),
    });
    if (changes?.voters) reconfiguration.admitted([...changes.voters, ...(changes.holders ?? [])]);
    return changes;
  }

  private wantedQuorum(): Quorum {
    const fit = this.senders.filter(
      (sender) =>
        this.mayServe(sender.node) &&
        (this.quorum.senders.includes(sender) ? this.mayStay(sender) : this.mayJoin(sender)),
    );
    return nextInSync(fit, this.parts.tunables(), this.wantsReplica, this.mayRestOnSource());
  }

  /** Whether the source holds, or is about to hold, all that was acknowledged. */
  private mayRestOnSource(): boolean {
    const { mark, tail } = this.log;
    if (!this.parts.cache.isSourceInOrder) return false;
    // Write-back cannot run before the first change, or while a lost replica counts. So the log must be clean already.
    if (!this.isOpen || this.quorum.senders.length > 0) return mark === tail;
    return this.quorum.needsSource || (this.presentGate !== 'open' && mark >= this.exposedUpTo);
  }

  private mayServe(node: MemberNode): boolean {
    const isReplica = this.members.some(
      ({ address, role }) => address === node.address && role === 'replica',
    );
    return (
      isReplica && node.id !== this.lease.record.owner && this.reconfiguration.mayStay(node, this.members)
    );
  }

  private mayStay(sender: Sender): boolean {
    if (sender.mustLeave || !sender.hasMatched) return false;
    if (sender.troubleSinceMs === undefined) return true;
    // A replica that has just come back gets its grace anew.
    const sinceMs = Math.max(
      sender.troubleSinceMs,
      this.lease.contact(sender.node).reachableSinceMs ?? -Infinity,
    );
    return this.parts.host.clock.nowMs() - sinceMs < this.timeoutMs * GRACE_SHARE;
  }

  private mayJoin(sender: Sender): boolean {
    const { layout, usedBlocks } = this.log;
    // A blocked stream waits for write-back to pass a damaged record, and write-back waits for in-sync replicas.
    // So a blocked replica that joined would be a deadlock.
    if (!this.isOpen || !sender.isLive || sender.stream!.isBlocked) return false;
    const isClose =
      sender.written >= layout.mark && layout.head - layout.endOf(sender.written) <= CAUGHT_UP_BLOCKS;
    return this.isWaitedFor(sender) || (isClose && usedBlocks <= sender.quotaBlocks);
  }

  private isReady({ quorum, upTo, sinceMs }: Intent): boolean {
    const joiners = quorum.senders.filter((sender) => !this.quorum.senders.includes(sender));
    if (quorum.durable() < upTo || joiners.some((sender) => sender.durable < upTo)) return false;
    // A change that is proposed while voters are away would block every later one, so they must answer first.
    return (!quorum.needsSource || this.log.mark >= upTo) && this.lease.isAnsweredSince(sinceMs);
  }

  private async propose(changes: Partial<VolumeRecord>, quorum: Quorum): Promise<void> {
    this.isChanging = true;
    this.proposedMs = this.parts.host.clock.nowMs();
    try {
      await this.lease.change(changes);
    } catch (error) {
      return rethrowBug(error);
    }
    const hasChanged = !quorum.equals(this.quorum) && quorum.senders.length + this.quorum.senders.length > 0;
    if (hasChanged || (!this.isOpen && this.parts.isFailover)) {
      const names = quorum.senders.map(({ node }) => node.address).join(', ');
      this.parts.host.logger[names ? 'info' : 'warn'](
        names ? `In sync: ${names}.` : 'No replica is in sync.',
      );
    }
    this.quorum = quorum;
    this.intent = undefined;
    this.isChanging = false;
    this.isOpen = true;
    for (const sender of this.senders) sender.clearSuspicion();
    this.reconfiguration.tick(this.members);
    this.step();
  }

  private senderOf({ id }: MemberNode): Sender | undefined {
    return this.senders.find(({ node }) => node.id === id);
  }

  private isWaitedFor(sender: Sender): boolean {
    return this.quorum.senders.includes(sender) || this.intent?.quorum.senders.includes(sender) === true;
  }

  /** One sender for each replica of the record, and for each that is still counted. */
  private arrangeSenders(): void {
    const nodes = nodesOf(this.lease.record).filter((node) => this.mayServe(node));
    const isNeeded = (sender: Sender): boolean =>
      this.quorum.senders.includes(sender) || nodes.some(({ id }) => id === sender.node.id);
    for (const sender of this.senders) if (!isNeeded(sender)) sender.close();
    this.senders = this.senders.filter(isNeeded);
    if (!this.isOpen) return;
    for (const node of nodes)
      if (!this.senderOf(node) && this.reconfiguration.mayGetLog(node)) this.addSender(node);
  }

  private addSender(node: MemberNode): Sender {
    const { host, lease, cache } = this.parts;
    const owner: SenderOwner = {
      host,
      lease,
      cache,
      tunables: () => this.parts.tunables(),
      isCounted: () => this.quorum.senders.includes(sender) || (this.isChanging && this.isWaitedFor(sender)),
      isAwaited: () => this.parts.tunables().replication === 'sync',
      isOpen: () => this.isOpen,
      probeSource: (rpc) => this.probeSource(rpc),
      acknowledged: () => (this.intent || this.lease.endReason ? this.step() : cache.update(this.terms())),
      changed: () => this.step(),
    };
    const sender = new Sender(node, owner);
    this.senders = [...this.senders, sender];
    return sender;
  }
}
