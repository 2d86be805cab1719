import type { Policy, Slots } from './policy.js';
import { SlotLists } from './slot-lists.js';

/** Evicts the chunk that was used longest ago. */
export class Lru implements Policy {
  private readonly lists: SlotLists;

  constructor(slots: Slots) {
    this.lists = new SlotLists(slots.slotCount, 1);
  }

  admitted(slot: number): void {
    this.lists.addNewest(0, slot);
  }

  used(slot: number): void {
    this.lists.remove(0, slot);
    this.lists.addNewest(0, slot);
  }

  victim(): number {
    return this.lists.oldest(0);
  }

  removed(slot: number): void {
    this.lists.remove(0, slot);
  }

  ranking(): Iterable<number> {
    return this.lists.newestFirst(0);
  }
}
