import { CHUNK_BLOCKS, chunkOf, countBlocks, maskOf, WHOLE_CHUNK } from '../util/chunks.js';
import { FileSpace } from './file-space.js';
import { ChunkIndex } from './policy/chunk-index.js';
import type { MakePolicy } from './policy/policy.js';

/** A look-up in the table costs about as much as passing this many slots. */
const SLOTS_PER_LOOKUP = 8;

/** Data on its way into the cache. Ranges are in the volume's blocks. */
export interface Arrival {
  /** It comes from write-back, and not from a read. */
  readonly isWritten?: boolean;
  /** 32 bytes that differ for any two contents, and for equal ones at other offsets in a chunk. */
  digest(block: number, end: number): Buffer;
  /** The range lies in one chunk. */
  write(address: number, block: number, end: number): void;
}

/** Hears of chunks whose blocks are all cached. It is called in the middle of changes, and makes none. */
export interface WholeChunkWatcher {
  gained(slot: number): void;
  lost(slot: number, evicted: boolean): void;
}

/**
 * Which blocks are cached, and at which address: a block's number in the cache's file. It holds no data,
 * so `belay simulate cache` runs it too.
 */
export abstract class BlockMap {
  readonly index: ChunkIndex;
  readonly space: FileSpace;
  /** Each slot's mask of blocks that hold data; 0 for a free slot. */
  readonly valid: Uint8Array;
  cachedBlocks = 0;
  /** Rises whenever a block may have left its address. */
  departures = 0;
  private watcher: WholeChunkWatcher | undefined;
  private sweptSlot = 0;

  /** `maxFrames` is the most chunks that the file will ever have room for. */
  constructor(maxFrames: number, slotCount: number, makePolicy: MakePolicy) {
    this.space = new FileSpace(maxFrames);
    this.valid = new Uint8Array(slotCount);
    this.index = new ChunkIndex(slotCount, makePolicy, (slot, evicted) => this.keepOnly(slot, 0, evicted));
  }

  /** Whether putting so many blocks may evict others. */
  abstract isShortOf(blocks: number): boolean;

  watch(watcher: WholeChunkWatcher | undefined): void {
    this.watcher = watcher;
  }

  /** The block is cached. */
  abstract addressOf(slot: number, block: number): number;

  /** The file has a frame at least. */
  abstract put(block: number, end: number, arrival: Arrival): void;

  /** Drops the slot's blocks that are not in `mask`, and frees their space. */
  protected abstract keepOnly(slot: number, mask: number, evicted: boolean): void;

  /** The slot that holds the block, or -1. */
  find(block: number): number {
    const slot = this.index.find(chunkOf(block));
    return slot >= 0 && this.valid[slot] & (1 << (block % CHUNK_BLOCKS)) ? slot : -1;
  }

  /** The slot that holds all of the chunk, or -1. */
  findWhole(chunk: number): number {
    const slot = this.index.find(chunk);
    return slot >= 0 && this.valid[slot] === WHOLE_CHUNK ? slot : -1;
  }

  /** How many blocks of [block, end) lie in a row in the file from `block`. `isHit` tells the policy of them. */
  runAt(slot: number, block: number, end: number, isHit = false): number {
    if (isHit) this.index.policy.used(slot, true);
    if (end === block + 1) return 1;
    const shift = this.addressOf(slot, block) - block;
    let at = block + 1;
    for (let offset = at % CHUNK_BLOCKS; at < end; at++, offset = (offset + 1) % CHUNK_BLOCKS) {
      if (offset === 0) slot = this.find(at);
      if (slot < 0 || !(this.valid[slot] & (1 << offset)) || this.addressOf(slot, at) !== at + shift) break;
      if (offset === 0 && isHit) this.index.policy.used(slot, true);
    }
    return at - block;
  }

  /** Visits the slot's blocks, in runs that lie in a row in the file. */
  forEachExtent(slot: number, visit: (address: number, block: number, count: number) => void): void {
    const first = this.index.chunkAt(slot) * CHUNK_BLOCKS;
    for (let offset = 0, count; offset < CHUNK_BLOCKS; offset += count || 1) {
      const block = first + offset;
      count = this.valid[slot] & (1 << offset) && this.runAt(slot, block, first + CHUNK_BLOCKS);
      if (count > 0) visit(this.addressOf(slot, block), block, count);
    }
  }

  drop(block: number, end: number): void {
    const { index } = this;
    if (index.size === 0) return;
    const first = chunkOf(block);
    const last = chunkOf(end - 1);
    if ((last - first) * SLOTS_PER_LOOKUP < index.reach) {
      for (let chunk = first; chunk <= last; chunk++) this.dropFrom(index.find(chunk), block, end);
      return;
    }
    for (let slot = 0; slot < index.reach; slot++) {
      const chunk = index.chunkAt(slot);
      if (this.valid[slot] !== 0 && chunk >= first && chunk <= last) this.dropFrom(slot, block, end);
    }
  }

  /** Drops blocks because what the file holds for them is no good. */
  distrust(block: number, end: number): void {
    this.drop(block, end);
  }

  /** Blocks beyond a new end stay in the map until `sweep` meets them, and must not be read. */
  resize(frames: number): void {
    this.space.resize(frames);
  }

  /** Drops the stranded blocks of the next so many slots. A search spares a map from addresses to slots. */
  sweep(slots: number): void {
    for (let left = slots; left > 0 && this.space.strandedBlocks > 0; left--) {
      this.sweptSlot = (this.sweptSlot + 1) % this.index.reach;
      this.dropStranded(this.sweptSlot);
    }
  }

  protected dropStranded(slot: number): void {
    let left = this.valid[slot];
    for (let offset = 0; left >> offset !== 0; offset++) {
      if (left & (1 << offset) && this.addressOf(slot, offset) >= this.space.endAddress) left ^= 1 << offset;
    }
    this.reduce(slot, left);
  }

  protected setValid(slot: number, mask: number, evicted = false): void {
    const before = this.valid[slot];
    if (before === WHOLE_CHUNK && mask !== before) this.watcher?.lost(slot, evicted);
    if (before & ~mask) this.departures++;
    this.cachedBlocks += countBlocks(mask) - countBlocks(before);
    this.valid[slot] = mask;
    if (mask === WHOLE_CHUNK && mask !== before) this.watcher?.gained(slot);
  }

  private dropFrom(slot: number, block: number, end: number): void {
    if (slot >= 0) this.reduce(slot, this.valid[slot] & ~maskOf(this.index.chunkAt(slot), block, end));
  }

  private reduce(slot: number, mask: number): void {
    if (mask === this.valid[slot]) return;
    if (mask === 0) this.index.remove(slot);
    else this.keepOnly(slot, mask, false);
  }
}
