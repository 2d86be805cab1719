/** Where blocks that are not dirty come from. */
export interface Origin {
  readonly sizeBytes: number;
  /** Whole blocks, padded with zeros past the end. Waits out a lost source or lease, up to the I/O timeout. */
  read(block: number, target: Buffer): Promise<void>;
  /** The origin's copy of a dirty block is stale. */
  isDirty(block: number): boolean;
}

export interface DedupCounts {
  readonly storedBytes: number;
  readonly contentLookups: number;
}

export const NO_PEER_READS = {
  peerHitBytes: 0,
  sourceBytes: 0,
  peerServedBytes: 0,
  peerBadChunks: 0,
  forwardedChunks: 0,
  adoptedChunks: 0,
};
export type PeerReadCounts = typeof NO_PEER_READS;

export interface StripeCounts {
  readonly stripeNodes: number;
  readonly stripeEventsSent: number;
  readonly stripeEventsDropped: number;
  readonly stripeEventsReceived: number;
  readonly stripePrefetches: number;
}

/** A feature's counts are all there if it is on, and none of them otherwise. */
export interface ReadCacheExtras
  extends Partial<DedupCounts>, Partial<PeerReadCounts>, Partial<StripeCounts> {
  /** The other hosts that answer, with peer reads or a stripe set. */
  readonly peers?: number;
}

export interface ReadCacheStats {
  readonly capacityBytes: number;
  readonly cachedBytes: number;
  readonly hitBytes: number;
  readonly missBytes: number;
  /** Reads that found some of their data, and still waited for the rest. */
  readonly partialHits: number;
  /** Counts of the optional features that are on: deduplication and cooperative caching. */
  readonly extras?: ReadCacheExtras;
}

export interface CacheCheck {
  readonly checkedBytes: number;
  readonly staleBlocks: number;
}

/**
 * The clean half of the cache, as the dirty half sees it. Ranges are whole 4 KiB blocks. It keeps a fetched
 * block only if that was clean when the fetch began, and was not invalidated before it ended.
 */
export interface CleanReader {
  /** None of the blocks is dirty at the call. Returns undefined if `target` is filled already. */
  read(block: number, target: Buffer): Promise<void> | undefined;
  prefetch(block: number, count: number): Promise<void>;
  /** The blocks have just become dirty. On the path of every write, and `count` can be 2^20. */
  invalidate(block: number, count: number): void;
  /** Offers the newest data of blocks that are being written back. The buffer is lent for the call. */
  offer(block: number, data: Buffer): void;
  /** The source may have changed behind the cache. */
  invalidateAll(): void;
  /** Starts to fetch the saved hot list in the background. */
  warm(): void;
  /** For a standby: drops what another host's hot list leaves out, and fetches the rest while it `isWanted`. */
  follow(hotList: Buffer, isWanted: () => boolean): Promise<void>;
  /** The hot list as it would be saved now. */
  listHot(): Buffer;
  /** Compares each cached block with the origin, and drops those that differ. */
  verify(onProgress?: (doneBytes: number, totalBytes: number) => void): Promise<CacheCheck>;
  stats(): ReadCacheStats;
  /** Saves the hot list. Given a seal, it also saves the cache for an open that presents the same seal. */
  close(seal?: string): Promise<void>;
}
