import { LEASE_MARGIN } from '../../heartbeat/lease.js';
import { MAX_SHARERS, type Sharing } from '../../heartbeat/volume-record.js';
import type { Cache } from '../../src/cache/cache.js';
import type { SharerStatus, VolumeStatus } from '../../src/control/status.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { within } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import type { Epoch } from '../../src/log/record.js';
import type { Rpc } from '../../src/net/rpc.js';
import { MIB } from '../../src/util/units.js';
import { Waiters } from '../../src/util/waiters.js';
import type { Circle } from '../owner/circle.js';
import { longestSubleaseMs } from '../promotion/subleases.js';
import type { ShareContext } from './context.js';
import { RouteLost } from './locks.js';
import {
  type Join,
  MOVED,
  NO_TIMEOUT_MS,
  HEARTBEAT,
  type Terms,
  type Welcome,
  WRITE_LOCK,
} from './protocol.js';
import { Sharer } from './sharer.js';
import { SharingTree } from './sharing-tree.js';

const REGION_BYTES = MIB;
/** Ended sessions whose last write is remembered. */
const MAX_TOMBSTONES = 256;
/** Sharers get this share of the heartbeat timeout to answer a farewell. */
const FAREWELL_SHARE = 1 / 6;

/** The replicator under a lock server. */
export interface Owner {
  readonly cache: Cache;
  /** Missing between epochs. */
  circle(): Circle | undefined;
  hasEnded(): boolean;
  status(): VolumeStatus;
}

/**
 * The owner's side of sharing: sessions, their leases, and their place in the volume record.
 *
 * A session is in the record before it gets a lease, and out of it before its locks are broken. So whoever
 * owns the volume next knows whom to wait for, and whose retained writes are still the newest.
 */
export class LockServer {
  readonly sessions = new Map<string, Sharer>();
  readonly tree: SharingTree;
  readonly waiters = new Waiters();
  readonly cache: Cache;
  readonly volumeId: string;
  readonly timeoutMs: number;
  /** What the record should say. */
  sharing: Sharing;
  /** Sharers' writes wait. */
  isPaused = false;
  isClosed = false;
  private readonly host: Host;
  private readonly tombstones = new Map<string, number | undefined>();
  /** When the last lease from a former owner has ended. */
  private readonly formerLapseMs: number;

  constructor(
    private readonly context: ShareContext,
    private readonly owner: Owner,
  ) {
    const { circle } = this;
    const { sharing, volumeId, heartbeatTimeoutMs } = circle!.lease.record;
    this.host = context.volume.host;
    this.cache = owner.cache;
    this.sharing = sharing!;
    this.volumeId = volumeId;
    this.timeoutMs = heartbeatTimeoutMs;
    this.tree = new SharingTree(context.hooks.regionBytes ?? REGION_BYTES);
    this.formerLapseMs = this.host.clock.nowMs() + longestSubleaseMs(circle!.lease.record);
    for (const id of this.sharing.sessions) this.addSharer(id, true).lapseMs = this.formerLapseMs;
  }

  get leasedEpoch(): Epoch {
    return this.isClosed ? 0 : (this.circle?.leasedEpoch() ?? 0);
  }

  /** The replicator has stopped, so its errors say nothing about the request that met them. */
  get hasEnded(): boolean {
    return this.isClosed || this.owner.hasEnded();
  }

  /** A write that is answered now would outlive this host. */
  get isMirroring(): boolean {
    return this.circle?.isMirroring === true;
  }

  get circle(): Circle | undefined {
    return this.owner.circle();
  }

  async join(rpc: Rpc, join: Join): Promise<{ sharer: Sharer; welcome: Welcome }> {
    if (join.volumeId !== this.volumeId)
      throw new BelayError('NOT_FOUND', 'it owns another volume of that name');
    if (this.leasedEpoch === 0) throw new BelayError('NO_LEASE', 'the owner has no lease');
    const known = this.sessions.get(join.session ?? '');
    if (known?.dropping) await known.dropping;
    const sharer = known && !known.dropping ? known : await this.enrol();
    const ticket = this.host.random.id();
    sharer.connect(rpc, ticket, this.leasedEpoch, join);
    sharer.extendLease(this.host.clock.nowMs() + this.timeoutMs);
    // What it repeats must not be overtaken by what it sent before.
    await this.waiters.until(() => sharer.writesInFlight === 0);
    if (sharer !== known) this.host.logger.info(`${join.host} (${join.address}) shares the volume.`);
    const welcome = {
      session: sharer.id,
      ticket,
      applied: this.tombstones.get(join.session ?? ''),
      since: this.sharing.since,
      epoch: sharer.epoch,
      timeoutMs: this.timeoutMs,
    };
    return { sharer, welcome };
  }

