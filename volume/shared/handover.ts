// The owner's end of a handover.
//
//   step        clients   if it fails
//   copy        run       nothing has changed
//   seal        wait      they go on here
//   record      wait      the record says who owns the volume; both logs are whole, and both hosts obey it
import { isKeptByOwner, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { DISK_CALL_TIMEOUTS } from '../../replica/mirror-protocol.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Progress } from '../../src/control/status.js';
import { BelayError } from '../../src/errors.js';
import { every } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import { openRpc } from '../../src/net/open-rpc.js';
import type { Rpc } from '../../src/net/rpc.js';
import { Waiters } from '../../src/util/waiters.js';
import type { Circle } from '../owner/circle.js';
import { RecordStream } from '../owner/record-stream.js';
import type { Sender } from '../owner/sender.js';
import type { LocalRoute } from './local-route.js';
import type { LockServer } from './lock-server.js';
import { HANDOVER_SERVICE, OFFER, SEAL } from './protocol.js';
import type { Sharer } from './sharer.js';

const POLL_MS = 2;
/** Clients are held once the transferee is this close, or after so many rounds of catching up. */
const CLOSE_BLOCKS = 1024;
const MAX_ROUNDS = 8;
const MIN_STALL_MS = 30_000;

export interface HandoverParts {
  readonly host: Host;
  readonly lockServer: LockServer;
  readonly route: LocalRoute;
  readonly transferee: Sharer;
  /** Rises from one try to the next. */
  readonly attempt: number;
  onProgress(progress: Progress): void;
}

export const lacksLease = (): Error =>
  new BelayError('NO_LEASE', 'the owner has no lease. `belay status` says why.');

export const lockedOut = (name: string): Error =>
  new BelayError('UNREACHABLE', `the source does not answer ${name}, which so cannot own the volume.`);

export class Handover {
  /** The log's size when the copy began. */
  readonly totalBytes: number;
  /** When clients began to wait. */
  pausedSinceMs = Infinity;
  readonly transfereeAddress: string;
  private transfereeFolder = '';
  private readonly circle: Circle;
  private readonly waiters = new Waiters();
  /** There if the transferee is a standby, which has the log already. */
  private standby: Sender | undefined;
  private written = 0;
  private durable = 0;
  private deadlineMs = Infinity;

  constructor(private readonly parts: HandoverParts) {
    const { circle, leasedEpoch, cache } = parts.lockServer;
    if (!circle || leasedEpoch === 0) throw lacksLease();
    this.circle = circle;
    this.transfereeAddress = parts.transferee.address;
    this.totalBytes = cache.log.usedBlocks * BLOCK_BYTES;
    this.checkVoters();
  }

  /** Resolves with clients held, and the whole log durable here, in the circle and on the transferee. */
  async prepare(): Promise<void> {
    const { host, lockServer, route } = this.parts;
    const rpc = await openRpc(host, this.transfereeAddress, HANDOVER_SERVICE, lockServer.timeoutMs);
    void rpc.ended.then((reason) => this.waiters.fail(reason));
    let stream: RecordStream | undefined;
    const poll = every(host.clock, POLL_MS, () => {
      stream?.pump();
      this.followStandby();
      this.waiters.check();
      this.waiters.expire();
    });
    try {
      await this.checkTransferee();
      lockServer.cache.pauseWriteBack('unless-pressed');
      stream = await this.offer(rpc);
      await this.catchUp();
      await this.seal(rpc, stream);
    } catch (error) {
      lockServer.cache.pauseWriteBack('none');
      route.pauseRequests(false);
      lockServer.pauseWrites(false);
      throw error;
    } finally {
      poll.cancel();
      rpc.close();
    }
  }

  /** The point of no return. `session` is the one that this host will share the volume under. */
  async record(
    session: string,
    passToStandby: (id: string, circle: Circle, changes: Partial<VolumeRecord>) => Promise<void>,
  ): Promise<VolumeRecord> {
    const { transferee, lockServer } = this.parts;
    const { circle } = this;
    await lockServer.waiters.until(() => circle.stopSteering() || circle.lease.endReason !== undefined);
    const { epoch, sharing } = circle.lease.record;
    if (circle.lease.endReason) throw circle.lease.endReason;
    if (lockServer.isClosed) throw new BelayError('CLOSED', 'the volume is closed');
    this.checkVoters();
    lockServer.stopServing();
    lockServer.cache.fail(new BelayError('CLOSED', 'the volume is being handed over'));
    const id = this.transfereeFolder;
    const moved = { ...sharing!, address: this.transfereeAddress, sessions: [...sharing!.sessions, session] };
    if (this.standby) await passToStandby(id, circle, { sharing: moved });
    else {
      await circle.lease.change({
        replicator: { id, host: transferee.host, since: epoch + 1, epoch },
        sharing: moved,
      });
      await circle.lease.passTo(id);
    }
    return circle.lease.record;
  }

  private checkVoters(): void {
    if (isKeptByOwner(this.circle.lease.record))
      throw new BelayError(
        'UNREACHABLE',
        'the volume has no voter to record a handover. Start a replica or a witness.',
      );
  }

  /** After the point of no return, a source that the transferee cannot use would leave the volume to nobody. */
  private async checkTransferee(): Promise<void> {
    const { host, transferee } = this.parts;
    if (!transferee.serving)
      throw new BelayError('NO_LEASE', `${transferee.host} is not joined to this owner now. Try again.`);
    this.deadlineMs = host.clock.nowMs() + this.callTimeoutMs;
    const found = await this.during(this.circle.probeSource(transferee.serving), 'the source');
    if (found === undefined) throw lockedOut(transferee.host);
  }

  private get callTimeoutMs(): number {
    return Math.max(MIN_STALL_MS, DISK_CALL_TIMEOUTS * this.parts.lockServer.timeoutMs);
  }

  private async offer(rpc: Rpc): Promise<RecordStream | undefined> {
    const { host, lockServer, transferee, attempt } = this.parts;
    const { cache } = lockServer;
    const { mark, usedBlocks } = cache.log;
    const offer = { record: this.circle.lease.record, session: transferee.id, attempt, mark, usedBlocks };
    this.transfereeFolder = await rpc.call(OFFER, offer, this.callTimeoutMs, [cache.clean.listHot()]);
    this.written = this.durable = mark;
    if (offer.record.standbys?.includes(this.transfereeFolder)) {
      this.standby = this.circle.quorum.senders.find(({ node }) => node.id === this.transfereeFolder);
      if (this.standby) return undefined;
      throw new BelayError('NO_LEASE', `${transferee.host} is not in sync. Try again.`);
    }
    return new RecordStream(
      rpc,
      {
        clock: host.clock,
        cache,
        callTimeoutMs: this.callTimeoutMs,
        isAwaited: () => true,
        mayOverfill: () => true,
        acknowledged: ({ written, durable }) => {
          if (this.pausedSinceMs === Infinity) this.deadlineMs = host.clock.nowMs() + this.callTimeoutMs;
          [this.written, this.durable] = [written, durable];
          this.parts.onProgress({
            doneBytes: Math.max(0, this.totalBytes - this.lagBlocks() * BLOCK_BYTES),
            totalBytes: this.totalBytes,
          });
          this.waiters.check();
        },
      },
      mark,
    );
  }

  private followStandby(): void {
    const { standby } = this;
    if (!standby) return;
    standby.requestSync(this.parts.lockServer.cache.log.tail);
    this.written = this.durable = standby.durable;
  }

  private lagBlocks(): number {
    const { layout } = this.parts.lockServer.cache.log;
    return layout.head - layout.endOf(this.durable);
  }

  /** Does ahead of time all that the last step would otherwise wait for. */
  private async catchUp(): Promise<void> {
    const { cache } = this.parts.lockServer;
    for (let round = 0; round === 0 || (round < MAX_ROUNDS && this.lagBlocks() > CLOSE_BLOCKS); round++) {
      const { tail } = cache.log;
      this.deadlineMs = this.parts.host.clock.nowMs() + this.callTimeoutMs;
      await this.until(() => this.durable >= tail, 'the copy of the log');
      await this.during(cache.flush(), 'a flush');
    }
  }

  private async seal(rpc: Rpc, stream: RecordStream | undefined): Promise<void> {
    const { host, lockServer, route } = this.parts;
    const { log } = lockServer.cache;
    this.pausedSinceMs = host.clock.nowMs();
    this.deadlineMs = this.pausedSinceMs + lockServer.timeoutMs;
    // This host's clients go first, for their flushes need the sharers' writes.
    route.pauseRequests(true);
    await this.until(() => route.locks.isIdle, "this host's requests");
    lockServer.pauseWrites(true);
    await this.until(
      () => [...lockServer.sessions.values()].every((sharer) => sharer.writesInFlight === 0),
      "sharers' writes",
    );
    stream?.pump();
    await this.during(lockServer.cache.flush(), 'a flush');
    lockServer.cache.pauseWriteBack('all');
    await this.until(() => lockServer.cache.writeBackIdle() === undefined, 'write-back');
    const { mark, tail, samples } = log;
    await this.until(() => this.written >= tail, 'the copy of the log');
    if (stream)
      await this.during(
        rpc.call(SEAL, { mark, tail, samples: [...samples] }, this.callTimeoutMs),
        "the new owner's disk",
      );
    if (log.tail !== tail || lockServer.circle !== this.circle)
      throw new BelayError('NO_LEASE', 'the epoch ended');
  }

  private during<T>(work: Promise<T>, what: string): Promise<T> {
    return this.waiters.during(work, () => this.overdue(what));
  }

  private until(isMet: () => boolean, what: string): Promise<void> {
    return this.waiters.until(isMet, () => this.overdue(what));
  }

  private overdue(what: string): Error | undefined {
    const { host, lockServer } = this.parts;
    if (lockServer.hasEnded || lockServer.circle !== this.circle)
      return new BelayError('NO_LEASE', 'the epoch ended');
    if (host.clock.nowMs() > this.deadlineMs)
      return new BelayError('TIMEOUT', `it waited too long for ${what}`);
  }
}
