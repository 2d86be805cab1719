import { CHUNK_BLOCKS, chunkOf, maskOf } from '../util/chunks.js';
import { type Arrival, BlockMap } from './block-map.js';
import { ContentPool } from './content-pool.js';
import { MAX_OBJECT_BLOCKS } from './policy/hccache.js';
import type { MakePolicy } from './policy/policy.js';

/** The most that deduplication can multiply the cache by. */
const SLOTS_PER_PLACE = 4;
const NOWHERE = -1;

/** Stores equal content once: by chunk, and by small object under a policy that keeps those whole. */
export class DedupMap extends BlockMap {
  readonly pool: ContentPool;
  private readonly places: Int32Array;

  constructor(maxFrames: number, makePolicy: MakePolicy) {
    super(maxFrames, maxFrames * SLOTS_PER_PLACE, makePolicy);
    this.pool = new ContentPool(this.space);
    this.places = new Int32Array(this.index.slotCount).fill(NOWHERE);
  }

  isShortOf(blocks: number): boolean {
    return this.space.freeBlocks < blocks;
  }

  addressOf(slot: number, block: number): number {
    return this.places[slot] * CHUNK_BLOCKS + (block % CHUNK_BLOCKS);
  }

  put(block: number, end: number, arrival: Arrival): void {
    const isObject = this.index.policy.together !== undefined && end - block <= MAX_OBJECT_BLOCKS;
    for (let at = block, stop; at < end; at = stop) {
      stop = isObject ? end : Math.min(end, (chunkOf(at) + 1) * CHUNK_BLOCKS);
      this.putContent(at, stop, arrival);
    }
  }

  override distrust(block: number, end: number): void {
    for (let chunk = chunkOf(block); chunk <= chunkOf(end - 1); chunk++) {
      const slot = this.index.find(chunk);
      // Otherwise the same content, fetched again, would be pointed at the same bad place.
      if (slot >= 0) this.pool.unname(this.places[slot]);
    }
    this.drop(block, end);
  }

  protected keepOnly(slot: number, mask: number, evicted: boolean): void {
    this.setValid(slot, mask, evicted);
    if (mask !== 0) return;
    if (this.places[slot] !== NOWHERE) this.pool.release(this.places[slot]);
    this.places[slot] = NOWHERE;
  }

  private putContent(block: number, end: number, arrival: Arrival): void {
    const first = chunkOf(block);
    const partCount = chunkOf(end - 1) - first + 1;
    const digest = arrival.digest(block, end);
    const found = this.pool.acquire(digest, partCount);
    for (let part = 0, previous = NOWHERE; part < partCount; part++) {
      const chunk = first + part;
      const mask = maskOf(chunk, block, end);
      const shared = found?.[part];
      let slot = this.index.find(chunk);
      // A chunk lies in one place, so blocks that it holds already tie it to that one.
      const stays = slot >= 0 && (this.valid[slot] & ~mask) !== 0 && this.pool.claim(this.places[slot], mask);
      if (stays) {
        if (shared !== undefined) this.pool.release(shared);
        this.index.policy.used(slot, false);
        previous = NOWHERE;
      } else {
        while (shared === undefined && this.pool.isFull) this.index.evict();
        previous = shared ?? this.pool.create(digest, part, previous, mask);
        slot = this.index.find(chunk);
        if (slot < 0) slot = this.index.admit(chunk, arrival.isWritten);
        else this.index.policy.used(slot, false);
        this.keepOnly(slot, 0, false);
        this.places[slot] = previous;
      }
      if (stays || shared === undefined) {
        const at = Math.max(block, chunk * CHUNK_BLOCKS);
        arrival.write(this.addressOf(slot, at), at, Math.min(end, (chunk + 1) * CHUNK_BLOCKS));
      }
      this.setValid(slot, this.valid[slot] | mask);
    }
  }
}
