import type { Proposal } from '../../heartbeat/ballot.js';
import { HEARTBEATS_PER_TIMEOUT } from '../../heartbeat/lease.js';
import {
  allNodes,
  inSyncStandbys,
  isEtcd,
  isInSync,
  outranks,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import { Voter } from '../../heartbeat/voter.js';
import { ENLIST } from '../../replica/mirror-protocol.js';
import { ReplicaLog } from '../../replica/replica-log.js';
import { askPeer, type ReplicaService } from '../../replica/service.js';
import type { DirtyLog } from '../../src/cache/dirty-log.js';
import type { FailoverStatus } from '../../src/control/status.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Log } from '../../src/log/log.js';
import type { Sequence } from '../../src/log/record.js';
import { isHotList } from '../../src/read-cache/hot-list.js';
import type { OpenCleanReader } from '../../src/read-cache/open.js';
import type { VolumeContext } from '../owner/context.js';
import { StandbyCache } from './standby-cache.js';

// In heartbeat timeouts.
const STAGGER = 1 / 12;
const HEAD_START = 1;
const FIRST_RETRY = 1 / 24;
/** The longest waits after a try that won no epoch, and after a promotion that failed, when replicas need their turn. */
const [LAST_LOOK, LAST_RETRY] = [1 / 2, 4];
const AT_ONCE = 3;
const LEAVE_WITHIN = 3;
/** etcd ends a lease only a whole timeout after it was challenged, so there a late heartbeat is reason enough. */
const LATE = 1.25 / HEARTBEATS_PER_TIMEOUT;
const POLL_MS = 25;

export interface StandbyHooks {
  readonly service: ReplicaService;
  /** Where other hosts reach this one. */
  readonly address: string;
}

export interface StandbyParts extends StandbyHooks {
  readonly hasFenceCommand: boolean;
  readonly openCleanReader: OpenCleanReader | undefined;
  /** Another standby asks this host, as the owner, for a place in the circle. */
  enlist(address: string): void;
}

/**
 * What --standby adds to a volume. Its cache folder votes at all times, and is a replica whenever its log is not lent
 * to this host's own replicator.
 */
export class Standby {
  readonly cache: StandbyCache;
  /** Why the last try for the volume failed, while no owner is heard. */
  problem: string | undefined;
  private readonly voter: Voter;
  private readonly replicaLog: ReplicaLog;
  private isLent = true;
  private isLeaving = false;
  private ownersObstacle: string | undefined;
  private inSyncMs = -Infinity;
  private lastHolder: string | undefined;
  private silentSinceMs: number | undefined;
  private nextTryMs = 0;
  private failures = 0;
  private ticks = 0;

  constructor(
    private readonly context: VolumeContext,
    private readonly parts: StandbyParts,
  ) {
    const { host, folder } = context;
    this.cache = new StandbyCache(context, parts.openCleanReader);
    this.replicaLog = new ReplicaLog(host, {
      open: (last) => this.rewind(last),
      create: (mark, proposal) => this.startCopy(mark, proposal),
      retire: () => folder.dropLog().then(() => this.cache.follow(undefined)),
    });
    this.voter = new Voter(folder.data, host.clock, (volumeId) => {
      const isVoid = (): boolean => folder.isCopy && this.replicaLog.log?.volumeId === volumeId;
      this.replicaLog.exclusively(() => (isVoid() ? this.replicaLog.drop() : undefined)).catch(rethrowBug);
    });
    this.voter.announce({
      standby: true,
      hasFenceCommand: parts.hasFenceCommand || undefined,
      machine: host.machineId,
    });
  }

  get address(): string {
    return this.parts.address;
  }

  get record(): VolumeRecord | undefined {
    return this.voter.recordOf(this.context.settings.name);
  }

  /** It is counted on, and is being sent the log of another host. */
  get isInSync(): boolean {
    const { record, id } = this;
    const isHeard = record?.epoch === record?.replicator?.epoch && this.holder === record?.replicator?.id;
    return (
      record !== undefined &&
      isHeard &&
      this.holder !== id &&
      isInSync(record, id) &&
      this.replicaLog.isAttached
    );
  }

  get mayTryAgain(): boolean {
    return this.context.host.clock.nowMs() >= this.nextTryMs;
  }

  get followsAtOnce(): boolean {
    return this.context.host.clock.nowMs() - this.inSyncMs < AT_ONCE * this.timeoutMs;
  }

  async open(): Promise<void> {
    const { source, settings } = this.context;
    await this.reclaim();
    this.parts.service.setStandby(settings.name, {
      voter: this.voter,
      // The owner's probe then checks the very source that a promotion would use.
      resolveSource: () => source,
      replicaLogOf: (proposal) => this.admit(proposal),
      reshare: () => this.reshare(),
      brief: (obstacle, hotList) => {
        this.ownersObstacle = obstacle;
        if (hotList.length > 0 && isHotList(hotList)) this.cache.warmFrom(hotList);
      },
      enlist: (address) => this.parts.enlist(address),
    });
  }

  /** Takes the log from its senders. Nothing that they have begun is still under way when this resolves. */
  lend(): Promise<void> {
    return this.replicaLog.exclusively(async () => {
      if (this.isLent) return;
      this.isLent = true;
      this.replicaLog.letGo('the standby is being promoted');
      await this.cache.pause();
      this.context.folder.keepIndex(this.cache.dirty);
    });
  }

  /** `dirty` is the index of a cache that has ended. */
  reclaim(dirty?: DirtyLog): Promise<void> {
    return this.replicaLog.exclusively(async () => {
      if (!this.isLent) return;
      const { folder } = this.context;
      await this.cache.follow(folder.log, dirty);
      this.replicaLog.adopt(folder.log);
      this.isLent = false;
      this.ownersObstacle = undefined;
      this.reshare();
    });
  }

  /** Whether this host should try for the volume now. Its voter may be out of date: the try finds out. */
  isDue(): boolean {
    const { record, holder, id, timeoutMs } = this;
    const nowMs = this.context.host.clock.nowMs();
    if (this.isLeaving) return false;
    if (holder !== this.lastHolder && this.lastHolder !== id) this.nextTryMs = 0;
    this.lastHolder = holder;
    if (!record || !allNodes(record).some((node) => node.id === id)) return nowMs >= this.nextTryMs;
    const isFlusher = record.state === 'taking-over' && holder === record.owner;
    const leftMs = this.voter.leaseLeftMs(record.name);
    const isLate = record.voters.some(isEtcd) && leftMs < (1 - LATE) * timeoutMs;
    if (holder !== undefined && holder !== id && !isFlusher && !isLate) {
      if (holder === record.replicator?.id) [this.failures, this.problem] = [0, undefined];
      this.silentSinceMs = undefined;
      return false;
    }
    this.silentSinceMs ??= nowMs;
    const isOwn = holder === id || record.replicator?.id === id;
    return (
      nowMs >= Math.max(this.nextTryMs, isOwn ? 0 : this.silentSinceMs + this.turnIn(record) * timeoutMs)
    );
  }

  /** `found` is the newest record that the try saw. */
  tryFailed(error: unknown, found: VolumeRecord | undefined, hadEpoch: boolean): void {
    const { host, settings } = this.context;
    this.problem = messageOf(error);
    const waits = Math.min(FIRST_RETRY * 2 ** this.failures++, hadEpoch ? LAST_RETRY : LAST_LOOK);
    this.nextTryMs = host.clock.nowMs() + waits * this.timeoutMs * (0.5 + host.random.fraction() / 2);
    const nodes = found ? allNodes(found) : [];
    const owner = nodes.find(({ id }) => id === found?.replicator?.id);
    if (owner && !nodes.some(({ id }) => id === this.id))
      askPeer(host, owner.address, ENLIST, { name: settings.name, address: this.address }, this.timeoutMs);
  }

  status(): FailoverStatus {
    const { record } = this;
    const owner = record?.replicator?.host;
    if (this.isInSync)
      return {
        role: 'standby',
        owner,
        ready: this.ownersObstacle === undefined,
        problem: this.ownersObstacle,
      };
    const isHeard =
      this.holder !== undefined && this.holder === record?.replicator?.id && this.holder !== this.id;
    const problem = isHeard ? `this host is not in sync with the owner on ${owner}` : 'no owner is heard';
    return { role: 'standby', owner, ready: false, problem: this.problem ?? problem };
  }

  tick(): void {
    const { host, folder } = this.context;
    const { record } = this;
    if (this.isLent) return;
    this.replicaLog.tick(false);
    if (++this.ticks % 10 === 0) this.reshare();
    if (!record) return;
    if (record.source.uri === this.context.source.uri) this.context.grow(record.source.sizeBytes);
    if (!this.isInSync) return;
    this.inSyncMs = host.clock.nowMs();
    if (!folder.isCopy || outranks(record, folder.record)) folder.noteCopy(record).catch(rethrowBug);
  }

  /** Asks a living owner to count on this host no more, so that no write waits for it. */
  async leave(): Promise<void> {
    const { clock } = this.context.host;
    const endMs = clock.nowMs() + LEAVE_WITHIN * this.timeoutMs;
    this.isLeaving = true;
    this.voter.announce({ leaving: true });
    const isAwaited = (): boolean => {
      const { record, holder, id } = this;
      if (!record || holder === id || holder !== record.replicator?.id) return false;
      return (
        isInSync(record, id) || (record.voters.length < 3 && record.voters.some((node) => node.id === id))
      );
    };
    if (!isAwaited()) return;
    while (isAwaited() && clock.nowMs() < endMs) await sleep(clock, POLL_MS);
    // The owner still needs the answer to the record that let this host go.
    await sleep(clock, 4 * POLL_MS);
  }

  async close(): Promise<void> {
    this.parts.service.setStandby(this.context.settings.name, undefined);
    await this.lend();
    await this.cache.close();
  }

  private get id(): string {
    return this.context.folder.data.id;
  }

  private get holder(): string | undefined {
    return this.voter.leaseHolder(this.context.settings.name);
  }

  private get timeoutMs(): number {
    return (this.record ?? this.context.settings).heartbeatTimeoutMs;
  }

  /** In-sync standbys go first, one after the other. */
  private turnIn(record: VolumeRecord): number {
    const first = inSyncStandbys(record);
    const rank = first.findIndex(({ id }) => id === this.id);
    return rank >= 0 ? rank * STAGGER : first.length > 0 ? HEAD_START : 0;
  }

  private admit({ volumeId, epoch }: Proposal): ReplicaLog {
    const { folder, settings } = this.context;
    const own = folder.record;
    if (this.isLent) throw new BelayError('NO_LEASE', 'it is trying to serve the volume itself');
    // Its own voter may have missed the epoch that this host served in.
    if (own?.volumeId === volumeId && epoch < own.epoch + Number(own.owner === this.id))
      throw new BelayError('FENCED', 'the standby has a newer epoch');
    if (own?.volumeId !== volumeId && folder.isDirty && !settings.discardDirty) {
      throw new BelayError(
        'FOREIGN',
        `its cache holds ${folder.describeSize()} of dirty data of another volume. Stop it and run \`belay recover\` on that cache. Only --discard-dirty drops the data.`,
      );
    }
    return this.replicaLog;
  }

  private async rewind(last: Sequence | undefined): Promise<Log | undefined> {
    const { host, folder } = this.context;
    const droppedRecords = (folder.log?.tail ?? 0) - (last ?? Infinity);
    if (droppedRecords > 0)
      host.logger.warn(
        `Dropping the last ${droppedRecords} records of the log: the volume went on without them.`,
      );
    await folder.reopenLog(last);
    await this.cache.follow(folder.log);
    return folder.log;
  }

  private async startCopy(mark: Sequence, { volumeId }: Proposal): Promise<Log> {
    const { record } = this;
    if (record?.volumeId !== volumeId)
      throw new BelayError('NOT_FOUND', 'it has no record of the volume yet');
    const log = await this.context.folder.startCopy(record, mark, { keepsOnlyUnprotected: true });
    await this.cache.follow(log);
    return log;
  }

  private reshare(): void {
    const { logBytes, data } = this.context.folder;
    try {
      if (this.replicaLog.log) this.replicaLog.setShare(logBytes, data.folder.freeBytes());
    } catch (error) {
      rethrowBug(error);
    }
  }
}
