import { CHUNK_BLOCKS, chunkOf, countBlocks, maskOf } from '../util/chunks.js';
import { NumberQueue } from '../util/number-queue.js';
import { type Arrival, BlockMap } from './block-map.js';
import type { MakePolicy } from './policy/policy.js';
import { SparseArray } from './policy/sparse-array.js';

/** 1 TiB of single blocks. */
const MAX_SCATTERED_SLOTS = 2 ** 28;
/** So much of the file may be left free in small holes, to let whole frames come free. */
const SLACK_SHARE = 1 / 32;
/** Bounds the work of finding one run a place. */
const MAX_EVICTIONS_FOR_A_RUN = 16;

/**
 * Gives each cached block 4 KiB of the file, and no more. The policy still sees chunks, since those are what
 * hosts share, and what keeps the index small for dense data.
 */
export class PackedMap extends BlockMap {
  /** By slot: the address of its first block. */
  private readonly starts: Uint32Array;
  /** By address: the distance to its slot's next block, less one. Dense data leaves it 0. */
  private readonly gaps: SparseArray;
  /** The addresses of the slot that is being changed, by the block's place in its chunk. */
  private readonly addresses = new Uint32Array(CHUNK_BLOCKS);
  private readonly resting = new NumberQueue();
  /** Where the last run ended. */
  private nextAddress = -1;

  constructor(
    maxFrames: number,
    makePolicy: MakePolicy,
    /** A freed block is not reused until so many more are freed, so an evicted chunk can still be read. */
    private readonly restingBlocks = 0,
  ) {
    const slotCount = Math.max(maxFrames, Math.min(maxFrames * CHUNK_BLOCKS, MAX_SCATTERED_SLOTS));
    super(maxFrames, slotCount, makePolicy);
    this.starts = new Uint32Array(slotCount);
    this.gaps = new SparseArray(maxFrames * CHUNK_BLOCKS);
  }

  isShortOf(blocks: number): boolean {
    const { roomBlocks } = this;
    if (roomBlocks >= blocks + this.slackBlocks) return false;
    return roomBlocks < blocks || this.space.findRun(Math.min(blocks, CHUNK_BLOCKS)) < 0;
  }

  addressOf(slot: number, block: number): number {
    let address = this.starts[slot];
    for (let before = this.valid[slot] & ((1 << (block % CHUNK_BLOCKS)) - 1); before; before &= before - 1)
      address = (address + 1 + this.gaps.get(address)) >>> 0;
    return address;
  }

  put(block: number, end: number, arrival: Arrival): void {
    for (let at = block, stop; at < end; at = stop) {
      stop = Math.min(end, (chunkOf(at) + 1) * CHUNK_BLOCKS);
      this.putRun(at, stop, arrival, at > block);
    }
  }

  /** Takes blocks of one chunk that lie in the file already. False if they cannot be where that says. */
  adopt(address: number, block: number, count: number): boolean {
    const chunk = chunkOf(block);
    const mask = maskOf(chunk, block, block + count);
    let slot = this.index.find(chunk);
    if (slot >= 0 && this.valid[slot] & mask) return false;
    for (let at = 0; at < count; at++) if (!this.space.isFree(address + at, 1)) return false;
    if (slot < 0) slot = this.index.admit(chunk);
    this.unpack(slot);
    for (let at = 0; at < count; at++) this.place(address + at, block + at, 1);
    this.pack(slot, this.valid[slot] | mask);
    return true;
  }

  override resize(frames: number): void {
    if (frames < this.space.frames) this.wake(0);
    super.resize(frames);
  }

  protected keepOnly(slot: number, mask: number, evicted: boolean): void {
    const leaving = this.valid[slot] & ~mask;
    this.unpack(slot);
    // The watcher may read the slot as it was.
    this.setValid(slot, mask, evicted);
    this.pack(slot, mask);
    if (this.restingBlocks === 0) return this.release(leaving);
    for (let at = 0; at < CHUNK_BLOCKS; at++) if (leaving & (1 << at)) this.resting.push(this.addresses[at]);
    this.wake(this.space.strandedBlocks > 0 ? 0 : this.restingBlocks);
  }

