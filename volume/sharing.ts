import { isSettled, type VolumeRecord } from '../heartbeat/volume-record.js';
import { DONE } from '../src/block-device.js';
import type { Cache } from '../src/cache/cache.js';
import type { Progress, VolumeState, VolumeStatus } from '../src/control/status.js';
import { BelayError, messageOf, rethrowBug, toError } from '../src/errors.js';
import { sleep } from '../src/host/clock.js';
import { decideHandover, passToStandby, releaseVolume } from './departure.js';
import type { VolumeContext } from './owner/context.js';
import { HUNG_DISK } from './owner/disk-probe.js';
import { longestSubleaseMs } from './promotion/subleases.js';
import type { Replicator, ReplicatorHooks } from './replicator.js';
import type { Role } from './role.js';
import type { ShareContext } from './shared/context.js';
import { type OwnerHint, Discovery } from './shared/discovery.js';
import { Handover } from './shared/handover.js';
import { LocalRoute } from './shared/local-route.js';
import { LockServer } from './shared/lock-server.js';
import type { Route } from './shared/route.js';
import { Router } from './shared/router.js';
import { SharedDevice } from './shared/shared-device.js';
import type { Uplink } from './shared/uplink.js';

/** A handover is decided within this many heartbeat timeouts of its seal. */
const TRANSFER_TIMEOUTS = 4;

export interface HandoverReport {
  /** The new owner's address. */
  readonly owner: string;
  readonly movedBytes: number;
  /** How long this host's clients waited. */
  readonly pausedMs: number;
  /** This host is a standby now, and has no clients. */
  readonly standby?: boolean;
}

interface SharingParts {
  /** There while the role is contending. */
  replicator(): Replicator | undefined;
  /** Ends the volume on this host. */
  refuse(error: Error): void;
}

/** What --share adds to each role. Clients notice only a pause when the role changes. */
export class Sharing {
  readonly device: SharedDevice;
  /** Set once this host's own campaign has let go of the folder. */
  uplink: Uplink | undefined;
  isLeaving = false;
  private readonly volume: VolumeContext;
  private readonly router: Router;
  private discovery: Discovery | undefined;
  /** Where the next search looks first. */
  private hint: OwnerHint | undefined;
  private lockServer: LockServer | undefined;
  private route: LocalRoute | undefined;
  private handingOver: Promise<unknown> | undefined;
  private handovers = 0;
  private joinedVolumeId: string | undefined;
  private servedVolumeId: string | undefined;
  private failedJoins = 0;

  constructor(
    readonly context: ShareContext,
    private readonly role: Role,
    private readonly parts: SharingParts,
  ) {
    const { host, probed, settings } = (this.volume = context.volume);
    this.device = new SharedDevice(
      { ...probed.info, readOnly: settings.readOnly },
      host.clock,
      context.deadline,
      context.outbox,
    );
    this.router = new Router(context, () => ({ lockServer: this.lockServer, uplink: this.uplink }));
    context.hooks.service.add(settings.name, this.router);
  }

  get state(): VolumeState {
    const { route, uplink } = this;
    const isOpen = route !== undefined || (uplink?.hasResynced === true && uplink.hasLease);
    const below = this.parts.replicator()?.state ?? uplink?.terms.status.state ?? 'holding';
    return isOpen && below !== 'starting' ? below : 'holding';
  }

  status(below: VolumeStatus): VolumeStatus {
    const { lockServer, context } = this;
    return {
      ...below,
      problem: this.stall() ?? below.problem,
      lineage: this.servedVolumeId && this.volume.folder.lineage.idIn(this.servedVolumeId),
      counters: { ...below.counters, ...this.device.counts },
      sharing: {
        role: lockServer ? 'owner' : 'sharer',
        owner: this.ownerAddress,
        retainedBytes: context.outbox.retainedBytes,
        sharers: lockServer?.sharers() ?? [],
      },
    };
  }

