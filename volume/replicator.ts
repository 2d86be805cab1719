import { type Fleet, Placer } from '../fleet/placer.js';
import type { VoterClient } from '../heartbeat/ballot.js';
import { openVoterClient } from '../heartbeat/client/voter-client.js';
import type { Lease } from '../heartbeat/lease.js';
import { ETCD_ADDRESS, isSettled, type Sharing, type VolumeRecord } from '../heartbeat/volume-record.js';
import type { FenceCommand } from '../sources/fence-command.js';
import { DONE } from '../src/block-device.js';
import type { Cache } from '../src/cache/cache.js';
import type { CircleChange, Tunables } from '../src/control/settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from '../src/control/status.js';
import { BelayError, hasCode, isOutOfSpace, messageOf, rethrowBug, toError } from '../src/errors.js';
import { sleep } from '../src/host/clock.js';
import { openCleanReader, type OpenCleanReader } from '../src/read-cache/open.js';
import { Waiters } from '../src/util/waiters.js';
import { assembleCache } from './owner/assembly.js';
import { Circle } from './owner/circle.js';
import type { VolumeContext } from './owner/context.js';
import { type DiskProbe, HUNG_DISK } from './owner/disk-probe.js';
import {
  blockedChangeOf,
  failoverOf,
  memberFigures,
  placementOf,
  stallOf,
  volumeFigures,
} from './owner/report.js';
import { verify } from './owner/verify.js';
import { WantedMembers } from './owner/wanted-members.js';
import { Candidacy } from './promotion/candidacy.js';
import { NotYet } from './promotion/complete-log.js';
import { promote, type Promoted } from './promotion/promote.js';
import { TakeoverMemory } from './promotion/takeover.js';
import type { Role } from './role.js';
import type { Standby } from './standby/standby.js';

const RETRY_MS = 100;
const SPACE_RETRY_MS = 1000;
const MAX_PREALLOCATION_WAIT_MS = 10_000;
/** No later try would end otherwise. */
const MISTAKE_CODES = ['FOREIGN', 'BAD_SETTING', 'DENIED', 'NEWER_FORMAT', 'NOT_FOUND'];
const FINAL_CODES = [...MISTAKE_CODES, 'OWNED', 'DAMAGED'];

export interface ReplicatorHooks {
  readonly openCleanReader?: OpenCleanReader;
  readonly fleet?: Fleet;
  readonly fenceCommand?: FenceCommand;
  readonly standby?: Standby;
  /** For a replicator that other hosts join. */
  readonly sharers?: {
    /** No other volume will do, and no new one. */
    readonly volumeId: string | undefined;
    /** What the record should say, given what it said. */
    sharing(found: VolumeRecord): Sharing;
    changed(): void;
  };
}

/** Takes the role from candidate to owner, epoch after epoch. departure.ts has the ways in which that ends by plan. */
export class Replicator {
  /** Resolves once the volume is owned and its reachable replicas are in sync. */
  readonly ready: Promise<void>;
  /** Resolves once it contends no more: with the reason, if it was refused for good. */
  readonly finished: Promise<Error | undefined>;
  private readonly wantedMembers: WantedMembers;
  private readonly voterClient: VoterClient;
  private readonly placer: Placer | undefined;
  private readonly candidacy: Candidacy;
  private readonly takeoverMemory = new TakeoverMemory();
  readonly waiters = new Waiters();
  private promoted: Promoted | undefined;
  /** The role has it too, once it has served. */
  cache: Cache | undefined;
  private lastWarning = '';
  private isReady = false;

