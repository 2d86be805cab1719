/** A read from memory takes a few microseconds, and about this much more for each byte. */
const SLOW_READ_MS = 0.03;
const MEMORY_MS_PER_BYTE = 1 / 2e6;
/** With more than this share of reads slow, the background is quicker. */
const COLD_SHARE = 0.25;
/** While cold, one read in this many is still made in place, to notice when that is over. */
const PROBE_EVERY = 32;
/** After a read that took so long, none is made in place until this many in a row have been quicker. */
const STALL_MS = 20;
const QUICK_IN_A_ROW = 256;

/** Where the kernel cannot be asked, it tells from how long reads take whether a drive's pages are in memory. */
export class ReadPace {
  private slowShare = 0;
  private sinceProbe = 0;
  private sinceStall = Infinity;

  prefersBackground(): boolean {
    if (this.sinceStall < QUICK_IN_A_ROW) return true;
    return this.slowShare > COLD_SHARE && ++this.sinceProbe % PROBE_EVERY !== 0;
  }

  observeInPlace(tookMs: number, lengthBytes: number): void {
    const slow = tookMs > SLOW_READ_MS + lengthBytes * MEMORY_MS_PER_BYTE;
    this.slowShare += (Number(slow) - this.slowShare) / 16;
    this.observe(tookMs);
  }

  observe(tookMs: number): void {
    this.sinceStall = tookMs > STALL_MS ? 0 : this.sinceStall + 1;
  }
}
