// A host is in one of three states, and its clients notice only a pause between them.
//
//   search   it has no owner: it knocks at the one that the record names, and stands for the volume itself
//   share    it is joined to the owner, until that connection or its lease ends
//   own      its replicator serves the volume, until it stops, is fenced, or hands over
import { lookAtSource } from '../../replica/owner/assembly.js';
import { CacheFolder } from '../../replica/owner/cache-folder.js';
import { DiskProbe, HUNG_DISK } from '../../replica/owner/disk-probe.js';
import { type Ending, problemAfter } from '../../replica/owner/report.js';
import type { Replicator } from '../../replica/replicator.js';
import type { CircleChange, Tunables, VolumeSettings } from '../../replica/settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from '../../replica/status.js';
import { every, sleep, type Timer } from '../../src/clock.js';
import { Patience } from '../../src/dirty/patience.js';
import { BelayError, hasCode, messageOf, rethrowBug, toError } from '../../src/errors.js';
import type { Host } from '../../src/host.js';
import type { SourceConnector } from '../../src/source/connector.js';
import { Waiters } from '../../src/waiters.js';
import type { ShareContext, SharedVolumeHooks } from './context.js';
import { Journal } from './journal.js';
import { Lineage } from './lineage.js';
import { Outbox } from './outbox.js';
import { Reception } from './reception.js';
import type { Reign } from './reign.js';
import { sharerStatus } from './report.js';
import type { Route } from './route.js';
import { type Lead, Search } from './search.js';
import { SharedDevice } from './shared-device.js';
import type { Uplink } from './uplink.js';

const TICK_MS = 100;
/** A handover is decided within this many heartbeat timeouts of its seal. */
const HEIR_TIMEOUTS = 4;

export interface HandoverReport {
  /** The new owner's address. */
  readonly owner: string;
  readonly movedBytes: number;
  /** How long this host's clients waited. */
  readonly pausedMs: number;
}

