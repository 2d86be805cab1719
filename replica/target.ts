import { isSettled, type VolumeRecord } from '../heartbeat/volume-record.js';
import { Voter } from '../heartbeat/voter.js';
import type { TargetSettings } from '../src/control/settings.js';
import type { HeldVolumeStatus, TargetStatus } from '../src/control/status.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import { type DataFolder, openDataFolder } from '../src/folder/data-folder.js';
import { every, sleep, type Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { PeerServer } from '../src/host/transport.js';
import { Log, type LogHome } from '../src/log/log.js';
import type { Epoch } from '../src/log/record.js';
import { LOG_PREFIX, removeOrphans } from '../src/log/state.js';
import type { Dialer } from '../src/net/open-rpc.js';
import type { ResolveSource } from '../src/source/connector.js';
import { type ReplicaParts, type Successor, FailureDetector } from './failure-detector.js';
import { loopback } from './loopback.js';
import { ReplicaLog } from './replica-log.js';
import { type ReplicaEndpoint, ReplicaService } from './service.js';
import { Sweeper } from './sweeper.js';

const TICK_MS = 100;
const TICKS_PER_RESHARE = 10;
/** How many heartbeat timeouts a stop waits for living owners to remove it from their circles. */
const HAND_BACK_TIMEOUTS = 3;

export interface TargetHooks {
  readonly resolveSource: ResolveSource;
  readonly hasFenceCommand: boolean;
  successorOf(parts: ReplicaParts): Successor;
}

/** A replica target, or with no capacity a witness: it votes, holds copies of logs, and takes volumes over. */
export class ReplicaTarget {
  readonly voter: Voter;
  /** Runs before a volume is forgotten. Nothing up to `epoch` has dirty data; without one, the volume is over. */
  onForgetting: ((volumeId: string, epoch?: Epoch) => Promise<void>) | undefined;
  private readonly sweeper: Sweeper;
  private readonly held = new Map<
    string,
    { readonly replicaLog: ReplicaLog; readonly detector: FailureDetector; name?: string }
  >();
  private timer: Timer | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly host: Host,
    private readonly service: ReplicaService,
    private readonly data: DataFolder,
    private settings: TargetSettings,
    private readonly hooks: TargetHooks,
  ) {
    this.voter = new Voter(data, host.clock, (volumeId) => {
      const replicaLog = this.held.get(volumeId)?.replicaLog;
      replicaLog?.exclusively(() => replicaLog.drop()).catch(rethrowBug);
    });
    this.voter.announce({ hasFenceCommand: hooks.hasFenceCommand || undefined, machine: host.machineId });
    this.sweeper = new Sweeper({
      host,
      voter: this.voter,
      dialer: (record) => this.dialerFor(record),
      leave: (newest, version) => this.leave(newest, version),
      forget: ({ name }, version) => this.forget(name, version, { isProven: true, isOver: true }),
    });
  }

  static async open(
    host: Host,
    server: PeerServer,
    settings: TargetSettings,
    hooks: TargetHooks,
  ): Promise<ReplicaTarget> {
    const data = await openDataFolder(host, settings.path, 'replica');
    let target: ReplicaTarget | undefined;
    try {
      target = new ReplicaTarget(host, ReplicaService.on(host, server), data, settings, hooks);
      await target.start();
      return target;
    } catch (error) {
      await (target ? target.destroy() : data.close());
      throw error;
    }
  }

  status(): TargetStatus {
    const usedBytes = [...this.held.values()].reduce((sum, { replicaLog }) => sum + replicaLog.usedBytes, 0);
    const isHeld = (record: VolumeRecord): boolean =>
      this.voter.isNamedIn(record) || this.held.get(record.volumeId)?.replicaLog.log !== undefined;
    const volumes = this.voter
      .records()
      .filter(isHeld)
      .map((record) => this.statusOf(record));
    return { id: this.data.id, capacityBytes: this.settings.capacityBytes, usedBytes, volumes };
  }

  /** What placement goes by. */
  load(): { readonly volumes: number; readonly freeBytes: number } {
    const replicaLogs = this.inUse();
    const usedBytes = replicaLogs.reduce((sum, replicaLog) => sum + replicaLog.usedBytes, 0);
    const spareBytes = Math.max(0, this.settings.capacityBytes - usedBytes);
    return { volumes: replicaLogs.length, freeBytes: Math.min(spareBytes, this.freeBytes()) };
  }

  get capacityBytes(): number {
    return this.settings.capacityBytes;
  }

  /** Owners write back until their logs fit. */
  setCapacity(capacityBytes: number): void {
    this.settings = { ...this.settings, capacityBytes };
    this.reshare();
  }

  /** Asks the owners in its fleet to replace it, each as soon as it has filled another replica. */
  setEvacuating(isEvacuating: boolean): void {
    this.voter.announce({ emptying: isEvacuating });
  }

  /** Drops a volume's log and its vote, in one write. False if the voter has been asked for anything since `version`. */
  async forget(
    name: string,
    version: string,
    terms: { volumeId?: string; isProven: boolean; isOver?: boolean },
  ): Promise<boolean> {
    const { voter, held } = this;
    const record = voter.recordOf(name);
    const volumeId = record?.volumeId ?? terms.volumeId ?? '';
    if (
      this.onForgetting &&
      record &&
      (isSettled(record) || terms.isProven) &&
      voter.isUntouched(name, version)
    )
      await this.onForgetting(volumeId, isSettled(record) && !terms.isOver ? record.epoch : undefined);
    return this.ifUntouched(name, version, volumeId, async () => {
      const isKnown = voter.promised(name) > 0;
      // A log that came before its record may be of any name.
      const suspects = [...held].filter(
        ([id, one]) => id === volumeId || (!volumeId && (one.name ?? name) === name),
      );
      if (
        isKnown &&
        !terms.isProven &&
        suspects.some(([, { replicaLog }]) => replicaLog.usedBytes > 0 || replicaLog.unreadable)
      )
        throw new BelayError('OWNED', 'it holds data, and no quorum of voters says that the source has it');
      await Promise.all([voter.erase(name), this.dropLog(volumeId)]);
      if (isKnown) this.host.logger.info(`Forgot ${name}.`);
      // An owner that has come meanwhile may be waiting for this very log.
      if (voter.promised(name) > 0) return;
      held.get(volumeId)?.detector.stop();
      held.delete(volumeId);
    });
  }

  /** Reaches this peer itself at `own`, which it may not be able to dial. */
  dialerAs(own: string | undefined): Dialer {
    return {
      connect: async (address, service) => {
        if (address !== own) return this.host.transport.connect(address, service);
        const [near, far] = loopback(this.host.clock);
        this.service.accept(service, far);
        return near;
      },
    };
  }

  /** Leaves the circles whose owners are alive, so that maintenance holds nothing. */
  async stop(): Promise<void> {
    const { clock } = this.host;
    const startMs = clock.nowMs();
    this.voter.announce({ leaving: true });
    const isAwaited = (record: VolumeRecord): boolean =>
      !isSettled(record) &&
      this.voter.isNamedIn(record) &&
      this.voter.leaseHolder(record.name) !== undefined &&
      clock.nowMs() - startMs < HAND_BACK_TIMEOUTS * record.heartbeatTimeoutMs;
    const wasAwaited = this.voter.records().some(isAwaited);
    while (!this.closing && this.voter.records().some(isAwaited)) await sleep(clock, TICK_MS / 4);
    // The owner still needs the answer to the record that let this peer go.
    if (wasAwaited) await sleep(clock, TICK_MS);
    await this.destroy();
  }

  destroy(): Promise<void> {
    return (this.closing ??= this.close());
  }

  private async start(): Promise<void> {
    const { folder, catalog } = this.data;
    removeOrphans(folder, catalog);
    const replicaLogs = catalog.keysUnder(LOG_PREFIX).map((volumeId) => this.replicaLogOf(volumeId));
    for (const replicaLog of replicaLogs) await replicaLog.load();
    this.reshare();
    this.service.setTarget(this.endpoint());
    let ticks = 0;
    this.timer = every(this.host.clock, TICK_MS, () => {
      if (++ticks % TICKS_PER_RESHARE === 0) {
        this.reshare();
        this.sweeper.tick();
      }
      for (const { replicaLog, detector } of this.held.values()) replicaLog.tick(detector.isCampaigning);
      for (const record of this.voter.records()) {
        if (record.holders && this.settings.capacityBytes > 0) this.replicaLogOf(record.volumeId);
        const held = this.held.get(record.volumeId);
        if (held) held.name = record.name;
        held?.detector.tick(record);
      }
    });
  }

  private async close(): Promise<void> {
    this.timer?.cancel();
    this.sweeper.close();
    const held = [...this.held.values()];
    for (const { detector } of held) detector.stop();
    this.service.setTarget(undefined);
    for (const { replicaLog } of held) await replicaLog.exclusively(() => replicaLog.log?.close());
    await this.data.close();
  }

  private endpoint(): ReplicaEndpoint {
    return {
      voter: this.voter,
      resolveSource: this.hooks.resolveSource,
      replicaLogOf: ({ volumeId }) => {
        if (this.settings.capacityBytes > 0 || this.held.has(volumeId)) return this.replicaLogOf(volumeId);
        throw new BelayError(
          'DENIED',
          'it has no capacity. Name it with --witness, or start it with --capacity.',
        );
      },
      reshare: () => this.reshare(),
      forget: ({ name, version, volumeId, isProven }) => this.forget(name, version, { volumeId, isProven }),
      yieldFlush: (volumeId) => this.held.get(volumeId)?.detector.yieldFlush(),
    };
  }

  /** The record stays. It leads a replicator whose flags are out of date to the circle, and not to a second volume. */
  private leave(newest: VolumeRecord, version: string): Promise<boolean> {
    const { name, volumeId } = newest;
    return this.ifUntouched(name, version, volumeId, async () => {
      const hasLog =
        this.held.get(volumeId)?.replicaLog.log ?? this.held.get(volumeId)?.replicaLog.unreadable;
      await Promise.all([this.voter.learn(newest), hasLog && this.dropLog(volumeId)]);
      if (hasLog)
        this.host.logger.info(`Dropped its copy of ${name}, whose circle it has been removed from.`);
    });
  }

  private ifUntouched(
    name: string,
    version: string,
    volumeId: string,
    step: () => Promise<void>,
  ): Promise<boolean> {
    const run = async (): Promise<boolean> => {
      if (this.closing || !this.voter.isUntouched(name, version)) return false;
      await step();
      return true;
    };
    return this.held.get(volumeId)?.replicaLog.exclusively(run) ?? run();
  }

  /** Also one that cannot be read. */
  private async dropLog(volumeId: string): Promise<void> {
    const { folder, catalog } = this.data;
    const replicaLog = this.held.get(volumeId)?.replicaLog;
    if (!replicaLog) return;
    await Promise.all([replicaLog.drop(), catalog.put(LOG_PREFIX + volumeId, undefined)]);
    removeOrphans(folder, catalog);
  }

  private replicaLogOf(volumeId: string): ReplicaLog {
    const known = this.held.get(volumeId);
    if (known) return known.replicaLog;
    const { host, data, voter, held } = this;
    const home = (): LogHome => {
      const others = this.inUse().filter((other) => other !== replicaLog);
      return { host, data, capacityBytes: this.settings.capacityBytes / (1 + others.length) };
    };
    const replicaLog: ReplicaLog = new ReplicaLog(host, {
      open: (last) => Log.open(home(), volumeId, last),
      create: (mark) => Log.create(home(), volumeId, mark),
      retire: (log) => log.retire({ keep: false }),
    });
    const parts = {
      host,
      get id() {
        return voter.idOf(held.get(volumeId)?.name ?? '');
      },
      voter,
      replicaLog,
      dialer: (record: VolumeRecord) => this.dialerFor(record),
    };
    const detector = new FailureDetector(parts, this.hooks.successorOf(parts));
    this.held.set(volumeId, { replicaLog, detector });
    return replicaLog;
  }

  private inUse(): ReplicaLog[] {
    return [...this.held.values()].map(({ replicaLog }) => replicaLog).filter(({ log }) => log);
  }

  private dialerFor(record: VolumeRecord): Dialer {
    return this.dialerAs(this.voter.isNamedIn(record) ? this.voter.addressOf(record.name) : undefined);
  }

  /** Each log gets an equal share of the capacity, and of the free space. */
  private reshare(): void {
    const replicaLogs = this.inUse();
    if (replicaLogs.length === 0) return;
    const freeBytes = this.freeBytes() / replicaLogs.length;
    for (const replicaLog of replicaLogs)
      replicaLog.setShare(this.settings.capacityBytes / replicaLogs.length, freeBytes);
  }

  private freeBytes(): number {
    try {
      return this.data.folder.freeBytes();
    } catch (error) {
      rethrowBug(error);
      return 0;
    }
  }

  private statusOf(record: VolumeRecord): HeldVolumeStatus {
    const { replicaLog, detector } = this.held.get(record.volumeId) ?? {};
    const isInSync = this.voter.isInSync(record.name);
    const isStuck = detector?.problem && !detector.successor.progress && !isSettled(record);
    return {
      name: record.name,
      state: isStuck && this.voter.isNamedIn(record) ? 'stranded' : record.state,
      problem: replicaLog?.unreadable?.error.message ?? detector?.problem,
      role: isInSync ? 'in-sync' : this.settings.capacityBytes === 0 ? 'witness' : 'out-of-sync',
      epoch: record.epoch,
      owner: record.replicator?.host ?? '',
      source: record.source.uri,
      dirtyBytes: replicaLog?.usedBytes ?? 0,
      takeover: detector?.successor.progress,
      takeovers: detector?.successor.takeovers,
    };
  }
}
