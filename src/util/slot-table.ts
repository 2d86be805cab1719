const EMPTY = 0;

/**
 * Finds the slot that holds a key, for whole-number keys up to 2^53. The keys stay in the caller's array,
 * by slot, so the table costs 4 bytes a bucket. Linear probing; at most three quarters full.
 */
export class SlotTable {
  /** A slot plus one, or EMPTY. */
  private readonly buckets: Uint32Array;
  size = 0;
  /** Keeps the compiler from dropping the loads of `preload`. */
  private preloaded = 0;

  constructor(private readonly keys: Float64Array) {
    this.buckets = new Uint32Array(Math.ceil(keys.length / 0.75) + 1);
  }

  /** The key's slot, or -1. */
  find(key: number): number {
    return this.buckets[this.bucketOf(key)] - 1;
  }

  /** Fetches the key's bucket from memory. Several such fetches overlap, where those of `put` take turns. */
  preload(key: number): void {
    this.preloaded ^= this.buckets[this.home(key)];
  }

  /** Points the key `keys[slot]` at `slot`. */
  put(slot: number): void {
    const bucket = this.bucketOf(this.keys[slot]);
    if (this.buckets[bucket] === EMPTY) this.size++;
    this.buckets[bucket] = slot + 1;
  }

  /** Forgets the key `keys[slot]`, unless it has moved to another slot. */
  remove(slot: number): void {
    const { buckets, keys } = this;
    let hole = this.bucketOf(keys[slot]);
    if (buckets[hole] !== slot + 1) return;
    // Later entries move back into the hole, so that no tombstones pile up.
    for (let at = this.next(hole); buckets[at] !== EMPTY; at = this.next(at)) {
      const home = this.home(keys[buckets[at] - 1]);
      const staysPut = hole < at ? hole < home && home <= at : hole < home || home <= at;
      if (staysPut) continue;
      buckets[hole] = buckets[at];
      hole = at;
    }
    buckets[hole] = EMPTY;
    this.size--;
  }

  private bucketOf(key: number): number {
    const { buckets, keys } = this;
    let at = this.home(key);
    while (buckets[at] !== EMPTY && keys[buckets[at] - 1] !== key) at = this.next(at);
    return at;
  }

  private next(bucket: number): number {
    return bucket + 1 === this.buckets.length ? 0 : bucket + 1;
  }

  private home(key: number): number {
    let hash = Math.imul((key >>> 0) ^ Math.imul((key / 2 ** 32) | 0, 0x27d4eb2f), 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
    return Math.floor((((hash ^ (hash >>> 13)) >>> 0) / 2 ** 32) * this.buckets.length);
  }
}
