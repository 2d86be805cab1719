import type { BlockDevice } from '../src/block-device.js';
import type { CircleChange, Tunables, VolumeSettings } from '../src/control/settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from '../src/control/status.js';
import { assert, BelayError, hasCode, rethrowBug, toError } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { CacheFolder } from './folder/cache-folder.js';
import { probeSource, VolumeContext } from './owner/context.js';
import { DiskProbe } from './owner/disk-probe.js';
import { Replicator, type ReplicatorHooks } from './replicator.js';
import { NEW_CANDIDATE, Role } from './role.js';
import { ShareContext, type ShareHooks } from './shared/context.js';
import { Lineage } from './shared/lineage.js';
import { sharerStatus } from './shared/report.js';
import { type HandoverReport, Sharing } from './sharing.js';

const TICK_MS = 100;

export interface VolumeHooks extends ReplicatorHooks {
  /** With --share. */
  readonly share?: ShareHooks;
}

/** One volume on a host that serves it. It runs whatever the role calls for: a replicator, or a link to the owner. */
export class Volume {
  /** Resolves once the volume is shared, or owned with its reachable replicas in sync. After a rejection, `destroy`. */
  readonly ready: Promise<void>;
  private readonly role = new Role(NEW_CANDIDATE, () => this.roleChanged());
  private readonly probe: DiskProbe;
  private readonly sharing: Sharing | undefined;
  private readonly timer: Timer;
  private readonly running: Promise<void>;
  /** Lasts while the role is contending. */
  private replicator: Replicator | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly context: VolumeContext,
    private readonly hooks: VolumeHooks,
    lineage?: Lineage,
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
    const refuse = (error: Error): void => this.refuse(error);
    const shared =
      hooks.share && new ShareContext(context, hooks.share, probe, (error) => this.end('failed', error));
    this.sharing =
      shared && new Sharing(shared, this.role, lineage!, { replicator: () => this.replicator, refuse });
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
      else if (voters.length === 0 && probed.facts.witness === undefined && !hooks.fleet) {
        throw new BelayError(
          'BAD_SETTING',
          'hosts that share a volume find its owner through its voters. Give them the same --replica or --witness.',
        );
      }
      const lineage = hooks.share && (await Lineage.open(host, folder, settings));
      return new Volume(new VolumeContext(host, source, folder, settings, probed), hooks, lineage);
    } catch (error) {
      await folder.close();
      throw error;
    }
  }

  get device(): BlockDevice {
    const device = this.sharing?.device ?? this.role.cache;
    assert(device, 'the device is used only after `ready`');
    return device;
  }

  /** The state that `status` shows, at little cost. */
  get state(): VolumeState {
    const { role, context, sharing, replicator } = this;
    return role.ending?.state ?? (context.isReady ? (sharing ?? replicator!).state : 'starting');
  }

  status(): VolumeStatus {
    const { role, sharing, replicator, state } = this;
    const { ending } = role;
    const own = replicator?.status() ?? sharerStatus(this.context, sharing!.uplink);
    const status = sharing?.status(own) ?? { ...own, lineage: role.cache && this.context.folder.lineage };
    const lastWord = state === 'stopped' ? undefined : ending?.reason.message;
    return { ...status, state, problem: ending ? lastWord : status.problem };
  }

  /** Resolves once all that is dirty now, on any host, is clean. */
  drain(): Promise<void> {
    return (this.sharing?.device ?? this.replicator!).drain();
  }

  /** A sharer keeps the settings for when it owns the volume. */
  set(changes: Partial<Tunables>): void {
    this.context.set(changes);
    this.sharing?.settingsChanged();
    this.replicator?.settingsChanged();
  }

  async changeCircle(change: CircleChange): Promise<void> {
    await this.ownReplicator().changeCircle(change);
  }

  async verify(onProgress: (progress: Progress) => void = () => {}): Promise<VerifyReport> {
    return this.ownReplicator().verify(onProgress);
  }

  /** Makes the sharer with that address or host name the owner, and this host its sharer. */
  async handOver(to: string, onProgress: (progress: Progress) => void = () => {}): Promise<HandoverReport> {
    if (this.sharing) return this.sharing.handOver(to, onProgress);
    const { name } = this.context.settings;
    throw new BelayError(
      'BAD_SETTING',
      `${name} is not shared. Serve it with --share, here and on the new owner.`,
    );
  }

  /** An owner drains and releases, and a sharer leaves. No new request may come. If it rejects, dirty data stays. */
  async stop(): Promise<void> {
    const { role, sharing, context } = this;
    try {
      if (role.ending && role.ending.state !== 'stopped') throw role.ending.reason;
      if (role.ending) return;
      if (sharing && context.isReady) await sharing.leave();
      else if (!sharing && role.cache) await this.replicator!.release();
    } finally {
      await this.destroy();
    }
  }

  /** Closes without draining. The replicas take over unless it is started again in time. */
  destroy(): Promise<void> {
    return (this.closing ??= this.close());
  }

  private ownReplicator(): Replicator {
    if (!this.replicator) throw this.sharing!.notTheOwner();
    return this.replicator;
  }

  private async run(): Promise<void> {
    const { role, sharing } = this;
    try {
      if (sharing) await sharing.restore();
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
    const { context, role, sharing, probe } = this;
    probe.postpone();
    const hooks = { ...this.hooks, ...sharing?.ownerHooks() };
    const replicator = (this.replicator = new Replicator(context, role, probe, hooks));
    replicator.ready.catch((error: unknown) => {
      rethrowBug(error);
      if (!hasCode(error, 'CLOSED')) this.refuse(toError(error));
    });
    if (!sharing) replicator.ready.then(() => context.becomeReady(), rethrowBug);
    const refusal = await replicator.finished;
    if (refusal && !sharing?.mayTryAgain(refusal)) this.refuse(refusal);
    await context.waiters.until(() => role.state.is !== 'handing-over');
    await replicator.close();
    this.replicator = undefined;
    if (role.isContending) role.apply({ is: 'step-down' });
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
    this.context.waiters.check();
    this.context.waiters.expire();
  }

  private async close(): Promise<void> {
    this.end('stopped', new BelayError('CLOSED', 'the volume is closed'));
    this.timer.cancel();
    await this.replicator?.close();
    await this.running;
    await this.sharing?.close();
    this.probe.close();
    await this.context.folder.close();
  }
}