  /** Resolves once this host has joined an owner, or should campaign. The search goes on during the campaign. */
  discover(): Promise<void> {
    const { role, parts } = this;
    const discovery = (this.discovery ??= new Discovery(this.context, this.hint, {
      campaign: () => parts.replicator(),
      joined: (uplink) => role.apply({ is: 'join', uplink }),
      giveUp: (error) => parts.refuse(error),
    }));
    this.hint = undefined;
    return this.volume.waiters.until(() => role.state.is === 'sharing' || discovery.mayCampaign);
  }

  /** After a campaign was refused for good. A host that has not owned the volume goes on looking for its owner. */
  mayTryAgain(refusal: Error): boolean {
    this.discovery?.campaignRefused(refusal);
    return this.lockServer === undefined;
  }

  /** Serves through the owner, until that connection or its lease ends. */
  async forward(uplink: Uplink): Promise<void> {
    const { host, waiters } = this.volume;
    this.uplink = uplink;
    this.joinedVolumeId = uplink.volumeId;
    this.context.outbox.enter(uplink.welcome);
    try {
      await uplink.resync();
      this.failedJoins = 0;
      host.logger.info(`Sharing the volume with its owner at ${uplink.address}.`);
      this.serve(uplink, uplink.volumeId);
      this.volume.becomeReady();
      await waiters.until(() => uplink.isClosed);
    } catch (error) {
      rethrowBug(error);
      const isOwnFailure = !uplink.isClosed || uplink.hasHung;
      uplink.giveUp(toError(error));
      // Each try renews its session, so a host that keeps failing must let that lapse, or the others wait for ever.
      if (isOwnFailure)
        await sleep(host.clock, uplink.welcome.timeoutMs * (this.failedJoins++ < 2 ? 1 / 2 : 2));
    }
    if (!this.role.ending && !this.isLeaving)
      host.logger[uplink.nextAddress ? 'info' : 'warn'](`Holding I/O: ${messageOf(uplink.endReason)}.`);
    this.keepCircle(uplink.terms.status);
    await Promise.all([uplink.clean?.close(), this.router.leaveFolder()]);
    this.uplink = undefined;
    await waiters.until(() => !this.context.probe.isHung);
    this.hint = { address: uplink.nextAddress ?? uplink.address, volumeId: uplink.volumeId };
    this.role.apply({ is: 'step-down' });
  }

  /** For one replicator. */
  ownerHooks(): ReplicatorHooks {
    const { context, volume } = this;
    const leasedEpoch = (): number => this.lockServer?.leasedEpoch ?? 0;
    return {
      openCleanReader: (options) =>
        context.openReadCache(
          { ...options, hotList: this.router.takeHotList() },
          { volumeId: volume.folder.log!.volumeId, leasedEpoch },
        ),
      sharers: {
        volumeId: this.joinedVolumeId,
        sharing: (found) => this.lockServer?.sharing ?? this.firstSharing(found),
        changed: () => this.replicatorChanged(),
      },
    };
  }

  async handOver(to: string, onProgress: (progress: Progress) => void): Promise<HandoverReport> {
    const { lockServer, route, role } = this;
    const { host, waiters, isReady } = this.volume;
    if (role.ending) throw role.ending.reason;
    if (!lockServer || !route || !isReady) throw this.notTheOwner();
    if (this.handingOver || this.isLeaving)
      throw new BelayError('LOCKED', 'the volume is being handed over or stopped already.');
    const transferee = lockServer.sharerNamed(to);
    const attempt = ++this.handovers;
    const handover = new Handover({ host, lockServer, route, transferee, attempt, onProgress });
    const handing = handover.prepare().then(() => this.stepDown(handover, lockServer, route));
    this.handingOver = Promise.allSettled([handing]).then(() => (this.handingOver = undefined));
    await handing;
    const startMs = host.clock.nowMs();
    await waiters.until(
      () => this.uplink?.hasResynced === true || this.route !== undefined,
      () => this.context.deadline.overdue(startMs, false),
    );
    const owner = this.ownerAddress!;
    if (owner !== handover.transfereeAddress)
      throw new BelayError(
        'UNREACHABLE',
        `the handover was interrupted, and ${owner} owns the volume. Nothing is lost.`,
      );
    host.logger.info(`Handed the volume over to ${owner}.`);
    return {
      owner,
      movedBytes: handover.totalBytes,
      pausedMs: Math.round(host.clock.nowMs() - handover.pausedSinceMs),
    };
  }

