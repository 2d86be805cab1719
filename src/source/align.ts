import {
  allData,
  type BlockDevice,
  type DeviceInfo,
  type Extent,
  type WriteOptions,
  type ZeroOptions,
} from '../block-device.js';
import { allFinished, inParallel } from '../util/in-parallel.js';
import { GIB, MIB } from '../util/units.js';
import { InFlight } from './in-flight.js';

const MAX_PARALLEL_PIECES = 8;
const ZEROS = Buffer.alloc(MIB);

export interface DeviceLimits {
  /** Requests start and end on multiples of this, or at the end of the device. */
  readonly minBlockBytes: number;
  /** The longest read or write. */
  readonly maxRequestBytes: number;
  /** The longest zero or extents request. 1 GiB if absent. */
  readonly maxZeroBytes?: number;
}

interface Change {
  readonly start: number;
  readonly end: number;
  /** A read, change and write of one block, which nothing else may write meanwhile. */
  readonly exclusive: boolean;
  readonly settled: Promise<unknown>;
}

/** Gives any alignment and length to a device that has limits. */
export class AlignedDevice implements BlockDevice {
  readonly extents?: BlockDevice['extents'];
  private readonly changes = new Set<Change>();
  protected readonly requests = new InFlight();

  constructor(
    private readonly inner: BlockDevice,
    private readonly limits: DeviceLimits,
  ) {
    if (inner.extents)
      this.extents = (offset, lengthBytes) => this.requests.track(this.clippedExtents(offset, lengthBytes));
  }

  get info(): DeviceInfo {
    return this.inner.info;
  }

  read(offset: number, target: Buffer): Promise<void> {
    const part = (at: number, bytes: number): Buffer => target.subarray(at - offset, at - offset + bytes);
    return this.split(
      offset,
      target.length,
      this.limits.maxRequestBytes,
      (at, bytes) => this.inner.read(at, part(at, bytes)),
      async (at, bytes) => {
        const block = await this.readBlock(this.floor(at));
        block.copy(part(at, bytes), 0, at - this.floor(at));
      },
    );
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    const part = (at: number, bytes: number): Buffer => data.subarray(at - offset, at - offset + bytes);
    return this.split(
      offset,
      data.length,
      this.limits.maxRequestBytes,
      (at, bytes) => this.change(at, bytes, false, () => this.inner.write(at, part(at, bytes), options)),
      (at, bytes) => this.patch(at, part(at, bytes), options),
    );
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.split(
      offset,
      lengthBytes,
      this.limits.maxZeroBytes ?? GIB,
      (at, bytes) => this.change(at, bytes, false, () => this.inner.zero(at, bytes, options)),
      (at, bytes) => this.patch(at, Buffer.alloc(bytes), options),
    );
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.split(
      offset,
      lengthBytes,
      GIB,
      (at, bytes) => this.change(at, bytes, false, () => this.inner.trim(at, bytes, options)),
      () => Promise.resolve(),
    );
  }

  flush(): Promise<void> {
    return this.refusal?.() ?? this.requests.track(this.inner.flush());
  }

  async close(): Promise<void> {
    await this.requests.idle();
    await this.inner.close();
  }

  /** A rejection, once a subclass takes no more requests. */
  protected refusal?(): Promise<void> | undefined;

  /** Runs `whole` on the aligned pieces of a range, and `partial` on what is left at either end. */
  private split(
    offset: number,
    lengthBytes: number,
    maxBytes: number,
    whole: Run,
    partial: Run,
  ): Promise<void> {
    const refusal = this.refusal?.();
    if (refusal) return refusal;
    const end = offset + lengthBytes;
    const first = Math.min(this.ceiling(offset), end);
    const last = end === this.info.sizeBytes ? end : Math.max(this.floor(end), first);
    const pieceBytes = Math.max(this.floor(maxBytes), this.limits.minBlockBytes);
    if (first === offset && last === end) {
      return this.requests.track(inPieces(offset, lengthBytes, pieceBytes, whole));
    }
    const jobs = [];
    if (offset < first) jobs.push(partial(offset, first - offset));
    if (first < last) jobs.push(inPieces(first, last - first, pieceBytes, whole));
    if (last < end) jobs.push(partial(last, end - last));
    return this.requests.track(allFinished(jobs));
  }

