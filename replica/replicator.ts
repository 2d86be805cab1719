import type { Polls } from '../heartbeat/ballot.js';
import { openPolls } from '../heartbeat/polls.js';
import type { Tenure } from '../heartbeat/tenure.js';
import { ETCD_ADDRESS, type Member, type Sharing, type VolumeRecord } from '../heartbeat/volume-record.js';
import { type BlockDevice, DONE } from '../src/block-device.js';
import { every, sleep, type Timer } from '../src/clock.js';
import type { Cache } from '../src/dirty/cache.js';
import { assert, BelayError, hasCode, isOutOfSpace, messageOf, rethrowBug, toError } from '../src/errors.js';
import type { Host } from '../src/host.js';
import { openCleanReader, type OpenCleanReader } from '../src/read-cache/open.js';
import type { SourceConnector } from '../src/source/connector.js';
import type { SourceLink } from '../src/source/link.js';
import { checkFacts } from '../src/source/samples.js';
import { Waiters } from '../src/waiters.js';
import { type Fleet, Placer } from './fleet/placer.js';
import { assembleCache, lookAtSource, type SourceLook, warmSeal } from './owner/assembly.js';
import { CacheFolder } from './owner/cache-folder.js';
import { Candidacy, NotYet } from './owner/candidacy.js';
import { Circle } from './owner/circle.js';
import { DiskProbe, HUNG_DISK } from './owner/disk-probe.js';
import { PresentCircle } from './owner/present-circle.js';
import { reconcile, resume } from './owner/reconcile.js';
import { release } from './owner/release.js';
import {
  blockedChangeOf,
  type Ending,
  memberFigures,
  problemAfter,
  stallOf,
  volumeFigures,
} from './owner/report.js';
import { Roster } from './owner/roster.js';
import { verify } from './owner/verify.js';
import type { FenceCommand } from './rescue/fence.js';
import { TakeoverMemory } from './rescue/takeover.js';
import type { CircleChange, Tunables, VolumeSettings } from './settings.js';
import type { Progress, VerifyReport, VolumeState, VolumeStatus } from './status.js';

const TICK_MS = 100;
const RETRY_MS = 100;
const SPACE_RETRY_MS = 1000;
const MAX_PREALLOCATION_WAIT_MS = 10_000;
/** No later try would end otherwise. */
const FINAL_CODES = ['OWNED', 'FOREIGN', 'BAD_SETTING', 'DENIED', 'NEWER_FORMAT', 'NOT_FOUND', 'DAMAGED'];

export interface ReplicatorHooks {
  readonly openCleanReader?: OpenCleanReader;
  readonly fleet?: Fleet;
  readonly fenceCommand?: FenceCommand;
  readonly share?: ShareHooks;
}

/** For a replicator that other hosts join. Whoever gives these also closes the folder. */
export interface ShareHooks {
  readonly neverOwns: boolean;
  /** No other volume will do, and no new one. */
  readonly volumeId: string | undefined;
  /** What the record should say, given what it said. The same object for as long as that is unchanged. */
  sharing(found: VolumeRecord): Sharing;
  changed(): void;
}

/** What sharing and handover steer. The circle is missing between epochs. */
export interface Ownership {
  readonly cache: Cache;
  readonly circle: Circle | undefined;
}

/** One served volume, through all its epochs: win one, reconcile the log, serve, and again if it is lost. */
export class Replicator {
  /** Resolves once the volume is owned and its reachable replicas are in sync. After a rejection, `destroy`. */
  readonly ready: Promise<void>;
  private readonly present = new PresentCircle();
  private readonly roster: Roster;
  private readonly polls: Polls;
  private readonly placer: Placer | undefined;
  private readonly candidacy: Candidacy;
  private readonly probe: DiskProbe;
  private readonly timer: Timer;
  private readonly takeoverMemory = new TakeoverMemory();
  private readonly waiters = new Waiters();
  private readonly running: Promise<void>;
  private tenure: Tenure | undefined;
  private serving: { readonly cache: Cache; readonly link: SourceLink } | undefined;
  private hasServed = false;
  private isReady = false;
  private waitingFor = 'winning an epoch';
  private end: Ending | undefined;
  private closing: Promise<void> | undefined;

