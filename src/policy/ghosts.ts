import { mix } from './mix.js';
import type { Slots } from './policy.js';

const PLACES_PER_SLOT = 2;
/** Keeps a cache of single blocks within its memory. */
const MAX_PLACES_PER_SLOT = 1.5;
/** A table is started afresh when the cache holds this many times more chunks, or fewer, than it was made for. */
const RESIZE_FACTOR = 1.5;

/** Remembers chunks that were evicted lately, by fingerprints. Newer ones overwrite older ones. */
export class Ghosts {
  private places = new Uint16Array(1);

  constructor(private readonly slots: Slots) {}

  add(chunk: number): void {
    const { size, slotCount } = this.slots;
    const wanted = Math.ceil(Math.min(PLACES_PER_SLOT * size, MAX_PLACES_PER_SLOT * slotCount));
    const { length } = this.places;
    if (wanted > length * RESIZE_FACTOR || wanted * RESIZE_FACTOR < length)
      this.places = new Uint16Array(wanted);
    const hash = mix(chunk);
    this.places[hash % this.places.length] = fingerprint(hash);
  }

  /** Whether the chunk was remembered. It no longer is. */
  take(chunk: number): boolean {
    const hash = mix(chunk);
    const place = hash % this.places.length;
    if (this.places[place] !== fingerprint(hash)) return false;
    this.places[place] = 0;
    return true;
  }
}

/** Never 0, which marks an empty place. */
function fingerprint(hash: number): number {
  return mix(hash) & 0xffff || 1;
}
