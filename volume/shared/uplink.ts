import { HEARTBEATS_PER_TIMEOUT } from '../../heartbeat/lease.js';
import { PROBE } from '../../replica/mirror-protocol.js';
import { answerProbe } from '../../replica/probe.js';
import { BLOCK_BYTES, type Extent } from '../../src/block-device.js';
import { BelayError, rethrowBug, toError } from '../../src/errors.js';
import { every, type Timer } from '../../src/host/clock.js';
import { openRpc } from '../../src/net/open-rpc.js';
import { malformed, type Method, type Rpc } from '../../src/net/rpc.js';
import type { CleanReader, Origin } from '../../src/read-cache/clean-reader.js';
import { allFinished } from '../../src/util/in-parallel.js';
import { EVERYTHING, isWholeBlocks, piecesOf, type Range, widen } from '../../src/util/spans.js';
import { Waiters } from '../../src/util/waiters.js';
import { readCacheOptions } from '../owner/assembly.js';
import { HUNG_DISK } from '../owner/disk-probe.js';
import type { ShareContext } from './context.js';
import { Locks, type Pin, RouteLost } from './locks.js';
import type { Connection } from './outbox.js';
import * as share from './protocol.js';
import type { Change, Route } from './route.js';

/** After this share of the heartbeat timeout without a lease, the sharer looks for another owner. */
const UNLEASED_SHARE = 1 / 4;
const HUNG_TIMEOUTS = 2;
/** Of each kind of call, so that none can keep another waiting. With reads, it bounds their data too. */
const MAX_OPEN_CALLS = 32;

/** A sharer's connection to the owner, with the lease, the locks and the cached data that depend on it. */
export class Uplink implements Route, Connection {
  readonly locks: Locks;
  /** Set once it is joined. */
  welcome!: share.Welcome;
  terms!: share.Terms;
  /** The volume closes it. */
  clean: CleanReader | undefined;
  hasResynced = false;
  /** It was given up because this host's disk did not answer. */
  hasHung = false;
  endReason: Error | undefined;
  /** Where the owner said that the volume has gone. */
  nextAddress: string | undefined;
  private leaseUntilMs = -Infinity;
  private heartbeats: Timer | undefined;
  private diskWatch: Timer | undefined;
  /** Until it is there, the heartbeats go with the data. */
  private heartbeatRpc: Rpc | undefined;
  private isSendingHeartbeats = false;
  private readonly openCalls = new Map<string, number>();
  private readonly waiters = new Waiters();

  private constructor(
    private readonly context: ShareContext,
    private readonly rpc: Rpc,
    readonly address: string,
    readonly volumeId: string,
  ) {
    this.locks = new Locks({
      mayStart: () => this.hasLease,
      borrow: ({ start, end, level }) => this.call(share.BORROW, { start, end, level }),
    });
    rpc.serve(share.GRANT, (lock) => this.locks.grant(lock));
    rpc.serve(share.RECALL, (kept) => this.recall(kept));
    rpc.serve(share.PUSH, () => context.outbox.answered(EVERYTHING));
    rpc.serve(share.MOVED, ({ address: next, durable }) => {
      if (durable !== undefined && this.hasResynced && !this.endReason) context.outbox.letGo(durable);
      this.nextAddress = next;
      // The owner hangs up once it has the answer.
      this.end(new BelayError('CLOSED', next ? `the volume has moved to ${next}` : 'the owner is stopping'));
      context.volume.host.clock.after(this.welcome?.timeoutMs ?? 0, () => rpc.close());
    });
    rpc.serve(PROBE, (request) =>
      answerProbe(context.volume.host.clock, context.volume.source, request, this.welcome?.timeoutMs ?? 0),
    );
    void rpc.ended.then((reason) => this.end(reason));
  }

  static async join(context: ShareContext, address: string, volumeId: string): Promise<Uplink> {
    const { host, settings } = context.volume;
    const { hooks, outbox } = context;
    const { clock } = host;
    const { name, heartbeatTimeoutMs: timeoutMs } = settings;
    const join = {
      name,
      volumeId,
      session: outbox.session,
      host: host.name.slice(0, 256),
      address: hooks.service.address,
    };
    const rpc = await openRpc(host, address, share.SHARE_SERVICE, timeoutMs / 2);
    const uplink = new Uplink(context, rpc, address, volumeId);
    try {
      uplink.welcome = await rpc.call(share.JOIN, join, timeoutMs);
      await uplink.renewLease();
      if (uplink.endReason) throw uplink.endReason;
      uplink.heartbeats = every(clock, uplink.welcome.timeoutMs / HEARTBEATS_PER_TIMEOUT, () =>
        uplink.heartbeat(),
      );
      uplink.attend().catch(rethrowBug);
      // It may become the owner one day, and `nbd://localhost` is another disk on each host.
      if (!context.volume.isReady && !settings.readOnly)
        await rpc.call(share.CHECK_SOURCE, {}, share.NO_TIMEOUT_MS);
      // This host's own campaign must close the folder before `resync`, and cannot while the disk hangs.
      uplink.watchDisk(Math.max(timeoutMs, uplink.welcome.timeoutMs));
      return uplink;
    } catch (error) {
      uplink.giveUp(toError(error));
      throw error;
    }
  }