  /** Takes a folder that has admitted the source. */
  constructor(
    private readonly host: Host,
    private readonly source: SourceConnector,
    private settings: VolumeSettings,
    private readonly folder: CacheFolder,
    private look: SourceLook,
    private readonly hooks: ReplicatorHooks,
  ) {
    const { heartbeatTimeoutMs: timeoutMs } = settings;
    const { fleet } = hooks;
    this.roster = new Roster(settings, fleet ? ETCD_ADDRESS : look.facts.witness, this.present);
    this.polls = openPolls(host, host.transport, folder.data.id, fleet?.etcd);
    this.placer = fleet && new Placer(host, fleet, (change) => this.roster.change(change));
    this.probe = new DiskProbe(folder.data.folder, host.clock, timeoutMs, (error) => this.diskFailed(error));
    this.candidacy = new Candidacy({
      host,
      folder,
      settings,
      timeoutMs,
      polls: this.polls,
      party: folder.data.id,
      source: this.sourceFields(),
      etcd: fleet?.etcd,
      mayPulse: () => !this.end && !this.probe.isHung,
      // A handover that only this folder knew of would leave the volume to nobody.
      remember: (record) => (this.isHandover(record) ? DONE : folder.remember(record)),
      awaitsSharers: hooks.share !== undefined,
      neverOwns: hooks.share?.neverOwns,
      volumeId: hooks.share?.volumeId,
      changed: () => this.present.circle?.step(),
    });
    this.timer = every(host.clock, TICK_MS, () => this.tick());
    this.prepareLag();
    this.running = this.run();
    this.ready = this.becomeReady();
  }

  /** Locks and recovers the cache folder, then starts to win the volume in the background. */
  static async open(
    host: Host,
    source: SourceConnector,
    settings: VolumeSettings,
    hooks: ReplicatorHooks = {},
  ): Promise<Replicator> {
    const folder = await CacheFolder.open(host, settings);
    try {
      const look = await lookAtSource(source, settings, folder);
      await folder.admit(source.uri, look.facts);
      folder.forgetOutbox('Serve it with --share once more');
      return new Replicator(host, source, settings, folder, look, hooks);
    } catch (error) {
      await folder.close();
      throw error;
    }
  }

  get device(): BlockDevice {
    assert(this.serving, 'the device is used only after `ready`');
    return this.serving.cache;
  }

  /** Undefined until it has served. */
  get ownership(): Ownership | undefined {
    return this.hasServed ? { cache: this.serving!.cache, circle: this.present.circle } : undefined;
  }

  get foundRecord(): VolumeRecord | undefined {
    return this.candidacy.found;
  }

  get endReason(): Error | undefined {
    return this.end?.reason;
  }

  /** Makes the change that names another folder as the replicator. This one serves no more, whatever comes of it. */
  async handOver(changes: Required<Pick<VolumeRecord, 'replicator' | 'sharing'>>): Promise<void> {
    const tenure = this.tenure!;
    const closed = new BelayError('CLOSED', 'the volume is being handed over');
    this.serving!.cache.fail(closed);
    this.serving!.link.close(closed);
    await tenure.change(changes);
    this.end = { state: 'stopped', reason: closed };
    await tenure.passTo(changes.replicator.id);
  }

  status(): VolumeStatus {
    const { settings, folder, look, end } = this;
    const { circle } = this.present;
    const leased = circle?.leasedEpoch() ? (circle.isDegraded ? 'degraded' : 'serving') : 'holding';
    const problem =
      blockedChangeOf(circle) ??
      this.stall() ??
      this.serving?.cache.sourceProblem() ??
      this.serving?.cache.writeBack.refused.error?.message ??
      this.placer?.problem;
    return {
      name: settings.name,
      state: end?.state ?? (this.isReady ? leased : 'starting'),
      problem: end ? problemAfter(end) : problem,
      lineage: this.hasServed && !this.hooks.share ? folder.lineage : undefined,
      source: this.source.uri,
      ...volumeFigures({ settings, folder, look, circle, ...this.serving }),
      ...memberFigures(this.roster.members, circle, folder.log),
    };
  }