  /** Takes a sharer's heartbeats on a connection of their own. */
  attend(rpc: Rpc, ticket: string): void {
    const sharer = [...this.sessions.values()].find((one) => one.ticket === ticket);
    const main = sharer?.rpc;
    if (!main || main.endReason) throw new BelayError('CLOSED', 'the connection has ended');
    void main.ended.then(() => rpc.close());
    rpc.serve(HEARTBEAT, () => {
      if (main.endReason) throw main.endReason;
      return this.heartbeat(sharer);
    });
  }

  heartbeat(sharer: Sharer): Terms {
    const { circle, leasedEpoch, timeoutMs } = this;
    // The source may have been used between two epochs, so the sharer must start afresh.
    if (leasedEpoch !== 0 && leasedEpoch !== sharer.epoch) sharer.rpc?.close();
    const status = this.owner.status();
    const mayBeLazy = status.replication === 'async' && circle?.gate() === 'open';
    sharer.wasToldLazy ||= mayBeLazy;
    sharer.extendLease(this.host.clock.nowMs() + timeoutMs);
    const leaseMs =
      leasedEpoch !== sharer.epoch
        ? 0
        : Math.min(circle!.lease.leaseLeftMs(), timeoutMs * (1 - LEASE_MARGIN));
    return { leaseMs, mayBeLazy, canPunch: this.cache.info.canPunch, status };
  }

  resync(sharer: Sharer): void {
    this.tree.cutOut(sharer);
    sharer.startAfresh();
  }

  /** Makes durable what the asker was answered, and with `everyHost` all that was acknowledged anywhere. */
  async commit(everyHost: boolean, asker?: Sharer): Promise<void> {
    if (everyHost) await this.gather(asker);
    await this.cache.flush();
  }

  async drain(): Promise<void> {
    await this.gather();
    await this.cache.drain();
  }

  /** Ends a session that has no lease. */
  drop(sharer: Sharer): void {
    sharer.dropping ??= this.expel(sharer);
    sharer.dropping.catch(rethrowBug);
  }

  tick(): void {
    const { host } = this;
    if (this.isClosed) return;
    const nowMs = host.clock.nowMs();
    if (this.sharing.formerTimeoutMs !== undefined && nowMs >= this.formerLapseMs)
      this.sharing = { ...this.sharing, formerTimeoutMs: undefined };
    for (const sharer of this.sessions.values()) {
      // A sharer is not to blame for an owner that could give it no lease.
      if (this.leasedEpoch === 0) sharer.extendLease(nowMs + this.timeoutMs);
      // Write locks that nobody wants are left to it for a while, for it may come back with writes.
      const graceMs = sharer.demands === 0 && sharer.mayWrite ? this.context.volume.settings.ioTimeoutMs : 0;
      if (sharer.dropping || nowMs < sharer.lapseMs + graceMs) continue;
      host.logger.warn(
        `The sharer on ${sharer.host || 'an unknown host'} (session ${sharer.id}) is silent, and loses its locks.`,
      );
      this.drop(sharer);
    }
    this.waiters.check();
    this.waiters.expire();
  }

  sharers(): SharerStatus[] {
    const { sizeBytes } = this.cache.info;
    const nowMs = this.host.clock.nowMs();
    const lockedBytes = ({ held }: Sharer): number =>
      held.all.reduce(
        (sum, { start, end, value }) =>
          sum + (value === WRITE_LOCK ? Math.max(0, Math.min(end, sizeBytes) - start) : 0),
        0,
      );
    return [...this.sessions.values()].map((sharer) => ({
      host: sharer.host,
      address: sharer.address,
      state: sharer.serving && nowMs < sharer.lapseMs ? 'joined' : 'silent',
      writeLockedBytes: lockedBytes(sharer),
      lenders: this.tree.lendersOf(sharer).map(({ id }) => this.sessions.get(id)!.address),
    }));
  }