  get isClosed(): boolean {
    return this.endReason !== undefined;
  }

  get hasLease(): boolean {
    return this.context.volume.host.clock.nowMs() < this.leaseUntilMs;
  }

  /** The read cache keeps only what a lock covers, and this host's writes have not overtaken. */
  private get origin(): Origin {
    const sizeBytes = (): number => this.terms.status.sizeBytes;
    return {
      get sizeBytes() {
        return sizeBytes();
      },
      read: (block, target) => this.fetch(block * BLOCK_BYTES, target),
      isDirty: (block) => {
        const range = { start: block * BLOCK_BYTES, end: (block + 1) * BLOCK_BYTES };
        return !this.locks.held.exceeds(range, share.NONE) || this.context.outbox.isUnanswered(range);
      },
    };
  }

  /** Repeats what the sharer retains, and starts afresh. */
  async resync(): Promise<void> {
    const { outbox, volume } = this.context;
    // It borrows no room from the log. Warming would take locks from hosts that are using them.
    const options = { ...readCacheOptions(volume, this.origin), room: undefined, hotList: Buffer.alloc(0) };
    const leasedEpoch = (): number => (this.hasLease ? this.welcome.epoch : 0);
    this.diskWatch?.cancel();
    // The writes go first, for they are in memory even if the disk has failed.
    await outbox.repeat(this);
    this.watchDisk(this.welcome.timeoutMs);
    const opening = this.context.openReadCache(options, { volumeId: this.volumeId, leasedEpoch });
    this.clean = await opening.finally(() => this.diskWatch?.cancel());
    await this.call(share.RESYNC, {});
    this.checkOpen();
    this.hasResynced = true;
    outbox.connect(this, this.welcome.epoch);
    this.clean.warm();
  }

  async read(offset: number, target: Buffer): Promise<void> {
    const { outbox } = this.context;
    const range = { start: offset, end: offset + target.length };
    const { start, end } = widen(range);
    if (outbox.isUnanswered(range)) await outbox.answered(range);
    this.checkOpen();
    const blocks = isWholeBlocks(range) ? target : Buffer.allocUnsafe(end - start);
    await this.clean!.read(start / BLOCK_BYTES, blocks);
    // Without a lease, the lock may have been broken meanwhile.
    if (!this.hasLease) throw new RouteLost();
    if (blocks !== target) blocks.copy(target, 0, offset - start);
  }

  async change(change: Change): Promise<void> {
    this.checkOpen();
    await this.context.outbox.add(change, () => {
      this.forget(widen(change));
      const { replication, maxLagBytes } = this.context.volume.settings;
      // The owner should have every acknowledged write by the time that a hung disk ends the connection.
      const mayBeLazy = this.terms.mayBeLazy && !this.context.probe.isSlow;
      return this.hasLease && mayBeLazy && replication === 'async' ? maxLagBytes : 0;
    });
  }

  async extents(range: Range): Promise<Extent[]> {
    this.checkOpen();
    await this.context.outbox.answered(range);
    return (await this.call(share.EXTENTS, range)).reply;
  }

  prefetch(range: Range): Promise<void> {
    const { start, end } = widen(range);
    return this.clean!.prefetch(start / BLOCK_BYTES, (end - start) / BLOCK_BYTES);
  }

  async flush(everyHost: boolean): Promise<void> {
    this.checkOpen();
    await this.context.outbox.commit(everyHost);
  }

  async apply({ data, ...change }: Change, number?: number): Promise<boolean> {
    // The outbox bounds these, and they must not change places.
    return (await this.send(share.WRITE, { ...change, number }, data && [data])).reply;
  }

  async commit(everyHost: boolean): Promise<void> {
    await this.call(share.COMMIT, { everyHost });
  }

  async drain(): Promise<void> {
    await this.flush(false);
    await this.call(share.DRAIN, {});
  }

  /** Only with nothing retained. It spares the others the wait for this host's lease. */
  async leave(): Promise<void> {
    this.end(new BelayError('CLOSED', 'this host is leaving'));
    await this.rpc.call(share.LEAVE, {}, this.welcome.timeoutMs).catch(rethrowBug);
    this.rpc.close();
  }

  giveUp(reason: Error = new BelayError('CLOSED', 'the connection was closed')): void {
    if (this.endReason) return;
    this.end(reason);
    this.rpc.close(reason);
  }

