import type { BlockRange } from '../log/record.js';

const COUNTERS = 2 ** 16;
/** Writes to one block, within about the last 64 MiB written, that make it hot. */
const HOT_WRITES = 3;
const HALVE_EVERY = COUNTERS / 4;

/** Tells often-rewritten blocks from others, in 64 KiB. It may take a cold block for hot, which is safe. */
export class Heat {
  private readonly counters = new Uint8Array(COUNTERS);
  private sinceHalving = 0;

  /** Counts a write of each block, and says whether any is hot. */
  touch(extents: readonly BlockRange[]): boolean {
    let hot = false;
    for (const { block, count } of extents) {
      for (let one = block; one < block + count; one++) {
        const counter = Math.imul(one % 2 ** 32, 0x9e3779b1) >>> 16;
        if (this.counters[counter] < 255) this.counters[counter]++;
        hot ||= this.counters[counter] >= HOT_WRITES;
        if (++this.sinceHalving % HALVE_EVERY === 0)
          this.counters.forEach((value, at, all) => (all[at] = value >> 1));
      }
    }
    return hot;
  }
}