  /** Resolves once all that is dirty now is clean. */
  async drain(): Promise<void> {
    await this.until(() => this.hasServed);
    await this.serving!.cache.drain();
  }

  set(changes: Partial<Tunables>): void {
    this.settings = { ...this.settings, ...changes };
    this.prepareLag();
    this.present.circle?.step();
  }

  /** Resolves once the record has the change, and the new members that answer are in their places. */
  async changeCircle(change: CircleChange): Promise<void> {
    this.roster.check(change, this.folder.record);
    if (!change.force) await this.until(() => this.present.leasedEpoch() !== 0);
    if (change.force && change.remove?.length) {
      this.roster.changeForNextEpoch(change);
      for (const address of change.remove) this.candidacy.dropped.add(address);
      this.host.logger.warn(
        `Dropping ${change.remove.join(', ')} without a vote. Empty its folder before it is started again.`,
      );
      this.tenure?.end(new BelayError('CLOSED', 'a peer was dropped'));
      return this.untilSettled();
    }
    await this.roster.changeSafely(change, () => this.untilSettled());
  }

  async verify(onProgress: (progress: Progress) => void = () => {}): Promise<VerifyReport> {
    await this.until(() => this.present.leasedEpoch() !== 0);
    return verify(this.host.clock, this.serving!.cache, this.present.circle!.quorum.feeds, onProgress);
  }

  /** Drains, releases the volume and closes. No new request may come. If it rejects, dirty data stays in the folder. */
  async stop(): Promise<void> {
    try {
      if (this.end && this.end.state !== 'stopped') throw this.end.reason;
      if (this.hasServed && !this.end) await this.release();
    } finally {
      await this.destroy();
    }
  }

  /** Closes without draining. The replicas take over unless it is started again in time. */
  destroy(): Promise<void> {
    return (this.closing ??= this.close());
  }

  private untilSettled(): Promise<void> {
    return this.until(() => this.candidacy.dropped.size === 0 && this.present.circle?.isSettled === true);
  }

  private get awaitsLag(): boolean {
    return this.settings.replication === 'async' && !this.folder.allowsLag;
  }

  /** A change to async takes effect once the folder has noted it. */
  private prepareLag(): void {
    if (!this.awaitsLag || this.end) return;
    this.folder.allowLag().then(
      () => this.present.circle?.step(),
      (error: unknown) => {
        if (isOutOfSpace(error)) this.host.clock.after(SPACE_RETRY_MS, () => this.prepareLag());
        else this.diskFailed(error);
      },
    );
  }

  private async run(): Promise<void> {
    const { clock, logger, random } = this.host;
    while (!this.end) {
      try {
        if (this.probe.isHung) throw new NotYet(HUNG_DISK);
        this.tenure = await this.candidacy.win(this.roster.members, this.hasServed);
        if (!this.end && this.candidacy.dropped.size === 0) await this.serve(this.tenure);
      } catch (error) {
        rethrowBug(error);
        const isFinal = hasCode(error, 'FENCED') ? this.tenure === undefined : hasCode(error, ...FINAL_CODES);
        if (this.folder.log?.failure) this.finish('failed', this.folder.log.failure);
        else if (isFinal) this.finish(this.hasServed ? 'fenced' : 'stopped', toError(error));
        else if (!this.end && messageOf(error) !== this.waitingFor)
          logger.warn(`Not serving yet: ${(this.waitingFor = messageOf(error))}`);
        await this.tenure?.resign();
        await sleep(clock, RETRY_MS * (1 + random.fraction()));
      }
      this.tenure?.end(new BelayError('CLOSED', 'the epoch is over'));
      this.candidacy.floor = Math.max(this.candidacy.floor, this.tenure?.outbidBy ?? 0);
      this.tenure = undefined;
    }
  }