  notTheOwner(): Error {
    const owner = this.uplink
      ? `the host at ${this.uplink.address} does. Run this there`
      : (this.stall() ?? 'it is starting');
    return new BelayError('OWNED', `this host does not own the volume: ${owner}.`);
  }

  /** A sharer makes its writes durable, and leaves. The owner drains and releases, and a sharer follows it. */
  async leave(): Promise<void> {
    const { host, settings, folder, waiters } = this.volume;
    await Promise.all([this.handingOver, this.router.leaveFolder()]);
    // A transferee that left now would take the dirty data with it.
    const deadlineMs = host.clock.nowMs() + TRANSFER_TIMEOUTS * settings.heartbeatTimeoutMs;
    await waiters.until(() => !this.router.isAboutToOwn() || host.clock.nowMs() > deadlineMs);
    await waiters.until(() => this.device.inFlight === 0 && !this.handingOver);
    // A log that is dirty may be the volume's: the search must end first.
    while (
      !this.context.outbox.isDone ||
      (folder.isDirty && !folder.isCopy && !this.lockServer && !this.uplink)
    )
      await this.device.commit(false);
    this.isLeaving = true;
    await (this.lockServer ? this.release(this.lockServer) : this.uplink?.leave());
    await folder.lineage.close();
  }

  settingsChanged(): void {
    if (this.volume.settings.replication === 'async') this.volume.folder.lineage.expose();
  }

  roleChanged(): void {
    const { ending, state } = this.role;
    if (ending || state.is === 'sharing') this.endDiscovery();
    if (!ending) return this.lockServer?.waiters.check();
    this.device.fail(ending.reason);
    this.context.outbox.close(ending.reason);
    this.route?.close();
    this.lockServer?.close();
  }

  tick(): void {
    const { probe, deadline, outbox } = this.context;
    if (probe.isHung) this.uplink?.giveUpAsHung();
    this.discovery?.tick();
    this.lockServer?.tick();
    this.followVolume();
    deadline.observe(this.stall(), undefined);
    this.device.tick();
    outbox.tick((startMs) => deadline.overdue(startMs, false));
  }

  async close(): Promise<void> {
    this.context.hooks.service.remove(this.volume.settings.name);
    await Promise.all([this.router.leaveFolder(), this.handingOver]);
  }

  private get ownerAddress(): string | undefined {
    return this.lockServer ? this.context.hooks.service.address : this.uplink?.address;
  }

  private endDiscovery(): void {
    this.discovery?.end();
    this.discovery = undefined;
  }

  /** Sessions pass from owner to owner, for they may have leases, locks and writes. */
  private firstSharing(found: VolumeRecord): NonNullable<VolumeRecord['sharing']> {
    const { epoch, sharing } = found;
    const subleaseMs = longestSubleaseMs(found);
    return {
      address: this.context.hooks.service.address,
      since: sharing && !isSettled(found) ? sharing.since : epoch,
      sessions: sharing?.sessions ?? [],
      formerTimeoutMs: subleaseMs > this.volume.settings.heartbeatTimeoutMs ? subleaseMs : undefined,
    };
  }

  private replicatorChanged(): void {
    const { cache, circle } = this.role;
    if (this.lockServer) this.lockServer.waiters.check();
    // The process may have been paused on the way, and lost the volume.
    else if (cache && circle?.leasedEpoch())
      this.own(cache).catch((error: unknown) => {
        rethrowBug(error);
        if (this.role.cache === cache && this.role.isContending && !this.isLeaving)
          this.parts.refuse(toError(error));
      });
  }

