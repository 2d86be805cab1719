import { mix } from './mix.js';
import { SparseArray } from './sparse-array.js';

const NONE = 0;
const SLOTS_PER_BUCKET = 2;
/** Up to so many buckets, 16 MiB of them, each slot gets one, for quicker look-ups. */
const CHEAP_BUCKETS = 2 ** 22;

/**
 * Gives chunks slots, and finds them again. A cache of whole chunks uses an eighth of the slots that one of
 * single blocks does, so memory is touched only as slots are used: the table grows by splitting one bucket
 * at a time (linear hashing), which also never holds up a request.
 */
export class ChunkTable {
  size = 0;
  /** No slot from here on has been used. */
  reach = 0;
  /** Two numbers a slot: the chunk's low 32 bits, and a link to the next in its bucket, or the next free one. */
  private readonly nodes: Uint32Array;
  /** All 0 for a disk of up to 128 TiB. */
  private readonly highBits: SparseArray;
  /** A link is a slot plus one, or NONE. */
  private readonly buckets: Uint32Array;
  private firstFree = NONE;
  /** A power of two. The buckets below `split` have been split into themselves and one that much higher. */
  private round = 1;
  private split = 0;

  constructor(readonly slotCount: number) {
    this.nodes = new Uint32Array(2 * slotCount);
    this.highBits = new SparseArray(slotCount);
    this.buckets = new Uint32Array(Math.ceil(slotCount / SLOTS_PER_BUCKET) + 1);
  }

  /** Of a freed slot, the chunk that it held last. */
  chunkAt(slot: number): number {
    return this.highBits.get(slot) * 2 ** 32 + this.nodes[2 * slot];
  }

  /** The chunk's slot, or -1. */
  find(chunk: number): number {
    const { nodes } = this;
    const low = chunk >>> 0;
    let slot = this.buckets[this.bucketOf(chunk)] - 1;
    while (slot >= 0 && (nodes[2 * slot] !== low || this.chunkAt(slot) !== chunk))
      slot = nodes[2 * slot + 1] - 1;
    return slot;
  }

  /** The chunk has no slot, and one is free. */
  add(chunk: number): number {
    const slot = this.firstFree === NONE ? this.reach++ : this.firstFree - 1;
    this.firstFree = this.nodes[2 * slot + 1];
    this.nodes[2 * slot] = chunk;
    this.highBits.set(slot, Math.floor(chunk / 2 ** 32));
    this.link(slot);
    const bucketCount = this.round + this.split;
    const load = bucketCount < Math.min(CHEAP_BUCKETS, this.buckets.length) ? 1 : SLOTS_PER_BUCKET;
    if (++this.size > load * bucketCount) this.splitBucket();
    return slot;
  }

  delete(slot: number): void {
    const { nodes, buckets } = this;
    const bucket = this.bucketOf(this.chunkAt(slot));
    let before = buckets[bucket] - 1;
    if (before === slot) buckets[bucket] = nodes[2 * slot + 1];
    else {
      while (nodes[2 * before + 1] !== slot + 1) before = nodes[2 * before + 1] - 1;
      nodes[2 * before + 1] = nodes[2 * slot + 1];
    }
    nodes[2 * slot + 1] = this.firstFree;
    this.firstFree = slot + 1;
    this.size--;
  }

  private link(slot: number): void {
    const bucket = this.bucketOf(this.chunkAt(slot));
    this.nodes[2 * slot + 1] = this.buckets[bucket];
    this.buckets[bucket] = slot + 1;
  }

  private splitBucket(): void {
    let slot = this.buckets[this.split] - 1;
    this.buckets[this.split] = NONE;
    if (++this.split === this.round) [this.round, this.split] = [2 * this.round, 0];
    while (slot >= 0) {
      const next = this.nodes[2 * slot + 1] - 1;
      this.link(slot);
      slot = next;
    }
  }

  private bucketOf(chunk: number): number {
    const hash = mix(chunk);
    const bucket = hash & (this.round - 1);
    return bucket < this.split ? hash & (2 * this.round - 1) : bucket;
  }
}
