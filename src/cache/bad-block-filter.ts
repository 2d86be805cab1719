import { BLOCK_BYTES, type DeviceInfo, type WriteOptions, type ZeroOptions } from '../block-device.js';
import { BelayError, hasCode, messageOf, toError } from '../errors.js';
import { partitionPoint } from '../util/number-queue.js';
import { formatBytes } from '../util/units.js';
import type { WriteOutTarget } from './write-out.js';

type Send = (offset: number, lengthBytes: number) => Promise<void>;

/**
 * Writes around the blocks that the source is known to refuse, and finds new ones by halving a request that fails.
 * A source may report lost data to any one write. So after a `failure`, all that is not flushed must be sent again.
 * Requests with FUA leave nothing to lose, so there an error counts only if it stays.
 */
export class BadBlockFilter implements WriteOutTarget {
  readonly info: DeviceInfo;
  /** In the order found. If the session has ended, only the first says anything. */
  readonly found = new Set<number>();
  failure: Error | undefined;
  private readonly known: number[];

  /** Once `maxFound` blocks have been found, the fault is not that of a few blocks, and requests reject. */
  constructor(
    readonly source: WriteOutTarget,
    known: Iterable<number>,
    readonly maxFound: number,
  ) {
    this.info = source.info;
    this.known = [...known].sort((a, b) => a - b);
  }

  get isOverwhelmed(): boolean {
    return this.failure !== undefined && this.found.size >= this.maxFound;
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.around(
      offset,
      data.length,
      (at, bytes) => this.source.write(at, data.subarray(at - offset, at - offset + bytes), options),
      options,
    );
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.around(offset, lengthBytes, (at, bytes) => this.source.zero(at, bytes, options), options);
  }

  private async around(
    offset: number,
    lengthBytes: number,
    send: Send,
    options?: WriteOptions,
  ): Promise<void> {
    const { known } = this;
    const end = offset + lengthBytes;
    let next = partitionPoint(known.length, (index) => known[index] * BLOCK_BYTES < offset);
    for (let at = offset; at < end; next++) {
      const stop = next < known.length ? Math.min(end, known[next] * BLOCK_BYTES) : end;
      if (stop > at) await this.bisect(at, stop - at, send, options?.fua === true);
      at = stop + BLOCK_BYTES;
    }
  }

  private async bisect(offset: number, lengthBytes: number, send: Send, isFua: boolean): Promise<void> {
    const isOneBlock = lengthBytes <= BLOCK_BYTES;
    try {
      await (isFua && isOneBlock
        ? send(offset, lengthBytes).catch(() => send(offset, lengthBytes))
        : send(offset, lengthBytes));
    } catch (error) {
      const isRefusal = hasCode(error, 'IO', 'NO_SPACE');
      if (!isFua || isOneBlock || !isRefusal) this.failure ??= toError(error);
      if (!isRefusal || this.isOverwhelmed) throw error;
      if (isOneBlock) return void this.found.add(offset / BLOCK_BYTES);
      const halfBytes = Math.ceil(lengthBytes / BLOCK_BYTES / 2) * BLOCK_BYTES;
      await this.bisect(offset, halfBytes, send, isFua);
      await this.bisect(offset + halfBytes, lengthBytes - halfBytes, send, isFua);
    }
  }
}

export function describeRefused(blocks: Iterable<number>, cause: unknown): string {
  const sorted = [...blocks].sort((a, b) => a - b);
  const offsets = sorted.slice(0, 3).map((block) => block * BLOCK_BYTES);
  const where = `at byte ${offsets.join(', ')}${sorted.length > offsets.length ? ' and further on' : ''}`;
  return `the source refuses ${formatBytes(sorted.length * BLOCK_BYTES)} of dirty data, ${where}. ${adviceOn(cause)}`;
}

/** What the source said, and what would make it take the write. */
export function adviceOn(cause: unknown): string {
  const said = messageOf(cause).replace(/\.?$/, '.');
  if (hasCode(cause, 'NO_SPACE')) return `${said} Give the source room, or trim the volume.`;
  if (hasCode(cause, 'READ_ONLY')) return `${said} Make the source writable again.`;
  return hasCode(cause, 'IO') ? `${said} Repair the source, or put a copy of it in its place.` : said;
}

export function withAdvice(error: unknown): unknown {
  const isRefusal = error instanceof BelayError && hasCode(error, 'NO_SPACE', 'READ_ONLY');
  return isRefusal ? new BelayError(error.code, adviceOn(error), { cause: error }) : error;
}