  private get roomBlocks(): number {
    return this.space.freeBlocks + this.resting.length - this.restingBlocks;
  }

  private get slackBlocks(): number {
    return Math.floor(this.space.endAddress * SLACK_SHARE);
  }

  /** Blocks that are cached already move too, if that brings the run together. */
  private putRun(block: number, end: number, arrival: Arrival, continues: boolean): void {
    const { index, space } = this;
    const chunk = chunkOf(block);
    const mask = maskOf(chunk, block, end);
    const count = end - block;
    if (space.strandedBlocks > 0 && index.find(chunk) >= 0) this.dropStranded(index.find(chunk));
    let slot = index.find(chunk);
    if (slot >= 0) {
      index.policy.used(slot, false);
      if (this.find(block) >= 0 && this.runAt(slot, block, end) === count)
        return arrival.write(this.addressOf(slot, block), block, end);
    }
    for (let extra = 0; index.size > 0; index.evict(), slot = slot < 0 ? slot : index.find(chunk)) {
      const leftBlocks = this.roomBlocks - countBlocks(slot < 0 ? mask : mask & ~this.valid[slot]);
      if (leftBlocks < 0) continue;
      if (leftBlocks >= this.slackBlocks || extra++ === MAX_EVICTIONS_FOR_A_RUN) break;
      if (space.findRun(count) >= 0) break;
    }
    if (slot < 0) slot = index.admit(chunk, arrival.isWritten);
    const held = this.valid[slot];
    this.unpack(slot);
    if (held & mask) this.departures++;
    this.release(held & mask);
    // Right after the block before it, a run can be read with that one.
    const offset = block % CHUNK_BLOCKS;
    if (offset > 0 && held & (1 << (offset - 1))) this.nextAddress = this.addresses[offset - 1] + 1;
    else if (!continues) this.nextAddress = offset === 0 && block > 0 ? this.addressAfter(block - 1) : -1;
    for (let at = block, length = count; at < end; at += length, length = end - at) {
      let address = space.isFree(this.nextAddress, length) ? this.nextAddress : space.findRun(length);
      while (address < 0) address = space.findRun(--length);
      this.place(address, at, length);
      arrival.write(address, at, at + length);
    }
    this.pack(slot, held | mask);
  }

  private addressAfter(block: number): number {
    const slot = this.find(block);
    return slot < 0 ? -1 : this.addressOf(slot, block) + 1;
  }

  private place(address: number, block: number, count: number): void {
    this.space.take(address, count);
    for (let at = 0; at < count; at++) this.addresses[(block % CHUNK_BLOCKS) + at] = address + at;
    this.nextAddress = address + count;
  }

  /** Frees the addresses of the blocks in `mask`. */
  private release(mask: number): void {
    const { addresses } = this;
    for (let at = 0, count; mask >> at !== 0; at += count) {
      count = 1;
      if (!(mask & (1 << at))) continue;
      const frameEnd = CHUNK_BLOCKS - (addresses[at] % CHUNK_BLOCKS);
      while (
        count < frameEnd &&
        mask & (1 << (at + count)) &&
        addresses[at + count] === addresses[at] + count
      )
        count++;
      this.space.release(addresses[at], count);
    }
  }

  private wake(restingBlocks: number): void {
    for (; this.resting.length > restingBlocks; this.resting.drop(1))
      this.space.release(this.resting.at(0), 1);
  }

  private unpack(slot: number): void {
    const mask = this.valid[slot];
    for (let at = 0, address = this.starts[slot]; mask >> at !== 0; at++) {
      if (!(mask & (1 << at))) continue;
      this.addresses[at] = address;
      if (mask >> at > 1) address = (address + 1 + this.gaps.get(address)) >>> 0;
    }
  }

  private pack(slot: number, mask: number): void {
    for (let at = 0, previous = -1; mask >> at !== 0; at++) {
      if (!(mask & (1 << at))) continue;
      const address = this.addresses[at];
      if (previous < 0) this.starts[slot] = address;
      else this.gaps.set(previous, (address - previous - 1) | 0);
      previous = address;
    }
    this.setValid(slot, mask);
  }
}
