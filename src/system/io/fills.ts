import { BLOCK_BYTES } from '../../block-device.js';
import { assert, toError } from '../../errors.js';
import { caughtUp } from '../../host/disk.js';
import { copyParts, lengthOf } from '../../util/parts.js';
import { MIN_SLAB_BYTES, Slab } from '../../util/slab.js';
import { MIB } from '../../util/units.js';
import type { CountedBacklog } from './backlog.js';

/** For a drive. Beyond it, fills are refused. */
const MAX_QUEUED_BYTES = 24 * MIB;

interface Fill {
  readonly position: number;
  readonly data: Buffer;
  /** It never rejects. */
  readonly written: Promise<void>;
}

/** A file's writes that are still on their way. Those of one block reach it in order. */
export class Fills {
  /** By block. */
  private readonly newest = new Map<number, Fill>();
  private failure: Error | undefined;

  constructor(
    private readonly backlog: CountedBacklog,
    private readonly write: (position: number, data: Buffer) => Promise<void>,
  ) {}

  get isEmpty(): boolean {
    return this.newest.size === 0;
  }

  add(position: number, parts: readonly Buffer[]): Promise<void> | undefined {
    const { backlog, failure, newest } = this;
    const lengthBytes = lengthOf(parts);
    assert(position % BLOCK_BYTES === 0 && lengthBytes % BLOCK_BYTES === 0, 'a fill is whole blocks');
    this.failure = undefined;
    if (failure) throw failure;
    if (backlog.bytes > MAX_QUEUED_BYTES)
      throw Object.assign(new Error('EAGAIN: the disk is behind with its writes'), { code: 'EAGAIN' });
    const slab = lengthBytes < MIN_SLAB_BYTES ? undefined : Slab.take(lengthBytes);
    const data = slab?.bytes.subarray(0, lengthBytes) ?? Buffer.allocUnsafe(lengthBytes);
    copyParts(parts, data, 0);
    const [first, end] = [position / BLOCK_BYTES, (position + lengthBytes) / BLOCK_BYTES];
    const earlier = this.within(position, lengthBytes);
    const run = async (): Promise<void> => {
      if (earlier.length > 0) await allWritten(earlier);
      await this.write(position, data);
    };
    const ended = (): void => {
      for (let block = first; block < end; block++) if (newest.get(block) === fill) newest.delete(block);
      slab?.release();
      backlog.done(lengthBytes);
    };
    const written = run().then(ended, (error: unknown) => {
      this.failure = toError(error);
      ended();
    });
    const fill: Fill = { position, data, written };
    for (let block = first; block < end; block++) newest.set(block, fill);
    backlog.bytes += lengthBytes;
    return caughtUp(backlog);
  }

  /** True if a fill held all of it. A promise if the file has it only later, and false if the file has it now. */
  read(position: number, target: Buffer): boolean | Promise<unknown> {
    const fills = this.within(position, target.length);
    if (fills.length === 0) return false;
    const [{ data, position: start }] = fills;
    if (fills.length > 1 || position < start || position + target.length > start + data.length)
      return allWritten(fills);
    data.copy(target, 0, position - start);
    return true;
  }

  /** Waits for all so far. */
  idle(): Promise<unknown> {
    return allWritten([...new Set(this.newest.values())]);
  }

  private within(position: number, lengthBytes: number): Fill[] {
    const fills: Fill[] = [];
    const end = (position + lengthBytes) / BLOCK_BYTES;
    for (let block = Math.floor(position / BLOCK_BYTES); block < end; block++) {
      const fill = this.newest.get(block);
      if (fill && fill !== fills.at(-1)) fills.push(fill);
    }
    return fills;
  }
}

function allWritten(fills: readonly Fill[]): Promise<unknown> {
  return Promise.all(fills.map(({ written }) => written));
}
