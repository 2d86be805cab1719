import { assert } from '../errors.js';
import { KIB, MIB } from './units.js';

export const MIN_SLAB_BYTES = 16 * KIB;
/** On top of each power of two, so that a payload of that size fits with its headers. */
const SLACK_BYTES = 4 * KIB;
/** Held and spare together. A slab that is let go stays in memory until the collector runs, so few are. */
const MAX_POOL_BYTES = 32 * MIB;
const SCARCE_ABOVE_BYTES = 12 * MIB;

/** By size class. The most recently used comes out first, while it is still in the processor's cache. */
const spares: Slab[][] = Array.from({ length: 32 }, () => []);
let spareBytes = 0;
let heldBytes = 0;

/** A reused buffer, which goes back to the process's pool when its last holder releases it. */
export class Slab {
  /** Starts with whatever its last user left in it. */
  readonly bytes: Buffer;
  private holders = 0;

  private constructor(private readonly sizeClass: number) {
    this.bytes = Buffer.allocUnsafeSlow(2 ** sizeClass + SLACK_BYTES);
  }

  static take(minBytes: number): Slab {
    const sizeClass = 32 - Math.clz32(Math.max(MIN_SLAB_BYTES, minBytes - SLACK_BYTES) - 1);
    const spare = spares[sizeClass].pop();
    if (spare) spareBytes -= spare.bytes.length;
    const slab = spare ?? new Slab(sizeClass);
    heldBytes += slab.bytes.length;
    if (!spare) dropSpares();
    return slab.retain();
  }

  /** So much is held that nobody should take more than they need. */
  static get scarce(): boolean {
    return heldBytes > SCARCE_ABOVE_BYTES;
  }

  get shared(): boolean {
    return this.holders > 1;
  }

  retain(): this {
    this.holders++;
    return this;
  }

  release(): void {
    assert(this.holders > 0, 'a slab is released once for each hold');
    if (--this.holders > 0) return;
    heldBytes -= this.bytes.length;
    if (this.bytes.length > MAX_POOL_BYTES / 2) return;
    spareBytes += this.bytes.length;
    spares[this.sizeClass].push(this);
  }
}

/** Makes room for a new slab by letting go of spares of other sizes, the largest first. */
function dropSpares(): void {
  for (const sameSize of spares.toReversed()) {
    while (sameSize.length > 0 && heldBytes + spareBytes > MAX_POOL_BYTES)
      spareBytes -= sameSize.pop()!.bytes.length;
  }
}
