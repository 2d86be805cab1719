import { mix } from './mix.js';
import type { Slots } from './policy.js';

const PLACES_PER_SLOT = 2;
/** Keeps a cache of single blocks within its memory. */
const MAX_PLACES_PER_SLOT = 1.5;
/** A table is started afresh when the cache holds this many times more chunks, or fewer, than it was made for. */
const RESIZE_FACTOR = 1.5;
// A place holds a fingerprint, which is never 0, the list (1 bit) and the time of the eviction.
const TIME_BITS = 6;
const TIME_MASK = 2 ** TIME_BITS - 1;
const TICKS_PER_TURNOVER = 16;

export interface Ghost {
  readonly list: number;
  /** How much that list has evicted since, as a share of the cache. It is told modulo 4. */
  readonly age: number;
}

/** Remembers chunks that one of two lists evicted lately, in 2 bytes each. Newer ones overwrite older ones. */
export class Ghosts {
  private places = new Uint16Array(1);
  /** For each list, in ticks. */
  private readonly times = new Float64Array(2);

  constructor(private readonly slots: Slots) {}

  add(chunk: number, list = 0): void {
    const { size, slotCount } = this.slots;
    const wanted = Math.ceil(Math.min(PLACES_PER_SLOT * size, MAX_PLACES_PER_SLOT * slotCount));
    const { length } = this.places;
    if (wanted > length * RESIZE_FACTOR || wanted * RESIZE_FACTOR < length)
      this.places = new Uint16Array(wanted);
    const hash = mix(chunk);
    const time = (this.times[list] += TICKS_PER_TURNOVER / size) & TIME_MASK;
    this.places[hash % this.places.length] = (((fingerprint(hash) << 1) | list) << TIME_BITS) | time;
  }

  /** What is remembered of the chunk, which is then forgotten. One in 500 is mistaken for another. */
  take(chunk: number): Ghost | undefined {
    const hash = mix(chunk);
    const at = hash % this.places.length;
    const place = this.places[at];
    if (place >> (TIME_BITS + 1) !== fingerprint(hash)) return undefined;
    this.places[at] = 0;
    const list = (place >> TIME_BITS) & 1;
    return { list, age: (((this.times[list] | 0) - place) & TIME_MASK) / TICKS_PER_TURNOVER };
  }
}

function fingerprint(hash: number): number {
  return mix(hash) >>> (17 + TIME_BITS) || 1;
}