  /** Heartbeats from a host whose disk hangs would keep the others from its locks. */
  giveUpAsHung(): void {
    this.hasHung ||= !this.endReason;
    this.giveUp(new BelayError('TIMEOUT', HUNG_DISK));
  }

  private watchDisk(timeoutMs: number): void {
    if (!this.endReason)
      this.diskWatch = this.context.volume.host.clock.after(HUNG_TIMEOUTS * timeoutMs, () =>
        this.giveUpAsHung(),
      );
  }

  private end(reason: Error): void {
    if (this.endReason) return;
    this.endReason = reason;
    this.leaseUntilMs = -Infinity;
    this.heartbeats?.cancel();
    this.diskWatch?.cancel();
    this.locks.close();
    this.waiters.fail(new RouteLost());
    this.clean?.invalidateAll();
    if (this.hasResynced) this.context.outbox.disconnect();
    this.context.volume.waiters.check();
  }

  private checkOpen(): void {
    if (this.endReason) throw new RouteLost();
  }

  private heartbeat(): void {
    const { timeoutMs } = this.welcome;
    if (this.context.volume.host.clock.nowMs() - this.leaseUntilMs > timeoutMs * UNLEASED_SHARE)
      return this.giveUp(
        new BelayError('NO_LEASE', this.terms.status.problem ?? 'the owner does not answer'),
      );
    if (this.isSendingHeartbeats) return;
    this.renewLease().catch((error) => {
      rethrowBug(error);
      // The owner's farewell may still be on its way, so the other connection decides.
      if (this.heartbeatRpc?.endReason) [this.heartbeatRpc, this.isSendingHeartbeats] = [undefined, false];
      else this.giveUp(toError(error));
    });
  }

  private async attend(): Promise<void> {
    const { host, settings } = this.context.volume;
    const { ticket, timeoutMs } = this.welcome;
    const rpc = await openRpc(host, this.address, share.LEASE_SERVICE, timeoutMs);
    void this.rpc.ended.then(() => rpc.close());
    await rpc.call(share.ATTEND, { name: settings.name, ticket }, timeoutMs);
    this.heartbeatRpc = rpc;
  }

  private async renewLease(): Promise<void> {
    const sentMs = this.context.volume.host.clock.nowMs();
    this.isSendingHeartbeats = true;
    this.terms = await (this.heartbeatRpc ?? this.rpc).call(share.HEARTBEAT, {}, this.welcome.timeoutMs);
    this.isSendingHeartbeats = false;
    if (this.endReason || this.terms.leaseMs === 0) return;
    this.leaseUntilMs = Math.max(this.leaseUntilMs, sentMs + this.terms.leaseMs);
    this.locks.check();
  }

  private async recall(kept: Pin): Promise<void> {
    const { outbox } = this.context;
    await this.locks.recall(kept);
    if (outbox.retains(kept)) await this.flush(false);
    this.checkOpen();
    if (kept.level === share.NONE) this.forget(kept);
  }

  private forget({ start, end }: Range): void {
    const last = Math.ceil(Math.min(end, this.terms.status.sizeBytes) / BLOCK_BYTES);
    if (start / BLOCK_BYTES < last) this.clean?.invalidate(start / BLOCK_BYTES, last - start / BLOCK_BYTES);
  }

  private fetch(start: number, target: Buffer): Promise<void> {
    const end = Math.min(start + target.length, this.terms.status.sizeBytes);
    target.fill(0, Math.max(0, end - start));
    const fetchPiece = async (piece: Range): Promise<void> => {
      const { body } = await this.call(share.READ, piece);
      if (body.length !== piece.end - piece.start) throw malformed('read');
      body.copy(target, piece.start - start);
    };
    return allFinished([...piecesOf({ start, end }, share.PIECE_BYTES)].map(fetchPiece));
  }

  private async call<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
  ): Promise<{ reply: Reply; body: Buffer }> {
    const count = (change: number): number => {
      this.openCalls.set(called.name, (this.openCalls.get(called.name) ?? 0) + change);
      return this.openCalls.get(called.name)!;
    };
    await this.waiters.until(() => count(0) < MAX_OPEN_CALLS && count(1) > 0);
    try {
      return await this.send(called, request);
    } finally {
      count(-1);
      this.waiters.check();
    }
  }

  private async send<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
    body?: Buffer[],
  ): Promise<{ reply: Reply; body: Buffer }> {
    try {
      this.checkOpen();
      return await this.rpc.fetch(called, request, share.NO_TIMEOUT_MS, body);
    } catch (error) {
      rethrowBug(error);
      if (this.rpc.endReason) this.end(this.rpc.endReason);
      this.checkOpen();
      throw error;
    }
  }
}
