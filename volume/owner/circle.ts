import type { Polls } from '../../heartbeat/ballot.js';
import type { Contact, Tenure } from '../../heartbeat/lease.js';
import {
  allVoters,
  isEtcd,
  MAX_VOTERS,
  type Member,
  type Seat,
  seatsOf,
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
import { isSame, nextChange, nextInSync } from './next-change.js';
import { Quorum } from './quorum.js';
import { Seating } from './reconfiguration.js';
import { Feed, type FeedOwner } from './sender.js';
import { probeSource } from './source-probe.js';

/** A replica whose connection broke keeps its place for this share of the heartbeat timeout. */
const GRACE_SHARE = 1 / 4;
/** A joiner is waited for once it is this close. */
const CAUGHT_UP_BLOCKS = 4096;

export interface CircleParts {
  readonly host: Host;
  readonly polls: Polls;
  readonly tenure: Tenure;
  readonly cache: Cache;
  /** Goes into the record with the first change. Until that is confirmed, there is no I/O. */
  readonly opening: Partial<VolumeRecord> & Pick<VolumeRecord, 'source'>;
  members(): readonly Member[];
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
  readonly seating: Seating;
  feeds: Feed[] = [];
  quorum: Quorum;
  isOpen = false;
  private readonly log: Log;
  private readonly startMs: number;
  private intent: Intent | undefined;
  private isChanging = false;
  private proposedMs = 0;
  private isReleasing = false;
  private hasFormed = false;
  private isClosed = false;
  /** Records up to here may have been acknowledged without being clean. */
  private exposedUpTo: Sequence;
  private presentGate: Gate = 'paused';

  constructor(private readonly parts: CircleParts) {
    const { tenure, host, polls, cache } = parts;
    this.log = cache.log;
    this.startMs = host.clock.nowMs();
    this.exposedUpTo = this.log.tail;
    this.seating = new Seating(tenure, polls, host.clock, () => this.step());
    const { inSync, acks, unprotected } = tenure.record;
    this.quorum = new Quorum(
      inSync.map((seat) => this.addFeed(seat)),
      acks,
      unprotected,
    );
    cache.listen(this);
  }

  get tenure(): Tenure {
    return this.parts.tenure;
  }

  get members(): readonly Member[] {
    return this.parts.members();
  }

  get isDegraded(): boolean {
    const { length } = this.quorum.feeds;
    return length < (this.parts.tunables().acks ?? 0) || (length === 0 && this.wantsReplica);
  }

  /** A write that is answered now is on a replica. */
  get isMirroring(): boolean {
    return this.parts.tunables().replication === 'sync' && this.hasInSyncReplica;
  }

  /** The voters that a change of the record has been waiting for, once it has waited long. */
  get blockers(): string[] {
    const { tenure } = this;
    if (!this.isChanging || this.parts.host.clock.nowMs() - this.proposedMs < this.timeoutMs) return [];
    const isSilent = ({ reachableSinceMs, problem }: Contact): boolean =>
      reachableSinceMs === undefined || problem !== undefined;
    return allVoters(tenure.proposal)
      .filter((seat) => isSilent(tenure.contact(seat)))
      .map((seat) => tenure.describe(seat));
  }

  /** Every member is in its place, or known to be away. */
  get isSettled(): boolean {
    const { record } = this.tenure;
    if (
      !this.isOpen ||
      this.isChanging ||
      this.intent ||
      record.formerVoters ||
      !isSame(record.members, this.members)
    )
      return false;
    const isAway = (feed: Feed): boolean => feed.hasFailed && !feed.stream && !feed.mustLeave;
    const isPlaced = (feed: Feed): boolean =>
      this.quorum.feeds.includes(feed) || isAway(feed) || feed.isRefused;
    const isAboutToBeFed = (seat: Seat): boolean =>
      this.mayServe(seat) &&
      !this.feedOf(seat) &&
      this.seating.mayAnswer(seat) &&
      !this.tenure.contact(seat).isEmptying;
    return (
      !record.holders?.some(isAboutToBeFed) &&
      this.feeds.every(isPlaced) &&
      !this.members.some(({ address }) => this.seating.isUndecided(address))
    );
  }

  leasedEpoch(): Epoch {
    return this.isOpen && this.tenure.hasLease() ? this.tenure.epoch : 0;
  }

  stateOf({ address, role }: Member): ReplicaStatus['state'] | WitnessStatus['state'] {
    const seat = this.seating.seatAt(address);
    if (role === 'witness')
      return seat && this.tenure.contact(seat).reachableSinceMs !== undefined ? 'voting' : 'offline';
    const feed = this.feedAt(address);
    if (feed?.isLive && this.quorum.feeds.includes(feed)) return 'in-sync';
    return feed?.stream ? 'syncing' : feed?.isRefused ? 'refused' : 'offline';
  }

  problemOf({ address }: Member): string | undefined {
    const feed = this.feedAt(address);
    return feed ? feed.problem : this.seating.problems.get(address);
  }

  feedAt(address: string): Feed | undefined {
    return this.feeds.find(({ seat }) => seat.address === address);
  }

  gate(): Gate {
    return this.presentGate;
  }

  appended(record: LogRecord): void {
    for (const feed of this.feeds) feed.stream?.appended(record);
  }

  syncWanted(sequence: Sequence): void {
    for (const feed of this.feeds) if (this.isWaitedFor(feed)) feed.requestSync(sequence);
  }

  markAdvanced(): void {
    for (const feed of this.feeds) feed.stream?.pump();
    this.step();
  }

  async fetch(sequence: Sequence): Promise<Copies> {
    const ask = (feed: Feed): Promise<Copies['records'] | void> =>
      feed.log?.readRecords(sequence, 0).catch(rethrowBug) ?? Promise.resolve();
    const { feeds, quorum } = this;
    const answers = await Promise.all(feeds.map(ask));
    const complete = this.isOpen && quorum.feeds.every((feed) => answers[feeds.indexOf(feed)] !== undefined);
    return { records: answers.flatMap((records) => records ?? []), complete };
  }

  probeSource(rpc: Rpc): ReturnType<typeof probeSource> {
    const { opening, cache } = this.parts;
    return probeSource(rpc, opening.source.uri, cache, DISK_CALL_TIMEOUTS * this.timeoutMs);
  }

  tick(tickMs: number): void {
    for (const feed of this.feeds) feed.tick(tickMs);
    if (this.isOpen) this.seating.tick(this.members);
    this.step();
  }

  /** Takes the next step toward the wanted record, and tells the cache. */
  step(): void {
    if (this.tenure.endReason) return this.close();
    if (!this.isChanging && !this.isReleasing) this.steer();
    this.hasFormed ||= this.isSettled || this.parts.host.clock.nowMs() - this.startMs > this.timeoutMs;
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
    for (const feed of this.feeds) feed.close();
    this.parts.cache.listen(undefined);
    this.parts.cache.update(NO_EPOCH);
  }

  private get hasInSyncReplica(): boolean {
    return this.quorum.feeds.length > 0 && this.intent?.quorum.feeds.length !== 0;
  }

  private get timeoutMs(): number {
    return this.parts.opening.heartbeatTimeoutMs ?? this.tenure.record.heartbeatTimeoutMs;
  }

  /** In a fleet it does even while none can be found. */
  private get wantsReplica(): boolean {
    return this.members.some((member) => member.role === 'replica' || isEtcd(member));
  }

  private terms(): ReplicationTerms {
    const { quorum, tenure } = this;
    // While the in-sync set changes, writes wait for the old one and for the new.
    const next = this.intent?.quorum ?? quorum;
    const { replication, maxLagBytes, hotAcks } = this.parts.tunables();
    const mayLag = replication === 'async' && !quorum.needsSource && !next.needsSource;
    return {
      epoch: this.isOpen ? tenure.epoch : 0,
      leaseUntilMs: tenure.leaseUntilMs,
      gate: this.presentGate,
      replicated: Math.min(quorum.replicated(), next.replicated()),
      hotReplicated: Math.min(quorum.replicated(hotAcks), next.replicated(hotAcks)),
      lagBlocks: mayLag ? Math.floor(maxLagBytes / BLOCK_BYTES) : 0,
      synced: Math.min(quorum.durable(), next.durable()),
      hasInSyncReplica: this.hasInSyncReplica,
      quotaBlocks: this.feeds.reduce((least, feed) => Math.min(least, feed.quotaBlocks), Infinity),
    };
  }

  private updateGate(): void {
    const { mode, onDegraded } = this.parts.tunables();
    const before = this.presentGate;
    // While replicas are still joining after a start, a short wait beats a drain.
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
    this.arrangeFeeds();
    if (!this.isOpen && this.quorum.feeds.some((feed) => !feed.hasMatched && !feed.hasFailed)) return;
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
      this.tenure.pulse();
    }
    if (this.isReady(this.intent))
      void this.propose({ ...(this.isOpen ? {} : this.opening()), ...wanted.toFields() }, wanted);
  }

  private opening(): Partial<VolumeRecord> {
    return { ...this.parts.opening, members: [...this.members], sharing: this.parts.sharing() };
  }

  private nextRoutineChange(): Partial<VolumeRecord> | undefined {
    const { tenure, seating, members, parts } = this;
    const changes = nextChange(tenure.record, {
      members,
      copies: parts.tunables().copies,
      fenceCommands: tenure
        .seatsWithFenceCommand()
        .map(({ id }) => id)
        .slice(0, MAX_VOTERS),
      sharing: parts.sharing(),
      sizeBytes: parts.cache.info.sizeBytes,
      staying: seatsOf(tenure.record).filter((seat) => seating.mayStay(seat, members)),
      candidates: seating.candidatesAmong(members),
    });
    if (changes?.voters) seating.seated([...changes.voters, ...(changes.holders ?? [])]);
    return changes;
  }

  private wantedQuorum(): Quorum {
    const fit = this.feeds.filter(
      (feed) =>
        this.mayServe(feed.seat) &&
        (this.quorum.feeds.includes(feed) ? this.mayStay(feed) : this.mayJoin(feed)),
    );
    return nextInSync(fit, this.parts.tunables(), this.wantsReplica, this.mayRestOnSource());
  }

  /** Whether the source holds, or is about to hold, all that was acknowledged. */
  private mayRestOnSource(): boolean {
    const { mark, tail } = this.log;
    if (this.parts.cache.hasRefusedBlocks) return false;
    // Write-back stands still before the first change, and while a lost replica is counted. So it is not waited for.
    if (!this.isOpen || this.quorum.feeds.length > 0) return mark === tail;
    return this.quorum.needsSource || (this.presentGate !== 'open' && mark >= this.exposedUpTo);
  }

  private mayServe(seat: Seat): boolean {
    const isReplica = this.members.some(
      ({ address, role }) => address === seat.address && role === 'replica',
    );
    return isReplica && this.seating.mayStay(seat, this.members);
  }

  private mayStay(feed: Feed): boolean {
    if (feed.mustLeave || !feed.hasMatched) return false;
    if (feed.troubleSinceMs === undefined) return true;
    // A replica that has just come back gets its grace anew.
    const sinceMs = Math.max(
      feed.troubleSinceMs,
      this.tenure.contact(feed.seat).reachableSinceMs ?? -Infinity,
    );
    return this.parts.host.clock.nowMs() - sinceMs < this.timeoutMs * GRACE_SHARE;
  }

  private mayJoin(feed: Feed): boolean {
    const { layout, usedBlocks } = this.log;
    // A replica that is stuck at a damaged record waits for write-back to pass it. If it joined, write-back would
    // wait for the replica in turn.
    if (!this.isOpen || !feed.isLive || feed.stream!.isBlocked) return false;
    const isClose =
      feed.written >= layout.mark && layout.head - layout.endOf(feed.written) <= CAUGHT_UP_BLOCKS;
    return this.isWaitedFor(feed) || (isClose && usedBlocks <= feed.quotaBlocks);
  }

  private isReady({ quorum, upTo, sinceMs }: Intent): boolean {
    const joiners = quorum.feeds.filter((feed) => !this.quorum.feeds.includes(feed));
    if (quorum.durable() < upTo || joiners.some((feed) => feed.durable < upTo)) return false;
    // A change that the voters cannot confirm now would only be a trap for later.
    return (!quorum.needsSource || this.log.mark >= upTo) && this.tenure.isAnsweredSince(sinceMs);
  }

  private async propose(changes: Partial<VolumeRecord>, quorum: Quorum): Promise<void> {
    this.isChanging = true;
    this.proposedMs = this.parts.host.clock.nowMs();
    try {
      await this.tenure.change(changes);
    } catch (error) {
      return rethrowBug(error);
    }
    if (!quorum.equals(this.quorum) && quorum.feeds.length + this.quorum.feeds.length > 0) {
      const names = quorum.feeds.map(({ seat }) => seat.address).join(', ');
      this.parts.host.logger[names ? 'info' : 'warn'](
        names ? `In sync: ${names}.` : 'No replica is in sync.',
      );
    }
    this.quorum = quorum;
    this.intent = undefined;
    this.isChanging = false;
    this.isOpen = true;
    this.seating.tick(this.members);
    this.step();
  }

  private feedOf({ id }: Seat): Feed | undefined {
    return this.feeds.find(({ seat }) => seat.id === id);
  }

  private isWaitedFor(feed: Feed): boolean {
    return this.quorum.feeds.includes(feed) || this.intent?.quorum.feeds.includes(feed) === true;
  }

  /** One feed for each seated replica, and for each that is still counted. */
  private arrangeFeeds(): void {
    const seats = seatsOf(this.tenure.record).filter((seat) => this.mayServe(seat));
    const isNeeded = (feed: Feed): boolean =>
      this.quorum.feeds.includes(feed) || seats.some(({ id }) => id === feed.seat.id);
    for (const feed of this.feeds) if (!isNeeded(feed)) feed.close();
    this.feeds = this.feeds.filter(isNeeded);
    if (!this.isOpen) return;
    for (const seat of seats) if (!this.feedOf(seat) && this.seating.mayBeFed(seat)) this.addFeed(seat);
  }

  private addFeed(seat: Seat): Feed {
    const { host, tenure, cache } = this.parts;
    const owner: FeedOwner = {
      host,
      tenure,
      cache,
      tunables: () => this.parts.tunables(),
      isCounted: () => this.quorum.feeds.includes(feed) || (this.isChanging && this.isWaitedFor(feed)),
      isAwaited: () => this.parts.tunables().replication === 'sync',
      probeSource: (rpc) => this.probeSource(rpc),
      acknowledged: () => (this.intent || this.tenure.endReason ? this.step() : cache.update(this.terms())),
      changed: () => this.step(),
    };
    const feed = new Feed(seat, owner);
    this.feeds = [...this.feeds, feed];
    return feed;
  }
}