  constructor(
    readonly context: VolumeContext,
    readonly role: Role,
    private readonly probe: DiskProbe,
    readonly hooks: ReplicatorHooks,
  ) {
    const { host, folder, probed, settings } = context;
    const { fleet, sharers } = hooks;
    const wanted = { ...settings, readOnly: settings.readOnly && !sharers };
    this.wantedMembers = new WantedMembers(
      wanted,
      fleet ? ETCD_ADDRESS : probed.facts.witness,
      () => role.circle,
    );
    this.voterClient = openVoterClient(host, host.transport, folder.data.id, fleet?.etcd);
    this.placer =
      fleet &&
      new Placer(
        host,
        fleet,
        () => placementOf(role.circle, this.wantedMembers.enlisted),
        (change) => this.wantedMembers.change(change),
      );
    this.candidacy = new Candidacy({
      host,
      folder,
      get settings() {
        return context.settings;
      },
      timeoutMs: settings.heartbeatTimeoutMs,
      voterClient: this.voterClient,
      nodeId: folder.data.id,
      source: this.sourceFields(),
      etcd: fleet?.etcd,
      maySendHeartbeat: () => !role.ending && !probe.isHung,
      // A handover that only this folder knew of would leave the volume to nobody.
      remember: (record) => (this.isHandover(record) ? DONE : folder.remember(record)),
      servesSharers: sharers !== undefined,
      neverOwns: sharers && settings.readOnly,
      volumeId: sharers?.volumeId,
      changed: () => role.circle?.step(),
    });
    this.settingsChanged();
    this.finished = this.run();
    this.ready = this.becomeReady();
  }

  get foundRecord(): VolumeRecord | undefined {
    return this.candidacy.found;
  }

  get state(): VolumeState {
    const { circle } = this.role;
    if (!this.isReady) return 'starting';
    return !circle?.leasedEpoch() ? 'holding' : circle.isDegraded ? 'degraded' : 'serving';
  }

  get problem(): string | undefined {
    return blockedChangeOf(this.role.circle) ?? this.stall() ?? this.cache?.problem ?? this.placer?.problem;
  }

  status(): VolumeStatus {
    const { context, cache, state } = this;
    const { circle } = this.role;
    return {
      name: context.settings.name,
      state,
      problem: this.problem,
      source: context.source.uri,
      ...volumeFigures(context, circle, cache),
      failover: failoverOf(circle, context.settings.standby),
      ...memberFigures(this.wantedMembers.members, circle, context.folder.log),
    };
  }

  async drain(): Promise<void> {
    await this.until(() => this.role.cache !== undefined);
    await this.cache!.drain();
  }

  /** Resolves once the record has the source's present size. */
  async grow(): Promise<void> {
    await this.until(() => this.hasLease);
    const cache = this.cache!;
    await cache.renewSource();
    this.role.circle?.step();
    await this.until(() => (this.role.lease?.record.source.sizeBytes ?? 0) >= cache.info.sizeBytes);
  }

  /** A change to async takes effect once the folder and the record have noted it. */
  settingsChanged(): void {
    const { host, folder } = this.context;
    this.role.circle?.step();
    if (this.context.settings.replication === 'sync' || folder.allowsLag || this.isOver) return;
    folder.allowLag().then(
      () => this.role.circle?.step(),
      (error: unknown) => {
        if (isOutOfSpace(error)) host.clock.after(SPACE_RETRY_MS, () => this.settingsChanged());
        else this.diskFailed(error);
      },
    );
  }

  /** Resolves once the record has the change, and the new members that answer are in their places. */
  async changeCircle(change: CircleChange): Promise<void> {
    const { role, wantedMembers, candidacy } = this;
    const stable = (): Promise<void> =>
      this.until(() => !candidacy.isDropping && role.circle?.isStable === true);
    wantedMembers.check(change, this.context.folder.record);
    if (!change.force) await this.until(() => this.hasLease);
    if (!change.force || !change.remove?.length) return wantedMembers.changeSafely(change, stable);
    candidacy.drop(change.remove);
    this.context.host.logger.warn(
      `Dropping ${change.remove.join(', ')} without a vote. Before it is started again, move its folder aside: other volumes may still need their copies in it.`,
    );
    role.lease?.end(new BelayError('CLOSED', 'a peer was dropped'));
    wantedMembers.change(change);
    await stable();
  }

  enlist(address: string): void {
    if (this.role.circle?.leasedEpoch() && this.wantedMembers.enlist(address))
      this.context.host.logger.info(`Adding the standby at ${address} to the circle.`);
  }