  /** Returns when the tenure has ended. */
  private async serve(tenure: Tenure): Promise<void> {
    const { host, polls, folder, source } = this;
    const { cache, link, since } = await this.prepare(tenure);
    if (tenure.endReason) return;
    const added = this.hasServed ? [] : this.roster.addStored(tenure.record);
    if (added.length > 0)
      host.logger.info(`Adding ${added.join(', ')} to the stored circle, as the settings ask.`);
    const sharing = (): Sharing | undefined => this.hooks.share?.sharing(tenure.record);
    const opening = {
      state: 'owned' as const,
      final: undefined,
      replicator: { id: folder.data.id, host: host.name.slice(0, 256), since, epoch: tenure.epoch },
      source: { ...this.sourceFields(), sizeBytes: link.info.sizeBytes },
      members: this.roster.members as Member[],
      heartbeatTimeoutMs: this.settings.heartbeatTimeoutMs,
      sharing: sharing(),
    };
    const circle = new Circle({
      host,
      polls,
      tenure,
      cache,
      link,
      opening,
      sharing,
      tunables: () => (this.awaitsLag ? { ...this.settings, replication: 'sync' } : this.settings),
      changed: () => this.changed(),
    });
    this.present.circle = circle;
    this.waitingFor = 'confirming the in-sync replicas';
    circle.step();
    await tenure.ended();
    this.present.circle = undefined;
    circle.close();
    this.waitingFor = `winning a new epoch, because ${tenure.endReason!.message}`;
    if (!this.end) host.logger.warn(`Holding I/O to ${source.uri}: ${this.waitingFor}.`);
    this.changed();
  }

  private async prepare(tenure: Tenure): Promise<{ cache: Cache; link: SourceLink; since: number }> {
    const { host, folder, source } = this;
    const found = tenure.record;
    if (this.serving && this.hasServed) {
      await resume(tenure, this.serving.cache);
      return { ...this.serving, since: found.replicator!.since };
    }
    await this.closeCache(new BelayError('CLOSED', 'the start is tried again'));
    // Another owner may have seen the source grow since this process looked.
    if (found.source.sizeBytes > this.look.facts.sizeBytes) await this.lookAgain();
    const { look } = this;
    const carriesOn = await reconcile({
      host,
      tenure,
      folder,
      source,
      facts: look.facts,
      discardDirty: this.settings.discardDirty,
      fenceCommand: this.hooks.fenceCommand,
      memory: this.takeoverMemory,
    });
    const log = folder.log!;
    log.onChange = () => (log.failure ? this.finish('failed', log.failure) : this.serving?.cache.changed());
    this.serving = await assembleCache({
      host,
      folder,
      source,
      look,
      record: found,
      protection: this.present,
      openCleanReader: this.hooks.openCleanReader ?? openCleanReader,
      settings: () => this.settings,
      changed: () => this.changed(),
    });
    return { ...this.serving, since: carriesOn ? found.replicator!.since : tenure.epoch };
  }

  private async lookAgain(): Promise<void> {
    const look = await lookAtSource(this.source, this.settings, this.folder);
    checkFacts(this.source.uri, this.look.facts, look.facts);
    this.look = look;
  }

  private async becomeReady(): Promise<void> {
    const isNewCache = this.folder.record === undefined;
    await this.waiters.until(() => this.hasServed);
    const { link, cache } = this.serving!;
    await this.waiters.until(
      () => link.session !== undefined || hasCode(link.failure, 'FENCED', ...FINAL_CODES),
    );
    if (!link.session) throw link.failure!;
    await this.waiters.until(
      () => this.present.circle?.isSettled === true && !this.placer?.isAwaited(this.present.circle),
    );
    if (this.roster.isOneReplicaAlone) {
      this.host.logger.warn(
        'With one replica and no witness, I/O is held while that replica is unreachable. A --witness would avoid this.',
      );
    }
    if (isNewCache && !this.settings.readOnly) await this.preallocate();
    // The process may have been paused on the way, and lost the volume.
    await this.waiters.until(() => this.present.leasedEpoch() !== 0);
    this.isReady = true;
    cache.clean.warm();
  }

