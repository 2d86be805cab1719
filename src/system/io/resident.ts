import { performance } from 'node:perf_hooks';
import type { Drive } from './drive.js';
import type { Handle } from './handle.js';
import { type PageBudget, type Region, REGION_BYTES } from './page-budget.js';

interface FileRegion extends Region {
  isWritten: boolean;
  /** It still counts as in memory, for a direct read would wait for its dirty pages with the file locked. */
  isLeaving: boolean;
}

const regionAt = (position: number): number => Math.floor(position / REGION_BYTES);

/** The regions of one large file that go through the page cache. The rest is read and filled directly. */
export class ResidentRegions {
  private readonly regions = new Map<number, FileRegion>();
  private lastWritten: FileRegion | undefined;

  constructor(
    private readonly budget: PageBudget,
    private readonly drive: Drive,
    /** Not the writer's. */
    private readonly handle: Handle,
  ) {}

  /** Whether the range may go through the page cache. It is admitted if there is room. */
  admit(position: number, lengthBytes: number): boolean {
    for (let number = regionAt(position); number <= regionAt(position + lengthBytes - 1); number++) {
      const region = this.regions.get(number);
      if (region) region.usedMs = performance.now();
      else if (this.budget.hasRoom()) this.add(number);
      else return false;
    }
    return true;
  }

  /** A log's write is in the page cache, whether there is room or not. */
  written(position: number, lengthBytes: number): void {
    for (let number = regionAt(position); number <= regionAt(position + lengthBytes - 1); number++) {
      let region = this.regions.get(number);
      if (!region || region.isLeaving) region = this.add(number);
      else if (region !== this.lastWritten) this.budget.keep(region);
      region.isWritten = true;
      region.usedMs = performance.now();
      this.lastWritten = region;
    }
  }

  /** From the position on, the file has no pages any more. */
  forgetFrom(position: number): void {
    for (const [number, region] of this.regions) {
      if (number * REGION_BYTES < position) continue;
      this.regions.delete(number);
      this.budget.remove(region);
    }
  }

  private add(number: number): FileRegion {
    const region: FileRegion = {
      usedMs: performance.now(),
      isWritten: false,
      isLeaving: false,
      evict: () => void this.evict(number, region),
    };
    this.regions.set(number, region);
    this.budget.keep(region);
    return region;
  }

  private async evict(number: number, region: FileRegion): Promise<void> {
    const { drive } = this;
    const owedBytes = region.isWritten ? REGION_BYTES : 0;
    region.isLeaving = true;
    drive.log.bytes += owedBytes;
    await drive.evict(this.handle, number * REGION_BYTES, REGION_BYTES);
    if (this.regions.get(number) === region) this.regions.delete(number);
    drive.log.done(owedBytes);
  }
}