  async verify(onProgress: (progress: Progress) => void): Promise<VerifyReport> {
    await this.until(() => this.hasLease);
    return verify(this.context.host.clock, this.cache!, this.role.circle!.quorum.senders, onProgress);
  }

  /** Call it once the role has stopped contending, or `finished` has resolved. */
  async close(): Promise<void> {
    const closed = new BelayError('CLOSED', 'the volume is closed');
    this.role.lease?.end(closed);
    this.waiters.fail(closed);
    this.voterClient.close();
    await this.finished;
    await this.cache?.end(closed);
    if (!this.role.ending) await this.hooks.standby?.reclaim(this.cache?.dirty);
  }

  roleChanged(): void {
    const { ending, state } = this.role;
    if (ending) {
      this.cache?.fail(ending.reason);
      this.waiters.fail(ending.reason);
    }
    // Its voters may be slow to answer, and the new role waits for the folder.
    if (state.is === 'sharing') this.voterClient.close();
    this.waiters.check();
  }

  diskFailed(error: unknown): void {
    if (this.role.ending) return;
    const reason = this.context.folder.log?.fail(error) ?? toError(error);
    this.role.apply({ is: 'end', why: { state: 'failed', reason } });
  }

  tick(tickMs: number): void {
    const { role, context, cache } = this;
    role.circle?.tick(tickMs);
    this.placer?.tick(context.settings.copies);
    this.enlistSelf();
    if (role.cache && !context.settings.readOnly) context.folder.log?.tick();
    cache?.tick(this.stall());
    this.waiters.check();
    this.waiters.expire();
  }

  private get hasLease(): boolean {
    return Boolean(this.role.circle?.leasedEpoch());
  }

  private get awaitsLag(): boolean {
    const { settings, folder } = this.context;
    const isPromised = this.role.lease?.record.lineage !== undefined;
    return settings.replication === 'async' && (!folder.allowsLag || isPromised);
  }

  private get isOver(): boolean {
    return !this.role.isContending && this.role.state.is !== 'replica';
  }

  private async run(): Promise<Error | undefined> {
    const { role, candidacy } = this;
    const { host, folder } = this.context;
    const { standby } = this.hooks;
    while (!this.isOver) {
      if (role.state.is === 'replica' && !(await this.campaignWhenDue(standby!))) break;
      let lease: Lease | undefined;
      let failure: unknown;
      try {
        if (this.probe.isHung) throw new NotYet(HUNG_DISK);
        lease = await candidacy.win(this.wantedMembers.members, role.cache !== undefined);
        if (standby) await standby.lend();
        if (role.isContending && !candidacy.isDropping) await this.serve(lease);
        else lease.end(new BelayError('CLOSED', 'the epoch is over'));
      } catch (error) {
        rethrowBug(error);
        failure = error;
        if (folder.log?.failure) this.diskFailed(folder.log.failure);
        const isFinal = this.isFinal(error, lease !== undefined);
        if (!isFinal) this.retry(messageOf(error), `Not serving yet: ${messageOf(error)}`);
        await lease?.resign();
        if (isFinal && role.isContending) return toError(error);
        if (role.isContending && !this.standsBy)
          await sleep(host.clock, RETRY_MS * (1 + host.random.fraction()));
      }
      candidacy.stayAbove(lease?.supersededBy ?? 0);
      if (standby && !role.cache && role.isContending) await this.standBy(standby, failure, lease);
    }
    return undefined;
  }

  /** After a failed try it is a replica again. With --share it goes on looking for the owner instead. */
  private get standsBy(): boolean {
    return this.hooks.standby !== undefined && !this.hooks.sharers && !this.role.cache;
  }

  /** A standby waits for whatever the operator does next, unless its own start is mistaken. */
  private isFinal(error: unknown, hadEpoch: boolean): boolean {
    if (this.standsBy) return !this.context.isReady && hasCode(error, ...MISTAKE_CODES);
    return hasCode(error, 'FENCED') ? !hadEpoch : hasCode(error, ...FINAL_CODES);
  }

