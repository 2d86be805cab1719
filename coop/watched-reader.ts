import type {
  CacheCheck,
  CleanReader,
  ReadCacheExtras,
  ReadCacheStats,
} from '../src/read-cache/clean-reader.js';

export interface ReaderHooks {
  counts(): ReadCacheExtras;
  closing(): void;
  /** The volume has begun to serve. */
  serving?(): void;
  written?(): void;
  sourceChanged?(): void;
}

/** A read cache that tells the cooperating side about the life of its volume. */
export class WatchedReader implements CleanReader {
  constructor(
    private readonly inner: CleanReader,
    private readonly hooks: ReaderHooks,
  ) {}

  read(block: number, target: Buffer): Promise<void> | undefined {
    return this.inner.read(block, target);
  }

  prefetch(block: number, count: number): Promise<void> {
    return this.inner.prefetch(block, count);
  }

  invalidate(block: number, count: number): void {
    this.hooks.written?.();
    this.inner.invalidate(block, count);
  }

  offer(block: number, data: Buffer): void {
    this.hooks.written?.();
    this.inner.offer(block, data);
  }

  invalidateAll(): void {
    this.hooks.sourceChanged?.();
    this.inner.invalidateAll();
  }

  warm(): void {
    this.hooks.serving?.();
    this.inner.warm();
  }

  listHot(): Buffer {
    return this.inner.listHot();
  }

  async verify(onProgress?: (doneBytes: number, totalBytes: number) => void): Promise<CacheCheck> {
    const check = await this.inner.verify(onProgress);
    // Peers may hold the same stale blocks, and would hand them straight back.
    if (check.staleBlocks > 0) this.hooks.written?.();
    return check;
  }

  stats(): ReadCacheStats {
    const stats = this.inner.stats();
    return { ...stats, extras: { ...stats.extras, ...this.hooks.counts() } };
  }

  close(seal?: string): Promise<void> {
    this.hooks.closing();
    return this.inner.close(seal);
  }
}
