import { Ghosts } from './ghosts.js';
import type { Policy, Slots } from './policy.js';
import { SlotLists } from './slot-lists.js';

const PROBATION = 0;
const MAIN = 1;
const PROBATION_SHARE = 0.1;
const MAX_USES = 3;
/** Bounds the work of one eviction when every chunk has been used. */
const MAX_SECOND_CHANCES = 256;

/**
 * After S3-FIFO (Yang et al., SOSP 2023). A new chunk waits in a short queue, and reaches the main one
 * only if it is used again, or comes back soon after its eviction. So a scan flushes the short queue
 * alone. A hit moves nothing: it adds to a count that buys the chunk more rounds.
 */
export class S3Fifo implements Policy {
  private readonly queues: SlotLists;
  /** The count of uses times two, plus the queue. */
  private readonly states: Uint8Array;
  /** Chunks that failed probation. */
  private readonly ghosts: Ghosts;

  constructor(private readonly slots: Slots) {
    this.queues = new SlotLists(slots.slotCount, 2);
    this.states = new Uint8Array(slots.slotCount);
    this.ghosts = new Ghosts(slots);
  }

  admitted(slot: number): void {
    this.enqueue(slot, this.ghosts.take(this.slots.chunkAt(slot)) ? MAIN : PROBATION, 0);
  }

  used(slot: number, again: boolean): void {
    if (again && this.states[slot] >> 1 < MAX_USES) this.states[slot] += 2;
  }

  victim(): number {
    const { queues } = this;
    for (let chances = 0; ; chances++) {
      const waiting = queues.size(PROBATION);
      if (chances === MAX_SECOND_CHANCES) return waiting > 0 ? queues.newest(PROBATION) : queues.oldest(MAIN);
      const queue = waiting >= PROBATION_SHARE * (waiting + queues.size(MAIN)) ? PROBATION : MAIN;
      const slot = queues.oldest(queue);
      const uses = this.states[slot] >> 1;
      if (uses === 0) {
        if (queue === PROBATION) this.ghosts.add(this.slots.chunkAt(slot));
        return slot;
      }
      queues.remove(queue, slot);
      this.enqueue(slot, MAIN, uses - 1);
    }
  }

  removed(slot: number): void {
    this.queues.remove(this.states[slot] & 1, slot);
  }

  *ranking(): Generator<number> {
    yield* this.queues.newestFirst(MAIN);
    yield* this.queues.newestFirst(PROBATION);
  }

  private enqueue(slot: number, queue: number, uses: number): void {
    this.states[slot] = 2 * uses + queue;
    this.queues.addNewest(queue, slot);
  }
}