  private async own(cache: Cache): Promise<void> {
    const { role, volume } = this;
    const replicator = this.parts.replicator()!;
    const lockServer = (this.lockServer = new LockServer(this.context, {
      cache,
      circle: () => (role.cache === cache ? role.circle : undefined),
      hasEnded: () => role.cache !== cache || role.ending !== undefined,
      status: () => replicator.status(),
    }));
    this.endDiscovery();
    volume.host.logger.info('This host owns the volume.');
    volume.waiters.check();
    // The circle is in the middle of a step.
    await DONE;
    this.serve((this.route = await LocalRoute.open(this.context, lockServer)), lockServer.volumeId);
    await replicator.ready;
    volume.becomeReady();
  }

  /** From here on the record decides who owns the volume, and this host's cache serves no more. */
  private async stepDown(handover: Handover, lockServer: LockServer, route: LocalRoute): Promise<void> {
    const { host, folder } = this.volume;
    const replicator = this.parts.replicator()!;
    const session = host.random.id();
    const record = await decideHandover(replicator, () => {
      this.context.outbox.useSession(session);
      return handover.record(session, (...passing) => passToStandby(replicator, ...passing));
    });
    const address = record?.sharing!.address;
    route.close();
    void lockServer.dismiss(address);
    await replicator.close();
    // The transferee has it all now. A log that stayed dirty would be set aside at the next start.
    if (record && !record.handedTo)
      await Promise.all([folder.remember(record), folder.log!.advanceMark(folder.log!.tail, [])]).catch(
        rethrowBug,
      );
    this.keepCircle(replicator.status());
    this.lockServer = this.route = undefined;
    this.hint = address === undefined ? undefined : { address, volumeId: lockServer.volumeId };
    this.role.apply({ is: 'step-down' });
  }

  /** Drains while the sharers still run. One of them then becomes the owner. */
  private async release(lockServer: LockServer): Promise<void> {
    // They wait for the last drain, so they must not fill the log again before it.
    while (lockServer.sessions.size > 0 && lockServer.cache.throttleWriters()) await lockServer.drain();
    await lockServer.drain();
    const lease = lockServer.circle?.lease;
    this.route?.close();
    await releaseVolume(this.parts.replicator()!, (await lockServer.dismiss()) ? lease : undefined);
  }

  private serve(route: Route, volumeId: string): void {
    this.servedVolumeId = volumeId;
    this.followVolume();
    this.context.deadline.observe(undefined, undefined);
    this.device.use(route);
    this.volume.waiters.check();
  }

  /** The circle may have changed since the flags were written. */
  private keepCircle({ replicas, witnesses }: Pick<VolumeStatus, 'replicas' | 'witnesses'>): void {
    if (replicas.length + witnesses.length === 0) return;
    this.volume.set({
      replicas: replicas.map(({ address }) => address),
      witnesses: witnesses.map(({ address }) => address),
    });
  }

  /** Follows the volume's size, and notes when writes are acknowledged that no replica has. */
  followVolume(): void {
    const { lockServer, uplink } = this;
    const info =
      lockServer?.cache.info ?? (uplink && { ...uplink.terms.status, canPunch: uplink.terms.canPunch });
    if (info) this.device.follow(info);
    this.volume.grow(this.device.info.sizeBytes);
    const { replication, writesUnprotected } = uplink?.terms.status ?? {};
    const ownsAlone = lockServer?.circle?.gate() === 'open' && !lockServer.isMirroring;
    if (ownsAlone || replication === 'async' || writesUnprotected) this.volume.folder.lineage.expose();
  }

  /** Why requests wait, if it is for more than work that is going on. */
  private stall(): string | undefined {
    const { discovery, uplink, lockServer } = this;
    if (this.context.probe.isHung) return HUNG_DISK;
    if (discovery) return discovery.problem;
    if (uplink?.hasResynced && uplink.hasLease) return uplink.terms.status.problem;
    if (!lockServer || !this.route) return uplink?.terms.status.problem ?? 'waiting for the owner';
    return lockServer.leasedEpoch !== 0 && lockServer.circle!.gate() !== 'paused'
      ? undefined
      : this.parts.replicator()?.problem;
  }
}