  /** False if the role has moved on. */
  private async campaignWhenDue(standby: Standby): Promise<boolean> {
    const { role, candidacy } = this;
    await this.waiters
      .until(() => standby.isDue() || (candidacy.isDropping && standby.mayTryAgain))
      .catch(rethrowBug);
    if (role.state.is === 'replica') role.apply({ is: 'campaign' });
    return role.isContending;
  }

  private async standBy(standby: Standby, failure: unknown, lease: Lease | undefined): Promise<void> {
    const { role, cache } = this;
    this.cache = undefined;
    await cache?.end(new BelayError('CLOSED', 'the promotion has failed'));
    await standby.reclaim(cache?.dirty);
    standby.tryFailed(failure ?? lease?.endReason, this.foundRecord, lease !== undefined);
    if (role.isContending && this.standsBy) role.apply({ is: 'stand-by' });
  }

  /** An owner must be a member to become a standby, and for standbys to find it. A vote that nobody needs would harm. */
  private enlistSelf(): void {
    const { circle } = this.role;
    const { standby, fleet } = this.hooks;
    if (!standby || !circle?.isStable || circle.others.length < circle.members.length) return;
    if (fleet || circle.lease.record.standbys?.length) this.wantedMembers.enlist(standby.address);
  }

  private retry(waitingFor: string, warning: string): void {
    if (!this.role.isContending) return;
    if (warning !== this.lastWarning) this.context.host.logger.warn((this.lastWarning = warning));
    this.role.apply({ is: 'retry', waitingFor });
  }

  /** One epoch. It returns when the lease has ended. */
  private async serve(lease: Lease): Promise<void> {
    const { role, context, voterClient, wantedMembers } = this;
    const { host, folder, source } = context;
    const found = lease.record;
    role.apply({ is: 'won', lease });
    const cache = await this.promote(lease);
    if (!lease.endReason) {
      const added = role.cache ? [] : wantedMembers.addStored(lease.record);
      if (added.length > 0)
        host.logger.info(`Adding ${added.join(', ')} to the stored circle, as the settings ask.`);
      const since = this.promoted === 'continued' ? found.replicator!.since : lease.epoch;
      const circle = new Circle({
        host,
        voterClient,
        lease,
        cache,
        opening: {
          state: 'owned',
          final: undefined,
          replicator: { id: folder.data.id, host: host.name.slice(0, 256), since, epoch: lease.epoch },
          source: { ...this.sourceFields(), sizeBytes: cache.info.sizeBytes },
          heartbeatTimeoutMs: context.settings.heartbeatTimeoutMs,
        },
        isFailover: this.promoted === 'adopted',
        // None is promised if writes may be acknowledged that a successor would lack.
        lineage: () => (folder.allowsLag ? undefined : folder.lineage.startIn(lease.epoch)),
        members: () => wantedMembers.members,
        sharing: () => this.hooks.sharers?.sharing(lease.record),
        tunables: (): Tunables =>
          this.awaitsLag ? { ...context.settings, replication: 'sync' } : context.settings,
        changed: () => this.changed(),
      });
      role.apply({ is: 'confirm', circle });
      circle.step();
      await lease.ended();
    }
    const waitingFor = `winning a new epoch, because ${lease.endReason!.message}`;
    this.retry(waitingFor, `Holding I/O to ${source.uri}: ${waitingFor}.`);
  }

  private async promote(lease: Lease): Promise<Cache> {
    const { role, context, hooks } = this;
    const { discardDirty: mayDiscard, takeOver } = context.settings;
    const { host, folder, source } = context;
    const { record } = lease;
    const served = role.cache;
    if (!served) await this.cache?.end(new BelayError('CLOSED', 'the start is tried again'));
    if (record.source.uri === source.uri && !isSettled(record)) context.grow(record.source.sizeBytes);
    const { standby } = hooks;
    const isReplacement = !standby || takeOver || mayDiscard;
    const followsAtOnce = standby?.followsAtOnce === true;
    this.promoted = await promote({
      host,
      dialer: host.transport,
      lease,
      source,
      fenceCommand: hooks.fenceCommand,
      memory: this.takeoverMemory,
      owner: { folder, served, facts: context.probed.facts, mayDiscard, isReplacement, followsAtOnce },
      onStep: (step) => role.lease === lease && role.apply({ is: 'step', step }),
    });
    if (served) return served;
    if (role.lease === lease) role.apply({ is: 'step', step: 'opening the cache' });
    const log = folder.log!;
    log.listen(() => (log.failure ? this.diskFailed(log.failure) : this.cache?.changed()));
    const open = hooks.openCleanReader ?? openCleanReader;
    this.cache = await assembleCache(context, {
      record,
      mayDiscard,
      openCleanReader: (options) =>
        standby?.cache.take(options, record.state === 'owned', open) ?? open(options),
      changed: () => this.changed(),
    });
    return this.cache;
  }

