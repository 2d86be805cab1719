/** Doubly linked lists of slots, newest first, at 8 bytes a slot. A slot is in at most one of them. */
export class SlotLists {
  // Each list is a ring through a node of its own, which lies after the slots.
  private readonly older: Uint32Array;
  private readonly newer: Uint32Array;
  private readonly sizes: Uint32Array;

  constructor(
    private readonly slotCount: number,
    listCount: number,
  ) {
    this.older = new Uint32Array(slotCount + listCount);
    this.newer = new Uint32Array(slotCount + listCount);
    this.sizes = new Uint32Array(listCount);
    for (let node = slotCount; node < slotCount + listCount; node++)
      this.older[node] = this.newer[node] = node;
  }

  size(list: number): number {
    return this.sizes[list];
  }

  /** The list is not empty. */
  oldest(list: number): number {
    return this.newer[this.slotCount + list];
  }

  /** The list is not empty. */
  newest(list: number): number {
    return this.older[this.slotCount + list];
  }

  addNewest(list: number, slot: number): void {
    this.link(list, slot, this.slotCount + list);
  }

  addOldest(list: number, slot: number): void {
    this.link(list, slot, this.oldest(list));
  }

  remove(list: number, slot: number): void {
    const { older, newer } = this;
    older[newer[slot]] = older[slot];
    newer[older[slot]] = newer[slot];
    this.sizes[list]--;
  }

  *newestFirst(list: number): Generator<number> {
    for (let slot = this.newest(list); slot < this.slotCount; slot = this.older[slot]) yield slot;
  }

  *oldestFirst(list: number): Generator<number> {
    for (let slot = this.oldest(list); slot < this.slotCount; slot = this.newer[slot]) yield slot;
  }

  private link(list: number, slot: number, behind: number): void {
    const { older, newer } = this;
    older[slot] = older[behind];
    newer[slot] = behind;
    newer[older[behind]] = slot;
    older[behind] = slot;
    this.sizes[list]++;
  }
}
