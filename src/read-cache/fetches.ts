import { BLOCK_BYTES } from '../block-device.js';
import { chunkOf } from '../util/chunks.js';

/** One read from the origin, which later misses may share. */
export class Fetch {
  readonly end: number;
  /** Called as the read ends, while `data` is still lent. Undefined once it has ended. */
  waiters: ((arrived: boolean) => void)[] | undefined = [];
  private stale: Uint8Array | undefined;

  constructor(
    readonly block: number,
    readonly data: Buffer,
    /** Whether all of it goes into the cache when it arrives. */
    readonly admits: boolean,
  ) {
    this.end = block + data.length / BLOCK_BYTES;
  }

  /** Whether it brings the block's newest data. */
  isFresh(block: number): boolean {
    return block >= this.block && block < this.end && !this.stale?.[block - this.block];
  }

  spoil(block: number, end: number): void {
    if (end <= this.block || block >= this.end) return;
    this.stale ??= new Uint8Array(this.end - this.block);
    this.stale.fill(1, Math.max(block, this.block) - this.block, Math.min(end, this.end) - this.block);
  }
}

/** The fetches that are under way, and read-ahead that waits for its reader. */
export class Fetches {
  private readonly all = new Set<Fetch>();
  private readonly byChunk = new Map<number, Fetch[]>();

  add(fetch: Fetch): void {
    this.all.add(fetch);
    for (let chunk = chunkOf(fetch.block); chunk <= chunkOf(fetch.end - 1); chunk++) {
      const others = this.byChunk.get(chunk);
      if (others) others.push(fetch);
      else this.byChunk.set(chunk, [fetch]);
    }
  }

  remove(fetch: Fetch): void {
    if (!this.all.delete(fetch)) return;
    for (let chunk = chunkOf(fetch.block); chunk <= chunkOf(fetch.end - 1); chunk++) {
      const fetches = this.byChunk.get(chunk) ?? [];
      if (fetches.length === 1) this.byChunk.delete(chunk);
      else fetches.splice(fetches.indexOf(fetch), 1);
    }
  }

  /** A fetch that brings the block's newest data. */
  find(block: number): Fetch | undefined {
    return this.byChunk.get(chunkOf(block))?.find((fetch) => fetch.isFresh(block));
  }

  spoil(block: number, end: number): void {
    if (this.all.size === 0) return;
    const chunk = chunkOf(block);
    const suspects = chunk === chunkOf(end - 1) ? this.byChunk.get(chunk) : this.all;
    if (suspects) for (const fetch of suspects) fetch.spoil(block, end);
  }
}