/** A volume that several hosts serve at once. It stands in for a `Replicator`. */
export class SharedVolume {
  /** Resolves once this host owns or shares the volume. After a rejection, `destroy`. */
  readonly ready: Promise<void>;
  readonly device: SharedDevice;
  private readonly context: ShareContext;
  private readonly reception: Reception;
  private readonly waiters = new Waiters();
  private readonly timer: Timer;
  private readonly running: Promise<void>;
  private search: Search | undefined;
  private uplink: Uplink | undefined;
  private owning: Reign | undefined;
  private handingOver: Promise<unknown> | undefined;
  private servedVolumeId: string | undefined;
  private failedJoins = 0;
  private isLeaving = false;
  private end: Ending | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    given: Omit<ShareContext, 'outbox' | 'patience' | 'probe' | 'isReady' | 'changed'>,
    private readonly lineage: Lineage,
  ) {
    const { host, folder, look, settings, hooks } = given;
    const journal = new Journal(folder.data.folder, host.disk.bootId);
    const patience = new Patience(host.clock, () => this.context.settings.ioTimeoutMs);
    const outbox = new Outbox(host, journal, (error) => this.finish('failed', error));
    // A disk that fails outright holds nobody up: the read cache and the journal each do without it.
    const probe = new DiskProbe(folder.data.folder, host.clock, settings.heartbeatTimeoutMs, rethrowBug);
    this.context = { ...given, outbox, patience, probe, isReady: false, changed: () => this.waiters.check() };
    this.device = new SharedDevice(
      { ...look.info, readOnly: settings.readOnly },
      host.clock,
      patience,
      outbox,
    );
    this.reception = new Reception(this.context, this.waiters, () => ({
      root: this.reign?.root,
      uplink: this.uplink,
    }));
    this.timer = every(host.clock, TICK_MS, () => this.tick());
    this.ready = this.waiters.until(() => this.context.isReady);
    this.running = this.run();
    hooks.service.add(settings.name, this.reception);
  }

  static async open(
    host: Host,
    source: SourceConnector,
    settings: VolumeSettings,
    hooks: SharedVolumeHooks,
  ): Promise<SharedVolume> {
    const folder = await CacheFolder.open(host, settings);
    try {
      const look = await lookAtSource(source, settings, folder);
      await folder.admit(source.uri, look.facts);
      const voters = [...settings.replicas, ...settings.witnesses, ...(folder.record?.members ?? [])];
      if (voters.length === 0 && look.facts.witness === undefined && !hooks.fleet) {
        throw new BelayError(
          'BAD_SETTING',
          'hosts that share a volume find its owner through its voters. Give them the same --replica or --witness.',
        );
      }
      const lineage = await Lineage.open(host, folder, settings);
      return new SharedVolume({ host, source, settings, folder, look, hooks }, lineage);
    } catch (error) {
      await folder.close();
      throw error;
    }
  }

  status(): VolumeStatus {
    const { reign, uplink, end, device } = this;
    const below = reign?.replicator.status() ?? sharerStatus(this.context, uplink);
    const isOpen = reign?.route !== undefined || (uplink?.isSettled === true && uplink.hasLease);
    const state = isOpen && below.state !== 'starting' ? below.state : 'holding';
    return {
      ...below,
      state: end?.state ?? (this.context.isReady ? state : 'starting'),
      problem: end ? problemAfter(end) : (this.stall() ?? below.problem),
      lineage: this.servedVolumeId && `${this.servedVolumeId}.${this.lineage.id}`,
      counters: { ...below.counters, ...device.counts },
      sharing: {
        role: reign?.root ? 'owner' : 'sharer',
        owner: reign?.root ? this.context.hooks.service.address : uplink?.address,
        retainedBytes: this.context.outbox.retainedBytes,
        sharers: reign?.root?.sharers() ?? [],
      },
    };
  }

  /** Resolves once all that is dirty now, on any host, is clean. */
  drain(): Promise<void> {
    return this.device.drain();
  }

  /** A sharer keeps the settings for when it owns the volume. */
  set(changes: Partial<Tunables>): void {
    this.context.settings = { ...this.context.settings, ...changes };
    if (changes.replication === 'async') this.lineage.expose();
    this.reign?.replicator.set(changes);
  }

  async changeCircle(change: CircleChange): Promise<void> {
    await this.replicator().changeCircle(change);
  }

  async verify(onProgress?: (progress: Progress) => void): Promise<VerifyReport> {
    return this.replicator().verify(onProgress);
  }

  /** Makes the sharer with that address or host name the owner, and this host its sharer. */
  async handOver(to: string, onProgress: (progress: Progress) => void = () => {}): Promise<HandoverReport> {
    const reign = this.owning;
    if (this.end) throw this.end.reason;
    if (!reign?.route || !this.context.isReady) throw this.notTheOwner();
    if (this.handingOver || this.isLeaving)
      throw new BelayError('LOCKED', 'the volume is being handed over or stopped already.');
    const handing = reign.handOver(to, onProgress);
    this.handingOver = Promise.allSettled([handing]).then(() => (this.handingOver = undefined));
    const { totalBytes, heldSinceMs, heirAddress } = await handing;
    await this.until(
      () => this.uplink?.isSettled === true || (this.owning !== reign && this.owning?.route !== undefined),
    );
    const owner = this.status().sharing!.owner!;
    if (owner !== heirAddress)
      throw new BelayError(
        'UNREACHABLE',
        `the handover was interrupted, and ${owner} owns the volume. Nothing is lost.`,
      );
    this.context.host.logger.info(`Handed the volume over to ${owner}.`);
    return {
      owner,
      movedBytes: totalBytes,
      pausedMs: Math.round(this.context.host.clock.nowMs() - heldSinceMs),
    };
  }

  /** A sharer makes its writes durable, and leaves. The owner drains and releases, and a sharer follows it. */
  async stop(): Promise<void> {
    try {
      if (this.end && this.end.state !== 'stopped') throw this.end.reason;
      if (this.context.isReady && !this.end) await this.leave();
    } finally {
      await this.destroy();
    }
  }

  destroy(): Promise<void> {
    return (this.closing ??= this.close());
  }

  private get reign(): Reign | undefined {
    return this.owning ?? this.search?.reign;
  }

  private replicator(): Replicator {
    if (!this.reign) throw this.notTheOwner();
    return this.reign.replicator;
  }

  private notTheOwner(): Error {
    const owner = this.uplink
      ? `the host at ${this.uplink.address} does. Run this there`
      : (this.stall() ?? 'it is starting');
    return new BelayError('OWNED', `this host does not own the volume: ${owner}.`);
  }

  private async run(): Promise<void> {
    try {
      await this.context.outbox.restore();
      for (let lead: Lead | undefined; !this.end && !this.isLeaving;) {
        const search = (this.search = new Search(this.context, lead, (error) => this.refuse(error)));
        try {
          await this.waiters.until(() => search.isDecided);
        } finally {
          await search.end();
          [this.search, this.owning, this.uplink] = [undefined, search.reign, search.uplink];
        }
        if (this.end) return;
        lead = await (this.owning ? this.own(this.owning) : this.share(this.uplink!));
      }
    } catch (error) {
      rethrowBug(error);
      this.refuse(toError(error));
    }
  }

  private async share(uplink: Uplink): Promise<Lead> {
    const { host, outbox } = this.context;
    this.context.volumeId = uplink.volumeId;
    outbox.enter(uplink.welcome);
    try {
      await uplink.settle();
      this.failedJoins = 0;
      host.logger.info(`Sharing the volume with its owner at ${uplink.address}.`);
      this.serve(uplink);
      this.becomeReady();
      await this.waiters.until(() => uplink.isClosed);
    } catch (error) {
      rethrowBug(error);
      const isOwnFailure = !uplink.isClosed || uplink.hasHung;
      uplink.giveUp(toError(error));
      // Each try renews its session, so a host that keeps failing must let that lapse, or the others wait for ever.
      if (isOwnFailure)
        await sleep(host.clock, uplink.welcome.timeoutMs * (this.failedJoins++ < 2 ? 1 / 2 : 2));
    }
    if (!this.end && !this.isLeaving)
      host.logger[uplink.nextAddress ? 'info' : 'warn'](`Holding I/O: ${messageOf(uplink.endReason)}.`);
    this.keepCircle(uplink.terms.status);
    await Promise.all([uplink.clean?.close(), this.reception.leaveFolder()]);
    this.uplink = undefined;
    await this.waiters.until(() => !this.context.probe.isHung);
    return { address: uplink.nextAddress ?? uplink.address, volumeId: uplink.volumeId };
  }

  private async own(reign: Reign): Promise<Lead | undefined> {
    const { replicator } = reign;
    const refused = (error: unknown): void => {
      rethrowBug(error);
      if (!reign.isAbdicating && !this.isLeaving) this.refuse(toError(error));
    };
    replicator.ready.catch(refused);
    this.serve(await reign.begin());
    replicator.ready.then(() => this.becomeReady(), rethrowBug);
    await this.waiters.until(() =>
      reign.isAbdicating ? reign.abdicated !== undefined : replicator.endReason !== undefined,
    );
    if (!reign.abdicated) {
      if (!this.isLeaving) this.finish(replicator.status().state, replicator.endReason!);
      return undefined;
    }
    this.keepCircle(replicator.status());
    this.owning = undefined;
    const { address } = reign.abdicated;
    return address === undefined ? undefined : { address, volumeId: reign.root!.volumeId };
  }

  private serve(route: Route): void {
    this.servedVolumeId = this.owning?.root!.volumeId ?? this.uplink!.volumeId;
    this.followExposure();
    this.followSize();
    this.context.patience.observe(undefined, undefined);
    this.device.use(route);
    this.waiters.check();
  }

  private becomeReady(): void {
    this.context.isReady = true;
    this.waiters.check();
  }

  /** The circle may have changed since the flags were written. */
  private keepCircle({ replicas, witnesses }: Pick<VolumeStatus, 'replicas' | 'witnesses'>): void {
    if (replicas.length + witnesses.length === 0) return;
    this.context.settings = {
      ...this.context.settings,
      replicas: replicas.map(({ address }) => address),
      witnesses: witnesses.map(({ address }) => address),
    };
  }

  private async leave(): Promise<void> {
    const { host, settings } = this.context;
    await Promise.all([this.handingOver, this.reception.leaveFolder()]);
    // An heir that left now would take the dirty data with it.
    const deadlineMs = host.clock.nowMs() + HEIR_TIMEOUTS * settings.heartbeatTimeoutMs;
    await this.waiters.until(() => !this.reception.isAboutToOwn() || host.clock.nowMs() > deadlineMs);
    await this.waiters.until(() => this.device.inFlight === 0 && !this.handingOver);
    // A log that is dirty may be the volume's: the search must end first.
    while (!this.context.outbox.isDone || (this.context.folder.isDirty && !this.owning && !this.uplink))
      await this.device.commit(false);
    this.isLeaving = true;
    await (this.owning ? this.owning.release() : this.uplink?.leave());
    this.timer.cancel();
    await this.lineage.close();
  }

  private async close(): Promise<void> {
    this.finish('stopped', new BelayError('CLOSED', 'the volume is closed'));
    this.context.hooks.service.remove(this.context.settings.name);
    this.timer.cancel();
    await this.running;
    this.uplink?.close();
    await Promise.all([this.owning?.close(), this.reception.leaveFolder(), this.handingOver]);
    this.context.probe.close();
    await this.context.folder.close();
  }

  private refuse(error: Error): void {
    this.finish(!this.context.isReady ? 'stopped' : hasCode(error, 'FENCED') ? 'fenced' : 'failed', error);
  }

  private finish(state: VolumeState, reason: Error): void {
    if (this.end) return;
    this.end = { state, reason };
    if (state !== 'stopped' && this.owning?.replicator.endReason !== reason)
      this.context.host.logger.error(
        `The volume ${this.context.settings.name} has stopped serving: ${reason.message}`,
      );
    this.device.fail(reason);
    this.context.outbox.close(reason);
    this.waiters.fail(reason);
    this.uplink?.giveUp(reason);
    void this.owning?.close();
  }

  private tick(): void {
    if (this.end) return;
    if (this.uplink) this.context.probe.tick();
    if (this.context.probe.isHung) this.uplink?.giveUpAsHung();
    this.search?.tick();
    this.reign?.root?.tick();
    this.followSize();
    this.followExposure();
    this.context.patience.observe(this.stall(), undefined);
    this.device.tick();
    this.context.outbox.tick((startMs) => this.context.patience.overdue(startMs, false));
    this.waiters.check();
    this.waiters.expire();
  }

  private followSize(): void {
    const { device, uplink } = this;
    const now =
      this.owning?.root!.cache.info ??
      (uplink && { ...uplink.terms.status, canPunch: uplink.terms.canPunch });
    if (now && (now.sizeBytes !== device.info.sizeBytes || now.canPunch !== device.info.canPunch))
      device.info = { ...device.info, sizeBytes: now.sizeBytes, canPunch: now.canPunch };
    const { facts, info } = this.context.look;
    const { sizeBytes } = device.info;
    if (sizeBytes > info.sizeBytes)
      this.context.look = { facts: { ...facts, sizeBytes }, info: { ...info, sizeBytes } };
  }

  private followExposure(): void {
    const root = this.owning?.root;
    const { replication, writesUnprotected } = this.uplink?.terms.status ?? {};
    const ownsAlone = root?.circle?.gate() === 'open' && !root.isMirroring;
    if (ownsAlone || replication === 'async' || writesUnprotected) this.lineage.expose();
  }

  /** Why requests wait, if it is for more than work that is going on. */
  private stall(): string | undefined {
    const { search, uplink, owning } = this;
    if (this.context.probe.isHung) return HUNG_DISK;
    if (search) return search.problem;
    if (uplink?.isSettled && uplink.hasLease) return uplink.terms.status.problem;
    if (!owning?.route) return uplink?.terms.status.problem ?? 'waiting for the owner';
    const isOpen = owning.root!.leasedEpoch !== 0 && owning.root!.circle!.gate() !== 'paused';
    return isOpen ? undefined : owning.replicator.status().problem;
  }

  private until(isMet: () => boolean): Promise<void> {
    const startMs = this.context.host.clock.nowMs();
    return this.waiters.until(isMet, () => this.context.patience.overdue(startMs, false));
  }
}
