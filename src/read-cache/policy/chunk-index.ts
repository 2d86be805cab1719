import { ChunkTable } from './chunk-table.js';
import type { MakePolicy, Policy } from './policy.js';

/** Which chunk is in which slot, under a policy. A slot is an entry of the index, and no place in a file. */
export class ChunkIndex extends ChunkTable {
  readonly policy: Policy;

  constructor(
    slotCount: number,
    makePolicy: MakePolicy,
    /** Told while the slot still has its chunk. */
    private readonly leaving?: (slot: number, evicted: boolean) => void,
  ) {
    super(slotCount);
    this.policy = makePolicy(this);
  }

  get isFull(): boolean {
    return this.size === this.slotCount;
  }

  /** Gives a slot to a chunk that has none, by eviction if need be. */
  admit(chunk: number, isWritten = false): number {
    while (this.isFull) this.evict();
    const slot = this.add(chunk);
    this.policy.admitted(slot, isWritten);
    return slot;
  }

  evict(): void {
    for (let slot = this.policy.victim(); slot >= 0;) {
      const next = this.policy.companion?.(slot) ?? -1;
      this.remove(slot, true);
      slot = next;
    }
  }

  remove(slot: number, evicted = false): void {
    this.leaving?.(slot, evicted);
    this.policy.removed(slot, evicted);
    this.delete(slot);
  }
}