  /** The joined sharer with that address or host name. */
  sharerNamed(name: string): Sharer {
    const joined = [...this.sessions.values()].filter((sharer) => sharer.serving);
    const named = joined.filter(({ address, host }) => address === name || host === name);
    if (named.length === 1) return named[0];
    throw new BelayError(
      'NOT_FOUND',
      joined.length === 0
        ? 'no other host shares the volume. Start `belay serve --share` on the new owner first.'
        : `${name} is not the address of one sharer. The sharers are ${joined.map(({ address }) => address).join(', ')}.`,
    );
  }

  pauseWrites(isPaused: boolean): void {
    this.isPaused = isPaused;
    this.waiters.check();
  }

  /** It gives no more leases and takes no more writes, but keeps its connections for `dismiss`. */
  stopServing(): void {
    this.isClosed = true;
  }

  /** Tells the sharers, after a handover where to go, and closes. True if none of them has a lease left. */
  async dismiss(address?: string): Promise<boolean> {
    const { clock } = this.host;
    this.isClosed = true;
    const tell = async ({ rpc, lapseMs, applied }: Sharer): Promise<boolean> => {
      const moved = { address, durable: address === undefined ? undefined : applied };
      const told =
        rpc && within(clock, this.timeoutMs * FAREWELL_SHARE, rpc.call(MOVED, moved, NO_TIMEOUT_MS));
      return (await told?.catch(rethrowBug)) === true || clock.nowMs() >= lapseMs;
    };
    const stopped = await Promise.all([...this.sessions.values()].map(tell));
    this.close();
    return stopped.every(Boolean);
  }

  close(): void {
    const reason = new RouteLost();
    this.isClosed = true;
    for (const { rpc } of this.sessions.values()) rpc?.close();
    this.tree.close(reason);
    this.waiters.fail(reason);
  }

  /** Resolves once the cache has every write that a sharer has acknowledged. */
  private async gather(except?: Sharer): Promise<void> {
    const startMs = this.host.clock.nowMs();
    const pushes = [...this.sessions.values()].flatMap((sharer) =>
      sharer === except ? [] : (sharer.push() ?? []),
    );
    if (pushes.length === 0) return;
    await this.waiters.during(Promise.all(pushes), () => this.context.deadline.overdue(startMs, false));
  }

  private addSharer(id: string, isInherited: boolean): Sharer {
    const sharer = new Sharer(id, isInherited, this.waiters, () => this.context.volume.settings.ioTimeoutMs);
    this.sessions.set(id, sharer);
    this.tree.holders.add(sharer);
    return sharer;
  }

  private async enrol(): Promise<Sharer> {
    // One place is kept for this host, which shares the volume after a handover.
    if (this.sessions.size >= MAX_SHARERS - 1)
      throw new BelayError('NO_SPACE', `a volume has at most ${MAX_SHARERS - 1} sharers. Stop one first.`);
    const sharer = this.addSharer(this.host.random.id(), false);
    await this.record(sharer.id, true);
    sharer.lapseMs = 0;
    return sharer;
  }

  private async expel(sharer: Sharer): Promise<void> {
    sharer.rpc?.close();
    await this.waiters.until(() => sharer.writesInFlight === 0);
    const isDurable = !sharer.mayWrite || (await this.cache.flush().then(() => true, rethrowBug));
    await this.record(sharer.id, false);
    this.tombstones.set(sharer.id, isDurable ? sharer.applied : undefined);
    if (this.tombstones.size > MAX_TOMBSTONES) this.tombstones.delete(this.tombstones.keys().next().value!);
    this.sessions.delete(sharer.id);
    this.tree.holders.delete(sharer);
    this.resync(sharer);
  }

  /** Resolves once the voters have confirmed it. */
  private record(id: string, isListed: boolean): Promise<void> {
    const others = this.sharing.sessions.filter((other) => other !== id);
    this.sharing = { ...this.sharing, sessions: isListed ? [...others, id] : others };
    this.circle?.step();
    return this.waiters.until(
      () => this.leasedEpoch !== 0 && this.circle!.lease.record.sharing!.sessions.includes(id) === isListed,
    );
  }
}
