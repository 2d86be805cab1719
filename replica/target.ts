import { VOTE, VOTE_SERVICE } from '../heartbeat/ballot.js';
import { allNodes, isSettled, type VolumeRecord } from '../heartbeat/volume-record.js';
import { Voter } from '../heartbeat/voter.js';
import type { TargetSettings } from '../src/control/settings.js';
import type { HeldVolumeStatus, TargetStatus } from '../src/control/status.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import { type DataFolder, openDataFolder } from '../src/folder/data-folder.js';
import { every, sleep, type Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { Channel, PeerServer, Service } from '../src/host/transport.js';
import { LOG_PREFIX, removeOrphans } from '../src/log/state.js';
import type { Dialer } from '../src/net/open-rpc.js';
import { Rpc } from '../src/net/rpc.js';
import type { ResolveSource } from '../src/source/connector.js';
import { type ReplicaParts, type Successor, FailureDetector } from './failure-detector.js';
import { loopback } from './loopback.js';
import { MIRROR_SERVICE } from './mirror-protocol.js';
import { ReplicaLog } from './replica-log.js';
import { MirrorSession } from './session.js';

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
  private readonly voter: Voter;
  private readonly held = new Map<
    string,
    { readonly replicaLog: ReplicaLog; readonly detector: FailureDetector }
  >();
  private readonly connections = new Set<Rpc>();
  private timer: Timer | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly host: Host,
    private readonly data: DataFolder,
    private readonly settings: TargetSettings,
    private readonly hooks: TargetHooks,
  ) {
    this.voter = new Voter(data, host.clock, (volumeId) => {
      const replicaLog = this.held.get(volumeId)?.replicaLog;
      replicaLog?.exclusively(() => replicaLog.drop()).catch(rethrowBug);
    });
    this.voter.announce({ hasFenceCommand: hooks.hasFenceCommand || undefined });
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
      target = new ReplicaTarget(host, data, settings, hooks);
      await target.start(server);
      return target;
    } catch (error) {
      await (target ? target.destroy() : data.close());
      throw error;
    }
  }

  status(): TargetStatus {
    const usedBytes = [...this.held.values()].reduce((sum, { replicaLog }) => sum + replicaLog.usedBytes, 0);
    const volumes = this.voter.records().map((record) => this.statusOf(record));
    return { id: this.data.id, capacityBytes: this.settings.capacityBytes, usedBytes, volumes };
  }

  /** What placement goes by. */
  load(): { readonly volumes: number; readonly freeBytes: number } {
    const replicaLogs = this.inUse();
    const usedBytes = replicaLogs.reduce((sum, replicaLog) => sum + replicaLog.usedBytes, 0);
    const spareBytes = Math.max(0, this.settings.capacityBytes - usedBytes);
    return { volumes: replicaLogs.length, freeBytes: Math.min(spareBytes, this.freeBytes()) };
  }

  /** Asks the owners in its fleet to replace it, each as soon as it has filled another replica. */
  setEvacuating(isEvacuating: boolean): void {
    this.voter.announce({ emptying: isEvacuating });
  }

  /** Leaves the circles whose owners are alive, so that maintenance holds nothing. */
  async stop(): Promise<void> {
    const { clock } = this.host;
    const startMs = clock.nowMs();
    this.voter.announce({ leaving: true });
    const isAwaited = (record: VolumeRecord): boolean =>
      !isSettled(record) &&
      allNodes(record).some(({ id }) => id === this.data.id) &&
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

  private async start(server: PeerServer): Promise<void> {
    const { folder, catalog } = this.data;
    removeOrphans(folder, catalog);
    const replicaLogs = catalog.keysUnder(LOG_PREFIX).map((volumeId) => this.replicaLogOf(volumeId));
    for (const replicaLog of replicaLogs) await replicaLog.load();
    this.reshare();
    for (const service of [VOTE_SERVICE, MIRROR_SERVICE])
      server.offer(service, (channel) => this.accept(service, channel));
    let ticks = 0;
    this.timer = every(this.host.clock, TICK_MS, () => {
      if (++ticks % TICKS_PER_RESHARE === 0) this.reshare();
      for (const { replicaLog, detector } of this.held.values()) replicaLog.tick(detector.isCampaigning);
      for (const record of this.voter.records()) {
        if (record.holders && this.settings.capacityBytes > 0) this.replicaLogOf(record.volumeId);
        this.held.get(record.volumeId)?.detector.tick(record);
      }
    });
  }

  private async close(): Promise<void> {
    this.timer?.cancel();
    const held = [...this.held.values()];
    for (const { detector } of held) detector.stop();
    for (const rpc of this.connections) rpc.close();
    for (const { replicaLog } of held) await replicaLog.exclusively(() => replicaLog.log?.close());
    await this.data.close();
  }

  private accept(service: Service, channel: Channel): void {
    const { host, voter, hooks } = this;
    const rpc = new Rpc(channel, host.clock);
    if (this.closing) return rpc.close();
    this.connections.add(rpc);
    void rpc.ended.then(() => this.connections.delete(rpc));
    if (service === VOTE_SERVICE) return rpc.serve(VOTE, (ballot) => voter.vote(ballot));
    const replicaLogOf = (volumeId: string): ReplicaLog => {
      if (this.settings.capacityBytes > 0 || this.held.has(volumeId)) return this.replicaLogOf(volumeId);
      throw new BelayError(
        'DENIED',
        'it has no capacity. Name it with --witness, or start it with --capacity.',
      );
    };
    new MirrorSession(rpc, {
      host,
      voter,
      resolveSource: hooks.resolveSource,
      replicaLogOf,
      reshare: () => this.reshare(),
    });
  }

  private replicaLogOf(volumeId: string): ReplicaLog {
    const known = this.held.get(volumeId);
    if (known) return known.replicaLog;
    const { host, data, voter } = this;
    const replicaLog: ReplicaLog = new ReplicaLog(volumeId, () => ({
      host,
      data,
      capacityBytes:
        this.settings.capacityBytes / (1 + this.inUse().filter((other) => other !== replicaLog).length),
    }));
    const parts = {
      host,
      id: data.id,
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
    const own = allNodes(record).find(({ id }) => id === this.data.id)?.address;
    return {
      connect: async (address, service) => {
        if (address !== own) return this.host.transport.connect(address, service);
        const [near, far] = loopback(this.host.clock);
        this.accept(service, far);
        return near;
      },
    };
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
    return {
      name: record.name,
      state:
        detector?.problem && !detector.successor.progress && !isSettled(record) ? 'stranded' : record.state,
      problem: replicaLog?.unreadable?.error.message ?? detector?.problem,
      role: isInSync ? 'in-sync' : this.settings.capacityBytes === 0 ? 'witness' : 'out-of-sync',
      epoch: record.epoch,
      owner: record.replicator?.host ?? '',
      source: record.source.uri,
      dirtyBytes: replicaLog?.usedBytes ?? 0,
      takeover: detector?.successor.progress,
    };
  }
}