  private async becomeReady(): Promise<void> {
    const { role, waiters } = this;
    const { host, folder, settings } = this.context;
    const isNewCache = folder.record === undefined;
    await waiters.until(() => role.cache !== undefined);
    const { link, log, clean } = role.cache!;
    // A standby whose claim was overtaken loses its epoch too, and goes on from there.
    const finalCodes = settings.standby ? FINAL_CODES : ['FENCED', ...FINAL_CODES];
    const isRefused = (): boolean => hasCode(link.failure, ...finalCodes);
    await waiters.until(() => link.session !== undefined || isRefused());
    if (isRefused()) throw link.failure!;
    // After a failover clients are waiting, and the lost owner would be waited for in vain.
    const isUrgent = settings.standby && this.promoted === 'adopted';
    await waiters.until(
      () => this.hasLease && (isUrgent || (role.circle!.isStable && !this.placer?.isAwaited)),
    );
    if (this.wantedMembers.isOneReplicaAlone) {
      host.logger.warn(
        'With one replica and no witness, I/O is held while that replica is unreachable. A --witness would avoid this.',
      );
    }
    if (isNewCache && !settings.readOnly && !this.context.isReady && this.promoted !== 'adopted') {
      // A new cache has no client that waits, and is slow until its segments exist.
      const untilMs = host.clock.nowMs() + MAX_PREALLOCATION_WAIT_MS;
      log.tick();
      await waiters.until(() => !log.pool.isPreallocating || host.clock.nowMs() >= untilMs);
    }
    // The process may have been paused on the way, and lost the volume.
    await waiters.until(() => this.hasLease);
    this.isReady = true;
    clean.warm();
  }

  private changed(): void {
    const { role, cache } = this;
    if (role.state.is === 'promoting' && role.circle?.isOpen) {
      if (!role.cache) cache!.log.clearSuspicion().catch(rethrowBug);
      this.lastWarning = '';
      role.apply({ is: 'open', cache: cache! });
    }
    this.waiters.check();
    this.hooks.sharers?.changed();
  }

  private isHandover({ replicator, epoch }: VolumeRecord): boolean {
    return replicator?.epoch === epoch && replicator.id !== this.context.folder.data.id;
  }

  /** Why I/O is held, if it is. */
  private stall(): string | undefined {
    const { state, circle } = this.role;
    if (state.is === 'candidate') return state.waitingFor;
    if (state.is === 'flushing') return "flushing the former owner's dirty data";
    if (state.is === 'promoting' && (!circle || state.lease.hasLease())) return state.step;
    return this.probe.isHung ? HUNG_DISK : circle && stallOf(circle);
  }

  /** Gives up once the circle has stalled for the I/O timeout. */
  until(isMet: () => boolean): Promise<void> {
    const { clock } = this.context.host;
    let workingMs = clock.nowMs();
    return this.waiters.until(isMet, () => {
      if (this.hasLease) workingMs = clock.nowMs();
      const isLate = clock.nowMs() - workingMs >= this.context.settings.ioTimeoutMs;
      return isLate ? new BelayError('TIMEOUT', this.stall() ?? 'there is no lease') : undefined;
    });
  }

  private sourceFields(): VolumeRecord['source'] {
    const { source, probed } = this.context;
    return { uri: source.uri, sizeBytes: probed.facts.sizeBytes, identity: probed.facts.identity };
  }
}
