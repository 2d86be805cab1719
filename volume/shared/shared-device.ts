import {
  type BlockDevice,
  type DeviceInfo,
  DONE,
  type Extent,
  refuseWrite,
  wholeBlocksIn,
  type WriteOptions,
  type ZeroOptions,
} from '../../src/block-device.js';
import type { IoDeadline } from '../../src/cache/io-deadline.js';
import { BelayError } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';
import { allFinished } from '../../src/util/in-parallel.js';
import { piecesOf, type Range, widen } from '../../src/util/spans.js';
import { Waiters } from '../../src/util/waiters.js';
import { RouteLost } from './locks.js';
import { type Level, NONE, PIECE_BYTES, READ_LOCK, WRITE_LOCK } from './protocol.js';
import { type Change, partOf, type Route } from './route.js';

const NO_RANGE: Range = { start: 0, end: 0 };

/** What the clients of one host see. It takes the lock for each request, and carries requests from route to route. */
export class SharedDevice implements BlockDevice {
  readonly counts = { reads: 0, writes: 0, flushes: 0, readBytes: 0, writtenBytes: 0 };
  inFlight = 0;
  private route: Route | undefined;
  private readonly waiters = new Waiters();
  private reportedDoubts = 0;
  private failure: Error | undefined;

  constructor(
    public info: DeviceInfo,
    private readonly clock: Clock,
    private readonly deadline: IoDeadline,
    private readonly outbox: { readonly doubts: number },
  ) {}

  use(route: Route): void {
    this.route = route;
    this.waiters.check();
  }

  follow({ sizeBytes, canPunch }: Pick<DeviceInfo, 'sizeBytes' | 'canPunch'>): void {
    if (sizeBytes !== this.info.sizeBytes || canPunch !== this.info.canPunch)
      this.info = { ...this.info, sizeBytes, canPunch };
  }

  read(offset: number, target: Buffer): Promise<void> {
    this.counts.reads++;
    this.counts.readBytes += target.length;
    const range = { start: offset, end: offset + target.length };
    return this.run(range, READ_LOCK, (route) => route.read(offset, target));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    this.counts.writes++;
    this.counts.writtenBytes += data.length;
    return this.change({ start: offset, end: offset + data.length, kind: 'data', data }, options);
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.change(
      { start: offset, end: offset + lengthBytes, kind: options?.mayPunch ? 'hole' : 'zero' },
      options,
    );
  }

  /** It is settled here what a trim does, so that repeating one cannot change the outcome. */
  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    const { start, end } = wholeBlocksIn(offset, lengthBytes);
    const { canPunch, readOnly } = this.info;
    return (start < end && canPunch) || readOnly ? this.change({ start, end, kind: 'hole' }, options) : DONE;
  }

  async flush(): Promise<void> {
    const { reportedDoubts } = this;
    this.counts.flushes++;
    await this.commit(true);
    this.reportedDoubts = this.outbox.doubts;
    this.vouchSince(reportedDoubts);
  }

  /** Makes this host's writes durable, or every host's. */
  commit(everyHost: boolean): Promise<void> {
    return this.run(NO_RANGE, NONE, (route) => route.flush(everyHost));
  }

  drain(): Promise<void> {
    return this.run(undefined, NONE, (route) => route.drain());
  }

  extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    const range = { start: offset, end: offset + lengthBytes };
    return this.run(range, READ_LOCK, (route) => route.extents(range));
  }

  prefetch(offset: number, lengthBytes: number): Promise<void> {
    const range = { start: offset, end: offset + lengthBytes };
    return this.run(range, READ_LOCK, (route) => route.prefetch(range));
  }

  /** The volume ends the device, with `fail`. */
  close(): Promise<void> {
    return DONE;
  }

  tick(): void {
    this.waiters.expire();
    this.route?.locks.check();
  }

  /** Fails every request that waits for a route, now or later. */
  fail(error: Error): void {
    this.failure ??= error;
    this.waiters.fail(error);
  }

  private async change(change: Change, options: WriteOptions | undefined): Promise<void> {
    if (this.info.readOnly) return refuseWrite();
    const { doubts } = this.outbox;
    const apply = (part: Change): Promise<void> => this.run(part, WRITE_LOCK, (route) => route.change(part));
    if ((change.data?.length ?? 0) <= PIECE_BYTES) await apply(change);
    else await allFinished([...piecesOf(change, PIECE_BYTES)].map((piece) => apply(partOf(change, piece))));
    if (!options?.fua) return;
    // A request of its own, so that a lost route never repeats a write that has happened.
    await this.commit(false);
    this.vouchSince(doubts);
  }

  /** Mirrored writes outlive the owner, but not a power cut of the whole circle. */
  private vouchSince(doubts: number): void {
    if (this.outbox.doubts > doubts)
      throw new BelayError(
        'IO',
        'this host was cut off, and cannot tell whether its earlier writes are durable',
      );
  }

  /** Work without a range holds no handover up. */
  private async run<T>(
    range: Range | undefined,
    level: Level,
    work: (route: Route) => Promise<T>,
  ): Promise<T> {
    const startMs = this.clock.nowMs();
    const overdue = (): Error | undefined => this.deadline.overdue(startMs, false);
    const { start, end } = widen(range ?? NO_RANGE);
    this.inFlight++;
    for (;;) {
      const pin = { start, end, level };
      let route: Route | undefined;
      try {
        while (this.route?.isClosed !== false)
          await this.waiters.until(() => this.route?.isClosed === false, overdue);
        route = this.route;
        const pinning = range && route.locks.pin(pin, overdue);
        if (pinning) await pinning;
        const result = await work(route);
        this.inFlight--;
        return result;
      } catch (error) {
        if (error instanceof RouteLost && !this.failure) continue;
        this.inFlight--;
        throw error instanceof RouteLost ? this.failure! : error;
      } finally {
        route?.locks.unpin(pin);
      }
    }
  }
}
