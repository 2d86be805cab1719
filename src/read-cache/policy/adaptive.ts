import { Ghosts } from './ghosts.js';
import type { Policy, Slots } from './policy.js';
import { SlotLists } from './slot-lists.js';

// A slot's state. The first two are also the lists, and UNREAD is in the first.
const RECENT = 0;
const FREQUENT = 1;
const UNREAD = 2;
/** A new chunk always has a little time to be used again. */
const MIN_RECENT_SHARE = 0.02;
/** Once so much of the cache has been read in, and nothing recent was used again meanwhile, it is a scan. */
const SCAN_SHARE = 1 / 8;

/**
 * After ARC (Megiddo and Modha, FAST 2003): one LRU list of chunks that were read once, and one of those read
 * again. A miss on a chunk that a list has only just evicted moves the border in that list's favour.
 *
 * Unlike ARC, it starts with the border where the cache first filled, promotes a chunk that returns from further
 * back, does not count a write as a read, and turns a scan on the recent chunks, whose part then shrinks.
 */
export class Adaptive implements Policy {
  private readonly lists: SlotLists;
  private readonly states: Uint8Array;
  private readonly ghosts: Ghosts;
  /** The part of the cache that recent chunks may have. */
  private recentShare: number | undefined;
  private readsWithoutReuse = 0;

  constructor(private readonly slots: Slots) {
    this.lists = new SlotLists(slots.slotCount, 2);
    this.states = new Uint8Array(slots.slotCount);
    this.ghosts = new Ghosts(slots);
  }

  admitted(slot: number, isWritten: boolean): void {
    const ghost = this.ghosts.take(this.slots.chunkAt(slot));
    if (ghost) this.adapt(ghost.list, ghost.age);
    else if (!isWritten) this.readsWithoutReuse++;
    this.enlist(slot, ghost ? FREQUENT : isWritten ? UNREAD : RECENT);
  }

  used(slot: number, again: boolean): void {
    const state = this.states[slot];
    if (again && state !== FREQUENT) this.readsWithoutReuse = 0;
    this.lists.remove(state & FREQUENT, slot);
    this.enlist(slot, !again ? state : state === UNREAD ? RECENT : FREQUENT);
  }

  victim(): number {
    const { size } = this.slots;
    const share = this.lists.size(RECENT) / size;
    this.recentShare ??= share;
    const isScan = this.readsWithoutReuse > SCAN_SHARE * size;
    if (isScan) this.recentShare = Math.max(0, this.recentShare - 1 / size);
    const allowed = isScan ? MIN_RECENT_SHARE : Math.max(MIN_RECENT_SHARE, this.recentShare);
    return this.lists.oldest(share >= allowed ? RECENT : FREQUENT);
  }

  removed(slot: number, evicted: boolean): void {
    const list = this.states[slot] & FREQUENT;
    this.lists.remove(list, slot);
    if (evicted) this.ghosts.add(this.slots.chunkAt(slot), list);
  }

  *ranking(): Generator<number> {
    yield* this.lists.newestFirst(FREQUENT);
    yield* this.lists.newestFirst(RECENT);
  }

  private enlist(slot: number, state: number): void {
    this.states[slot] = state;
    this.lists.addNewest(state & FREQUENT, slot);
  }

  /** A ghost counts if its list would have kept it, given all that the other has. */
  private adapt(list: number, age: number): void {
    const { size } = this.slots;
    const own = this.lists.size(list) / size;
    if (list === RECENT) this.readsWithoutReuse = 0;
    if (age >= 1 - own || this.recentShare === undefined) return;
    this.recentShare = Math.max(0, Math.min(1, this.recentShare + (list === RECENT ? 1 : -1) / size));
  }
}
