const NONE = -1;

/**
 * Hands out the slots of a table of keys. A freed slot holds -2 less the next freed slot, so the queue of
 * them costs no memory.
 */
export class SlotPool {
  size = 0;
  /** No slot from here on has been used. */
  reach = 0;
  private first = NONE;
  private last = NONE;

  constructor(private readonly keys: Float64Array) {}

  get isFull(): boolean {
    return this.size >= this.keys.length;
  }

  /** The pool is not full. The caller sets the slot's key. */
  take(): number {
    if (this.size++ === this.reach) return this.reach++;
    const slot = this.first;
    this.first = -2 - this.keys[slot];
    return slot;
  }

  free(slot: number): void {
    this.keys[slot] = -2 - NONE;
    if (this.first === NONE) this.first = slot;
    else this.keys[this.last] = -2 - slot;
    this.last = slot;
    this.size--;
  }
}
