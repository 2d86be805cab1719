import { LEASE_MARGIN } from '../../heartbeat/lease.js';
import { MAX_SHARERS, type Sharing } from '../../heartbeat/volume-record.js';
import { DONE } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import type { SharerStatus, VolumeStatus } from '../../src/control/status.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { within } from '../../src/host/clock.js';
import type { Epoch } from '../../src/log/record.js';
import type { Rpc } from '../../src/net/rpc.js';
import { MIB } from '../../src/util/units.js';
import { Waiters } from '../../src/util/waiters.js';
import type { Circle } from '../owner/circle.js';
import { longestLoanMs } from '../promotion/subleases.js';
import type { ShareContext } from './context.js';
import { RouteLost } from './locks.js';
import { type Join, MOVED, NO_TIMEOUT_MS, PULSE, type Terms, type Welcome, WRITE_LOCK } from './protocol.js';
import { Member } from './sharer.js';
import { SharingTree } from './sharing-tree.js';

const REGION_BYTES = MIB;
/** Ended sessions whose last write is remembered. */
const MAX_EPITAPHS = 256;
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
export class Root {
  readonly members = new Map<string, Member>();
  readonly tree: SharingTree;
  readonly waiters = new Waiters();
  readonly cache: Cache;
  readonly volumeId: string;
  readonly timeoutMs: number;
  /** What the record should say. */
  sharing: Sharing;
  /** Sharers' writes wait. */
  isHolding = false;
  isClosed = false;
  private readonly epitaphs = new Map<string, number | undefined>();
  /** When the last lease from a former owner has ended. */
  private readonly formerLapseMs: number;

