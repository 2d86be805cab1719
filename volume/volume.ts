import { type BlockDevice, DONE } from '../src/block-device.js';
import type { Snapshot } from '../src/cache/snapshot.js';
import type { CircleChange, Tunables, VolumeSettings } from '../src/control/settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from '../src/control/status.js';
import { assert, BelayError, hasCode, refuse, rethrowBug, toError } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import { openCleanReader } from '../src/read-cache/open.js';
import type { SourceConnector } from '../src/source/connector.js';
import { releaseVolume, stopForRestart } from './departure.js';
import { CacheFolder } from './folder/cache-folder.js';
import { probeSource, VolumeContext } from './owner/context.js';
import { DiskProbe } from './owner/disk-probe.js';
import { idleStatus } from './owner/report.js';
import { Replicator, type ReplicatorHooks } from './replicator.js';
import { NEW_CANDIDATE, Role } from './role.js';
import { ShareContext, type ShareHooks } from './shared/context.js';
import { type HandoverReport, Sharing } from './sharing.js';
import { handOverToStandby } from './standby-handover.js';
import { standbyStatus } from './standby/report.js';
import { Standby, type StandbyHooks } from './standby/standby.js';

const TICK_MS = 100;

export interface VolumeHooks extends Omit<ReplicatorHooks, 'standby'> {
  /** With --share. */
  readonly share?: ShareHooks;
  /** With --standby. */
  readonly standby?: StandbyHooks;
  /** `isOwner` has changed. A host that has lost the volume says so before it fails any request. */
  readonly ownershipChanged?: () => void;
}

