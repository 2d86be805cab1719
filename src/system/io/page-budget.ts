// Bounds what large files take of the page cache, so that they leave the application's pages alone. It also keeps
// dirty pages below the point at which Linux would put the writer, and so the event loop, to sleep.
import { freemem } from 'node:os';
import { performance } from 'node:perf_hooks';
import { MIB } from '../../util/units.js';

export const REGION_BYTES = 2 * MIB;
const MEMORY_SHARE = 1 / 16;
const MEASURE_EVERY_MS = 1000;
/** A read takes the place only of a region that has been unused for so long. */
const IDLE_MS = 10_000;
/** One read in so many looks for such a region. */
const LOOK_EVERY = 16;

/** A part of a file that may be in the page cache. */
export interface Region {
  usedMs: number;
  /** Writes its pages out, and drops them. */
  evict(): void;
}

export function availableBytes(): number {
  return Math.min(freemem(), process.constrainedMemory() || Infinity);
}

export class PageBudget {
  /** The next to go comes first. */
  private readonly regions = new Set<Region>();
  private maxRegions = 0;
  private measuredMs = -Infinity;
  private refusals = 0;

  constructor(
    private readonly minBytes: number,
    private readonly memoryBytes = availableBytes,
  ) {}

  /** Whether a region can be added at no cost to one that is in use. */
  hasRoom(): boolean {
    if (this.regions.size < this.maxRegions) return true;
    if (this.maxRegions > 0 && ++this.refusals % LOOK_EVERY !== 0) return false;
    this.measure();
    if (this.regions.size < this.maxRegions) return true;
    const [next] = this.regions;
    if (performance.now() - next.usedMs > IDLE_MS) return true;
    this.keep(next);
    return false;
  }

  /** Makes it the last to go. Others go if it is new. */
  keep(region: Region): void {
    const isNew = !this.regions.delete(region);
    if (isNew) this.measure();
    // Two at most, so that a budget which has shrunk is reached without a burst.
    for (let count = 0; isNew && count < 2 && this.regions.size >= this.maxRegions; count++) {
      const [next] = this.regions;
      this.regions.delete(next);
      next.evict();
    }
    this.regions.add(region);
  }

  remove(region: Region): void {
    this.regions.delete(region);
  }

  private measure(): void {
    const nowMs = performance.now();
    if (nowMs - this.measuredMs < MEASURE_EVERY_MS) return;
    this.measuredMs = nowMs;
    this.maxRegions = Math.ceil(Math.max(this.minBytes, MEMORY_SHARE * this.memoryBytes()) / REGION_BYTES);
  }
}
