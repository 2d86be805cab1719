import { BLOCK_BYTES } from '../../block-device.js';
import { chunkOf } from '../../util/chunks.js';
import { KIB } from '../../util/units.js';
import { Lru } from './lru.js';
import type { Slots } from './policy.js';

export const MAX_OBJECT_BLOCKS = (256 * KIB) / BLOCK_BYTES;

/**
 * HCCache (Li et al., 2014): LRU in which a small object, a run that was read or written together, moves
 * and leaves as one. A request that finds most of its data still waits for the source, so half an object
 * is worth little. An object's chunks lie side by side in the list, the first one oldest.
 */
export class HcCache extends Lru {
  /** 1 if the slot's chunk is in one object with the chunk before it, which is then cached too. */
  private readonly joined: Uint8Array;

  constructor(private readonly slots: Slots) {
    super(slots);
    this.joined = new Uint8Array(slots.slotCount);
  }

  override admitted(slot: number): void {
    this.joined[slot] = 0;
    super.admitted(slot);
  }

  override used(slot: number): void {
    for (slot = this.firstOf(slot); slot >= 0; slot = this.companion(slot)) super.used(slot);
  }

  companion(slot: number): number {
    const next = this.slots.find(this.slots.chunkAt(slot) + 1);
    return next >= 0 && this.joined[next] ? next : -1;
  }

  override removed(slot: number): void {
    this.cutAfter(slot);
    super.removed(slot);
  }

  together(block: number, end: number): void {
    const { slots, joined } = this;
    const first = slots.find(chunkOf(block));
    if (first < 0) return;
    if (end - block > MAX_OBJECT_BLOCKS) {
      // The start of a long run looked like a small object.
      if (!joined[first]) for (let slot = first; slot >= 0;) slot = this.cutAfter(slot);
      return;
    }
    const members = [first];
    for (let chunk = chunkOf(block) + 1; chunk <= chunkOf(end - 1); chunk++) members.push(slots.find(chunk));
    // A read of part of an object leaves the object as it is.
    if (members.includes(-1) || members.every((slot) => slot === first || joined[slot])) return;
    this.cutAfter(members[members.length - 1]);
    for (const slot of members) joined[slot] = slot === first ? 0 : 1;
    this.used(first);
  }

  private firstOf(slot: number): number {
    while (this.joined[slot]) slot = this.slots.find(this.slots.chunkAt(slot) - 1);
    return slot;
  }

  /** Returns the slot that was cut off, or -1. */
  private cutAfter(slot: number): number {
    const next = this.companion(slot);
    if (next >= 0) this.joined[next] = 0;
    return next;
  }
}