/** One volume on a host that serves it. It runs whatever the role calls for: a replicator, or a link to the owner. */
export class Volume {
  /** Resolves once the volume is shared, stood by for, or owned with its reachable replicas in sync. After a rejection, `destroy`. */
  readonly ready: Promise<void>;
  /** The folder's last process owned the volume. */
  readonly wasOwner: boolean;
  private readonly role = new Role(NEW_CANDIDATE, () => this.roleChanged());
  private readonly probe: DiskProbe;
  private readonly sharing: Sharing | undefined;
  private readonly standby: Standby | undefined;
  private readonly timer: Timer;
  private readonly running: Promise<void>;
  /** Lasts while the role is contending. */
  private replicator: Replicator | undefined;
  /** It has been ready as the owner, and has not lost the volume since. */
  private owns = false;
  private handingOver: Promise<HandoverReport> | undefined;
  private isStopping = false;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly context: VolumeContext,
    private readonly hooks: VolumeHooks,
  ) {
    const { host, folder, settings, waiters } = context;
    // A sharer can do without a disk that fails outright, as its read cache and its journal can.
    const failed = (error: unknown): void =>
      this.replicator ? this.replicator.diskFailed(error) : rethrowBug(error);
    const probe = (this.probe = new DiskProbe(
      folder.data.folder,
      host.clock,
      settings.heartbeatTimeoutMs,
      failed,
    ));
    const shared =
      hooks.share && new ShareContext(context, hooks.share, probe, (error) => this.end('failed', error));
    this.sharing =
      shared &&
      new Sharing(shared, this.role, {
        replicator: () => this.replicator,
        refuse: (error) => this.refuse(error),
      });
    this.wasOwner = folder.hasServed;
    this.standby =
      hooks.standby &&
      new Standby(context, {
        ...hooks.standby,
        hasFenceCommand: hooks.fenceCommand !== undefined,
        openCleanReader: shared ? undefined : (hooks.openCleanReader ?? openCleanReader),
        enlist: (address) => this.replicator?.enlist(address),
      });
    this.timer = every(host.clock, TICK_MS, () => this.tick());
    this.ready = waiters.until(() => context.isReady);
    this.running = this.run();
  }

  /** Locks and recovers the cache folder, then starts to win or join the volume in the background. */
  static async open(
    host: Host,
    source: SourceConnector,
    settings: VolumeSettings,
    hooks: VolumeHooks = {},
  ): Promise<Volume> {
    const folder = await CacheFolder.open(host, settings);
    try {
      const probed = await probeSource(source, settings, folder);
      await folder.admit(source.uri, probed.facts);
      const voters = [...settings.replicas, ...settings.witnesses, ...(folder.record?.members ?? [])];
      if (!hooks.share) folder.forgetOutbox('Serve it with --share once more');
      if (
        (hooks.share || hooks.standby) &&
        voters.length === 0 &&
        probed.facts.witness === undefined &&
        !hooks.fleet
      ) {
        refuse(
          'the hosts of a volume find its owner through its voters. Give them the same --replica or --witness.',
        );
      }
      if (hooks.share) await folder.lineage.share(host, settings);
      return new Volume(new VolumeContext(host, source, folder, settings, probed), hooks);
    } catch (error) {
      await folder.close();
      throw error;
    }
  }

  get isOwner(): boolean {
    return this.owns;
  }

  /** A copy of another host's log does not count. */
  get hasOwnDirtyData(): boolean {
    return this.context.folder.isDirty && !this.context.folder.isCopy;
  }

  /** Without --share, it lasts only while this host is the owner. */
  get device(): BlockDevice {
    const device = this.sharing?.device ?? this.role.cache;
    assert(device, 'the device is used only after `ready`');
    return device;
  }

  /** The state that `status` shows, at little cost. */
  get state(): VolumeState {
    const { role, context, sharing, replicator } = this;
    if (role.ending || !context.isReady) return role.ending?.state ?? 'starting';
    const isStandby = this.standby !== undefined && !this.owns;
    if (!sharing) return isStandby || !replicator ? 'standby' : replicator.state;
    return isStandby && sharing.state !== 'holding' ? 'standby' : sharing.state;
  }

  status(): VolumeStatus {
    const { role, sharing, replicator, state } = this;
    const { ending } = role;
    const below = replicator?.status() ?? this.sharerStatus();
    const own = this.standby && !role.cache ? standbyStatus(below, this.standby, !sharing) : below;
    const { lineage, record } = this.context.folder;
    const status = sharing?.status(own) ?? {
      ...own,
      lineage: role.cache && record && lineage.idIn(record.volumeId),
    };
    const lastWord = state === 'stopped' ? undefined : ending?.reason.message;
    return { ...status, state, problem: ending ? lastWord : status.problem };
  }

  /** Resolves once all that is dirty now, on any host, is clean. */
  async drain(): Promise<void> {
    return (this.sharing?.device ?? this.owningReplicator()).drain();
  }

  /** Follows a source that has become larger. */
  async grow(): Promise<void> {
    await this.owningReplicator().grow();
    this.sharing?.followVolume();
  }

  /** Cuts now. Close it, so that write-back goes on. */
  snapshot(): Snapshot {
    if (this.sharing)
      refuse("With --share, sharers may hold writes that the owner's log lacks, so it has no instant.");
    if (!this.owns) throw this.notTheOwner();
    return this.role.cache!.takeSnapshot();
  }

  /** A sharer keeps the settings for when it owns the volume. */
  set(changes: Partial<Tunables>): void {
    this.context.set(changes);
    this.sharing?.settingsChanged();
    this.replicator?.settingsChanged();
  }

  async changeCircle(change: CircleChange): Promise<void> {
    await (change.force ? this.ownReplicator() : this.owningReplicator()).changeCircle(change);
  }

  async verify(onProgress: (progress: Progress) => void = () => {}): Promise<VerifyReport> {
    return this.owningReplicator().verify(onProgress);
  }

  /**
   * Makes the sharer or standby with that address or host name the owner, and this host its sharer or standby.
   * Without --share, `dismissClients` is called once the switch is about to happen.
   */
  async handOver(
    to: string | undefined,
    onProgress: (progress: Progress) => void = () => {},
    dismissClients: () => Promise<void> = () => DONE,
  ): Promise<HandoverReport> {
    const { sharing, standby, context } = this;
    if (sharing) return sharing.handOver(to ?? refuse('Name the new owner, with --to.'), onProgress);
    if (!standby)
      refuse(
        `${context.settings.name} is not shared. Serve it with --standby or --share, here and on the new owner.`,
      );
    const replicator = this.owningReplicator();
    if (this.isStopping) throw new BelayError('LOCKED', 'the volume is being stopped.');
    if (this.handingOver) throw new BelayError('LOCKED', 'the volume is being handed over already.');
    const handing = handOverToStandby(replicator, to, dismissClients);
    return (this.handingOver = handing.finally(() => (this.handingOver = undefined)));
  }

  /** An owner drains and releases, and any other host leaves. No new request may come. If it rejects, dirty data stays. */
  async stop({ forRestart = false } = {}): Promise<void> {
    const { role, sharing, standby, context } = this;
    this.isStopping = true;
    try {
      if (this.handingOver) await this.handingOver.catch(rethrowBug);
      if (role.ending && role.ending.state !== 'stopped') throw role.ending.reason;
      if (role.ending) return;
      if (sharing && context.isReady) await sharing.leave();
      else if (!sharing && role.cache && role.isContending)
        await (forRestart ? stopForRestart : releaseVolume)(this.replicator!);
      if (!role.ending) await standby?.leave();
    } finally {
      await this.destroy();
    }
  }

  /** Closes without draining. The replicas take over unless it is started again in time. */
  destroy(): Promise<void> {
    return (this.closing ??= this.close());
  }

  /** Without a replicator it shows the owner's last word on the volume, and its own cache. */
  private sharerStatus(): VolumeStatus {
    const { settings, source, probed, folder } = this.context;
    const uplink = this.sharing?.uplink;
    const idle = idleStatus(settings, source.uri);
    return {
      ...idle,
      epoch: uplink?.welcome.epoch ?? 0,
      sizeBytes: probed.info.sizeBytes,
      logCapacityBytes: folder.logBytes,
      ...uplink?.terms.status,
      readCache: uplink?.clean?.stats() ?? idle.readCache,
    };
  }

  private ownReplicator(): Replicator {
    if (!this.replicator) throw this.notTheOwner();
    return this.replicator;
  }

  private owningReplicator(): Replicator {
    if (this.standby && !this.sharing && !this.owns) throw this.notTheOwner();
    return this.ownReplicator();
  }

  private notTheOwner(): Error {
    const owner = this.standby?.record?.replicator?.host ?? 'the owner';
    return (
      this.sharing?.notTheOwner() ?? new BelayError('OWNED', `this host is a standby. Run this on ${owner}.`)
    );
  }

  private setOwner(owns: boolean): void {
    if (owns === this.owns) return;
    this.owns = owns;
    this.hooks.ownershipChanged?.();
  }

  private async run(): Promise<void> {
    const { role, sharing } = this;
    try {
      if (this.standby) await this.standby.open();
      if (sharing) await sharing.context.outbox.restore();
      while (!role.ending && !sharing?.isLeaving) {
        if (sharing && role.state.is === 'candidate') await sharing.discover();
        if (role.state.is === 'sharing') await sharing!.forward(role.state.uplink);
        else if (!role.ending) await this.contend();
      }
    } catch (error) {
      rethrowBug(error);
      this.refuse(toError(error));
    }
  }

  /** Runs a replicator until the volume ends, or until another host owns it. */
  private async contend(): Promise<void> {
    const { context, role, sharing, standby, probe } = this;
    probe.postpone();
    if (standby && !sharing) role.apply({ is: 'stand-by' });
    const hooks = { ...this.hooks, standby, ...sharing?.ownerHooks() };
    const replicator = (this.replicator = new Replicator(context, role, probe, hooks));
    replicator.ready.catch((error: unknown) => {
      rethrowBug(error);
      if (!hasCode(error, 'CLOSED')) this.refuse(toError(error));
    });
    replicator.ready.then(() => {
      if (this.replicator !== replicator || !role.isContending) return;
      if (!sharing) context.becomeReady();
      this.setOwner(true);
    }, rethrowBug);
    const refusal = await replicator.finished;
    const isReplaced = standby && !sharing && role.cache !== undefined && hasCode(refusal, 'FENCED');
    if (isReplaced) this.standDown(refusal!);
    else if (refusal && !sharing?.mayTryAgain(refusal)) this.refuse(refusal);
    await context.waiters.until(() => role.state.is !== 'handing-over');
    await replicator.close();
    this.replicator = undefined;
    if (role.isContending) role.apply({ is: 'step-down' });
  }

  /** Another host has owned the volume since this one did. */
  private standDown(reason: Error): void {
    const { host } = this.context;
    host.logger.warn(`This host is a standby now: ${reason.message.replace(' Stop this one.', '')}`);
    this.setOwner(false);
  }

  private refuse(error: Error): void {
    const isFenced = this.role.cache !== undefined || hasCode(error, 'FENCED');
    this.end(!this.context.isReady ? 'stopped' : isFenced ? 'fenced' : 'failed', error);
  }

  private end(state: VolumeState, reason: Error): void {
    this.role.apply({ is: 'end', why: { state, reason } });
  }

  private roleChanged(): void {
    const { host, settings, waiters } = this.context;
    const { ending } = this.role;
    if (ending && ending.state !== 'stopped')
      host.logger.error(`The volume ${settings.name} has stopped serving: ${ending.reason.message}`);
    if (!this.role.cache || !this.role.isContending) this.setOwner(false);
    this.replicator?.roleChanged();
    this.sharing?.roleChanged();
    if (ending) waiters.fail(ending.reason);
    else waiters.check();
  }

  private tick(): void {
    if (this.role.ending) return;
    this.probe.tick();
    this.replicator?.tick(TICK_MS);
    this.sharing?.tick();
    this.standby?.tick();
    if (!this.sharing && !this.context.isReady && this.standby?.isInSync) this.context.becomeReady();
    this.context.waiters.check();
    this.context.waiters.expire();
  }

  private async close(): Promise<void> {
    this.end('stopped', new BelayError('CLOSED', 'the volume is closed'));
    this.timer.cancel();
    await this.replicator?.close();
    await this.running;
    await this.sharing?.close();
    await this.standby?.close();
    this.probe.close();
    await this.context.folder.close();
  }
}
