import type { Clock } from '../host/clock.js';
import type { Folder } from '../host/disk.js';
import type { SegmentPool, SharedRoom } from '../log/segment-pool.js';
import { cutDataFile, dataFileBytes } from './cache-files.js';

/** The log keeps the segments that it needed within this time, since writes are slower in new ones. */
const PEAK_MEMORY_MS = 60_000;

/**
 * Shares `--cache-size` between the log and the read cache. The log has first call on its part, and never
 * waits: the read cache borrows what is spare of that, and its file is cut as the log claims it back.
 */
export class CacheRoom implements SharedRoom {
  /** How long the read cache's file may be now. */
  readBytes: number;
  private pool: SegmentPool | undefined;
  private shrinkOpenCache: ((sizeBytes: number) => void) | undefined;
  private peakSegments = 0;
  private peakMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly folder: Folder,
    readonly cacheBytes: number,
  ) {
    this.readBytes = Math.min(cacheBytes, dataFileBytes(folder));
  }

  /** What the read cache could have now, if it asked. */
  get offeredBytes(): number {
    return this.pool ? this.cacheBytes - this.pool.bytesFor(this.keptSegments(this.pool)) : 0;
  }

  /** Takes the place of any earlier log. */
  share(pool: SegmentPool): void {
    this.pool = pool;
    pool.shareRoom(this);
    this.claim(pool.claimedBytes);
  }

  attach(readBytes: number, shrink: (sizeBytes: number) => void): void {
    this.readBytes = readBytes;
    this.shrinkOpenCache = shrink;
    // The log may have grown while the read cache was opened.
    if (this.pool) this.claim(this.pool.claimedBytes);
  }

  detach(): void {
    this.shrinkOpenCache = undefined;
  }

  /** Whether the log can have so much without taking any from the read cache. */
  leaves(logBytes: number): boolean {
    return logBytes + this.readBytes <= this.cacheBytes;
  }

  claim(logBytes: number): void {
    if (this.leaves(logBytes)) return;
    this.readBytes = Math.max(0, this.cacheBytes - logBytes);
    if (this.shrinkOpenCache) this.shrinkOpenCache(this.readBytes);
    // A log is completed from its replicas before any read cache is open.
    else cutDataFile(this.folder, this.readBytes);
  }

  noteUse(segments: number): void {
    const nowMs = this.clock.nowMs();
    if (segments < this.peakSegments && nowMs - this.peakMs < PEAK_MEMORY_MS) return;
    this.peakSegments = segments;
    this.peakMs = nowMs;
  }

  /** Raises `readBytes` by up to a segment. False if the log has nothing to spare. */
  borrow(): boolean {
    const { pool } = this;
    if (!pool) return false;
    const wantedBytes = Math.min(this.readBytes + pool.segmentBytes, this.offeredBytes);
    if (wantedBytes <= this.readBytes) return false;
    while (wantedBytes + pool.claimedBytes > this.cacheBytes) if (!pool.removeSpare()) break;
    const readBytes = Math.min(wantedBytes, this.cacheBytes - pool.claimedBytes);
    if (readBytes <= this.readBytes) return false;
    this.readBytes = readBytes;
    return true;
  }

  private keptSegments(pool: SegmentPool): number {
    if (pool.isClean) this.peakSegments = 0;
    this.noteUse(pool.usedSegments);
    return this.peakSegments + pool.reserveSegments;
  }
}