  private patch(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    const start = this.floor(offset);
    return this.change(start, this.limits.minBlockBytes, true, async () => {
      const block = await this.readBlock(start);
      data.copy(block, offset - start);
      await this.inner.write(start, block, options);
    });
  }

  private change(start: number, bytes: number, exclusive: boolean, run: () => Promise<void>): Promise<void> {
    if (this.limits.minBlockBytes === 1) return run();
    const end = start + bytes;
    const earlier = [];
    for (const other of this.changes) {
      if ((exclusive || other.exclusive) && other.start < end && start < other.end)
        earlier.push(other.settled);
    }
    const done = earlier.length === 0 ? run() : Promise.all(earlier).then(run);
    const forget = (): boolean => this.changes.delete(change);
    const change: Change = { start, end, exclusive, settled: done.then(forget, forget) };
    this.changes.add(change);
    return done;
  }

  private async readBlock(start: number): Promise<Buffer> {
    const block = Buffer.allocUnsafe(Math.min(this.limits.minBlockBytes, this.info.sizeBytes - start));
    await this.inner.read(start, block);
    return block;
  }

  private async clippedExtents(offset: number, lengthBytes: number): Promise<Extent[]> {
    const [start, coveredBytes] = this.covering(offset, lengthBytes);
    const clipped: Extent[] = [];
    let at = start;
    for (const extent of await this.inner.extents!(start, coveredBytes)) {
      const insideBytes = Math.min(at + extent.lengthBytes, offset + lengthBytes) - Math.max(at, offset);
      if (insideBytes > 0) clipped.push({ ...extent, lengthBytes: insideBytes });
      at += extent.lengthBytes;
    }
    return clipped.length > 0 ? clipped : allData(lengthBytes);
  }

  /** The aligned range round the start of this one, as far as one request reaches. */
  private covering(offset: number, lengthBytes: number): [offset: number, lengthBytes: number] {
    const start = this.floor(offset);
    const end = Math.min(offset + lengthBytes, this.floor(start + (this.limits.maxZeroBytes ?? GIB)));
    return [start, Math.min(this.ceiling(Math.max(end, offset + 1)), this.info.sizeBytes) - start];
  }

  private floor(offset: number): number {
    return offset - (offset % this.limits.minBlockBytes);
  }

  private ceiling(offset: number): number {
    return this.floor(offset + this.limits.minBlockBytes - 1);
  }
}

type Run = (offset: number, lengthBytes: number) => Promise<void>;

/** Runs a few pieces of a range at a time. After a failure it starts no more. */
export function inPieces(offset: number, lengthBytes: number, pieceBytes: number, run: Run): Promise<void> {
  if (lengthBytes <= pieceBytes) return run(offset, lengthBytes);
  const end = offset + lengthBytes;
  function* starts(): Generator<number> {
    for (let at = offset; at < end; at += pieceBytes) yield at;
  }
  return inParallel(MAX_PARALLEL_PIECES, starts(), (at) => run(at, Math.min(pieceBytes, end - at)));
}

/** `zero` for a device that has no such command. */
export function writeZeros(
  write: (offset: number, zeros: Buffer) => Promise<void>,
  offset: number,
  lengthBytes: number,
  maxRequestBytes = ZEROS.length,
): Promise<void> {
  const pieceBytes = Math.min(maxRequestBytes, ZEROS.length);
  return inPieces(offset, lengthBytes, pieceBytes, (at, bytes) => write(at, ZEROS.subarray(0, bytes)));
}