  /** A new cache has no client that waits, and is slow until its segments exist. */
  private async preallocate(): Promise<void> {
    const { clock } = this.host;
    const log = this.folder.log!;
    const untilMs = clock.nowMs() + MAX_PREALLOCATION_WAIT_MS;
    log.tick();
    await this.waiters.until(() => !log.pool.isPreallocating || clock.nowMs() >= untilMs);
  }

  private async release(): Promise<void> {
    const closed = new BelayError('CLOSED', 'the volume is being released');
    const { present, waiters, settings } = this;
    const parts = {
      ...this.serving!,
      logger: this.host.logger,
      present,
      waiters,
      readOnly: settings.readOnly,
    };
    const tenure = await release({ ...parts, until: (isMet) => this.until(isMet) }, closed);
    this.end = { state: 'stopped', reason: closed };
    await tenure.resign();
    await this.closeCache(closed, this.settings.keepWarm ? warmSeal(tenure.record) : undefined);
  }

  private async close(): Promise<void> {
    const closed = new BelayError('CLOSED', 'the volume is closed');
    this.finish('stopped', closed);
    this.waiters.fail(closed);
    this.timer.cancel();
    this.polls.close();
    await this.running;
    await this.closeCache(closed);
    this.probe.close();
    if (!this.hooks.share) await this.folder.close();
  }

  private async closeCache(reason: Error, seal?: string): Promise<void> {
    const { serving } = this;
    if (!serving || serving.cache.isClosed) return;
    serving.link.close(reason);
    await serving.cache.end(reason, seal);
  }

  /** Nothing is served after this. The pulses stop, and the circle flushes. */
  private finish(state: VolumeState, reason: Error): void {
    if (this.end) return;
    this.end = { state, reason };
    if (state !== 'stopped')
      this.host.logger.error(`The volume ${this.settings.name} has stopped serving: ${reason.message}`);
    this.serving?.link.close(reason);
    this.serving?.cache.fail(reason);
    this.waiters.fail(reason);
    if (state !== 'stopped' || hasCode(reason, 'CLOSED')) this.tenure?.end(reason);
  }

  private diskFailed(error: unknown): void {
    if (!this.end) this.finish('failed', this.folder.log?.fail(error) ?? toError(error));
  }

  private tick(): void {
    if (this.end) return;
    this.probe.tick();
    this.present.circle?.tick(TICK_MS);
    this.placer?.tick(this.present.circle, this.settings.copies);
    this.serving?.link.tick();
    if (this.hasServed && !this.settings.readOnly) this.folder.log?.tick();
    this.serving?.cache.tick(this.stall());
    this.waiters.check();
    this.waiters.expire();
  }

  private changed(): void {
    if (!this.hasServed && this.present.circle?.isOpen) {
      this.hasServed = true;
      this.folder.log!.clearSuspicion().catch(rethrowBug);
    }
    this.serving?.link.tick();
    this.serving?.cache.changed();
    this.waiters.check();
    this.hooks.share?.changed();
  }

  private isHandover({ replicator, epoch }: VolumeRecord): boolean {
    return replicator?.epoch === epoch && replicator.id !== this.folder.data.id;
  }

  /** Why the circle holds I/O, if it does. */
  private stall(): string | undefined {
    const { circle } = this.present;
    if (!circle || (!circle.isOpen && circle.tenure.hasLease())) return this.waitingFor;
    if (this.probe.isHung) return HUNG_DISK;
    return stallOf(circle);
  }

  /** Gives up once the circle has stalled for the I/O timeout. */
  private until(isMet: () => boolean): Promise<void> {
    const { clock } = this.host;
    let workingMs = clock.nowMs();
    return this.waiters.until(isMet, () => {
      if (this.present.leasedEpoch() !== 0) workingMs = clock.nowMs();
      return clock.nowMs() - workingMs < this.settings.ioTimeoutMs
        ? undefined
        : new BelayError('TIMEOUT', this.stall() ?? this.waitingFor);
    });
  }

  private sourceFields(): VolumeRecord['source'] {
    const { sizeBytes, identity } = this.look.facts;
    return { uri: this.source.uri, sizeBytes, identity };
  }
}