  constructor(
    private readonly context: ShareContext,
    private readonly owner: Owner,
  ) {
    const { circle } = this;
    const { sharing, volumeId, heartbeatTimeoutMs } = circle!.tenure.record;
    this.cache = owner.cache;
    this.sharing = sharing!;
    this.volumeId = volumeId;
    this.timeoutMs = heartbeatTimeoutMs;
    this.tree = new SharingTree(context.hooks.regionBytes ?? REGION_BYTES);
    this.formerLapseMs = context.volume.host.clock.nowMs() + longestLoanMs(circle!.tenure.record);
    for (const id of this.sharing.sessions) this.addMember(id, true).lapseMs = this.formerLapseMs;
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

  async join(rpc: Rpc, join: Join): Promise<{ member: Member; welcome: Welcome }> {
    if (join.volumeId !== this.volumeId)
      throw new BelayError('NOT_FOUND', 'it owns another volume of that name');
    if (this.leasedEpoch === 0) throw new BelayError('NO_LEASE', 'the owner has no lease');
    const known = this.members.get(join.session ?? '');
    if (known?.dropping) await known.dropping;
    const member = known && !known.dropping ? known : await this.enrol();
    member.rpc?.close(new BelayError('CLOSED', 'the sharer has a newer connection'));
    const ticket = this.context.volume.host.random.id();
    Object.assign(member, {
      rpc,
      ticket,
      isSettled: false,
      epoch: this.leasedEpoch,
      host: join.host,
      address: join.address,
    });
    member.lapseMs = Math.max(member.lapseMs, this.context.volume.host.clock.nowMs() + this.timeoutMs);
    // What it repeats must not be overtaken by what it sent before.
    await this.waiters.until(() => member.writesInFlight === 0);
    if (member !== known)
      this.context.volume.host.logger.info(`${join.host} (${join.address}) shares the volume.`);
    const welcome = {
      session: member.id,
      ticket,
      applied: this.epitaphs.get(join.session ?? ''),
      since: this.sharing.since,
      epoch: member.epoch,
      timeoutMs: this.timeoutMs,
    };
    return { member, welcome };
  }

  /** Takes a sharer's pulses on a connection of their own. */
  attend(rpc: Rpc, ticket: string): void {
    const member = [...this.members.values()].find((one) => one.ticket === ticket);
    const main = member?.rpc;
    if (!main || main.endReason) throw new BelayError('CLOSED', 'the connection has ended');
    void main.ended.then(() => rpc.close());
    rpc.serve(PULSE, () => {
      if (main.endReason) throw main.endReason;
      return this.pulse(member);
    });
  }

  pulse(member: Member): Terms {
    const { circle, leasedEpoch, timeoutMs } = this;
    // The source may have been used between two epochs, so the sharer must start afresh.
    if (leasedEpoch !== 0 && leasedEpoch !== member.epoch) member.rpc?.close();
    const status = this.owner.status();
    const mayBeLazy = status.replication === 'async' && circle?.gate() === 'open';
    member.wasToldLazy ||= mayBeLazy;
    member.lapseMs = Math.max(member.lapseMs, this.context.volume.host.clock.nowMs() + timeoutMs);
    const leaseMs =
      leasedEpoch !== member.epoch
        ? 0
        : Math.min(circle!.tenure.leaseLeftMs(), timeoutMs * (1 - LEASE_MARGIN));
    return { leaseMs, mayBeLazy, canPunch: this.cache.info.canPunch, status };
  }

  settle(member: Member): void {
    this.tree.cutOut(member);
    member.startAfresh();
  }

  /** Makes durable what the asker was answered, and with `everyHost` all that was acknowledged anywhere. */
  async commit(everyHost: boolean, asker?: Member): Promise<void> {
    if (everyHost) await this.gather(asker);
    await this.cache.flush();
  }

  async drain(): Promise<void> {
    await this.gather();
    await this.cache.drain();
  }

  /** Ends a session that has no lease. */
  drop(member: Member): void {
    member.dropping ??= this.expel(member);
    member.dropping.catch(rethrowBug);
  }

  tick(): void {
    const { host } = this.context.volume;
    if (this.isClosed) return;
    const nowMs = host.clock.nowMs();
    if (this.sharing.formerTimeoutMs !== undefined && nowMs >= this.formerLapseMs)
      this.sharing = { ...this.sharing, formerTimeoutMs: undefined };
    for (const member of this.members.values()) {
      // A sharer is not to blame for an owner that could give it no lease.
      if (this.leasedEpoch === 0) member.lapseMs = Math.max(member.lapseMs, nowMs + this.timeoutMs);
      // Write locks that nobody wants are left to it for a while, for it may come back with writes.
      const graceMs = member.demands === 0 && member.mayWrite ? this.context.volume.settings.ioTimeoutMs : 0;
      if (member.dropping || nowMs < member.lapseMs + graceMs) continue;
      host.logger.warn(
        `The sharer on ${member.host || 'an unknown host'} (session ${member.id}) is silent, and loses its locks.`,
      );
      this.drop(member);
    }
    this.waiters.check();
    this.waiters.expire();
  }

  sharers(): SharerStatus[] {
    const { sizeBytes } = this.cache.info;
    const nowMs = this.context.volume.host.clock.nowMs();
    const lockedBytes = ({ held }: Member): number =>
      held.all.reduce(
        (sum, { start, end, value }) =>
          sum + (value === WRITE_LOCK ? Math.max(0, Math.min(end, sizeBytes) - start) : 0),
        0,
      );
    return [...this.members.values()].map((member) => ({
      host: member.host,
      address: member.address,
      state: member.serving && nowMs < member.lapseMs ? 'joined' : 'silent',
      writeLockedBytes: lockedBytes(member),
      lenders: this.tree.lendersOf(member).map(({ id }) => this.members.get(id)!.address),
    }));
  }

  /** The joined sharer with that address or host name. */
  sharerNamed(name: string): Member {
    const joined = [...this.members.values()].filter((member) => member.serving);
    const named = joined.filter(({ address, host }) => address === name || host === name);
    if (named.length === 1) return named[0];
    throw new BelayError(
      'NOT_FOUND',
      joined.length === 0
        ? 'no other host shares the volume. Start `belay serve --share` on the new owner first.'
        : `${name} is not the address of one sharer. The sharers are ${joined.map(({ address }) => address).join(', ')}.`,
    );
  }

  holdWrites(isHolding: boolean): void {
    this.isHolding = isHolding;
    this.waiters.check();
  }

  /** It gives no more leases and takes no more writes, but keeps its connections for `dismiss`. */
  stopServing(): void {
    this.isClosed = true;
  }

  /** Tells the sharers, after a handover where to go, and closes. True if none of them has a lease left. */
  async dismiss(address?: string): Promise<boolean> {
    const { clock } = this.context.volume.host;
    this.isClosed = true;
    const late = (): Error => new BelayError('TIMEOUT', 'the sharer did not answer');
    const tell = async ({ rpc, lapseMs, applied }: Member): Promise<boolean> => {
      const told =
        rpc &&
        within(
          clock,
          this.timeoutMs * FAREWELL_SHARE,
          rpc.call(MOVED, { address, durable: address === undefined ? undefined : applied }, NO_TIMEOUT_MS),
          late,
        );
      return (await told?.catch(rethrowBug)) === true || clock.nowMs() >= lapseMs;
    };
    const stopped = await Promise.all([...this.members.values()].map(tell));
    this.close();
    return stopped.every(Boolean);
  }

  close(): void {
    const reason = new RouteLost();
    this.isClosed = true;
    for (const { rpc } of this.members.values()) rpc?.close();
    this.tree.close(reason);
    this.waiters.fail(reason);
  }

  /** Resolves once the cache has every write that a sharer has acknowledged. */
  private gather(except?: Member): Promise<void> {
    const startMs = this.context.volume.host.clock.nowMs();
    const pushes = [...this.members.values()].flatMap((member) =>
      member === except ? [] : (member.push() ?? []),
    );
    if (pushes.length === 0) return DONE;
    let isDone = false;
    Promise.all(pushes).then(() => {
      isDone = true;
      this.waiters.check();
    }, rethrowBug);
    return this.waiters.until(
      () => isDone,
      () => this.context.patience.overdue(startMs, false),
    );
  }

  private addMember(id: string, isInherited: boolean): Member {
    const member = new Member(id, isInherited, this.waiters, () => this.context.volume.settings.ioTimeoutMs);
    this.members.set(id, member);
    this.tree.holders.add(member);
    return member;
  }

  private async enrol(): Promise<Member> {
    // One place is kept for this host, which shares the volume after a handover.
    if (this.members.size >= MAX_SHARERS - 1)
      throw new BelayError('NO_SPACE', `a volume has at most ${MAX_SHARERS - 1} sharers. Stop one first.`);
    const member = this.addMember(this.context.volume.host.random.id(), false);
    await this.record(member.id, true);
    member.lapseMs = 0;
    return member;
  }

  private async expel(member: Member): Promise<void> {
    member.rpc?.close();
    await this.waiters.until(() => member.writesInFlight === 0);
    const isDurable = !member.mayWrite || (await this.cache.flush().then(() => true, rethrowBug));
    await this.record(member.id, false);
    this.epitaphs.set(member.id, isDurable ? member.applied : undefined);
    if (this.epitaphs.size > MAX_EPITAPHS) this.epitaphs.delete(this.epitaphs.keys().next().value!);
    this.members.delete(member.id);
    this.tree.holders.delete(member);
    this.settle(member);
  }

  /** Resolves once the voters have confirmed it. */
  private record(id: string, isListed: boolean): Promise<void> {
    const others = this.sharing.sessions.filter((other) => other !== id);
    this.sharing = { ...this.sharing, sessions: isListed ? [...others, id] : others };
    this.circle?.step();
    return this.waiters.until(
      () => this.leasedEpoch !== 0 && this.circle!.tenure.record.sharing!.sessions.includes(id) === isListed,
    );
  }
}
