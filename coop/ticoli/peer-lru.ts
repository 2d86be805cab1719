import type { Policy, Slots } from '../../src/read-cache/policy/policy.js';
import { SlotLists } from '../../src/read-cache/policy/slot-lists.js';

/** How often a last copy is passed on before it is dropped, unless somebody reads it. */
export const MAX_FORWARDS = 2;
const YOUNG = 0;
const OLD = 1;

export interface PeerRules {
  /** C-LRU's R: a chunk that a peer has copied goes to the end of the list. */
  readonly demotesServed?: boolean;
  /** C-LRU's L: a chunk that was copied from a peer enters in the middle. */
  readonly demotesBorrowed?: boolean;
  /** Where an evicted last copy goes: to any peer, or in place of the chunk with the most copies. */
  readonly forwardsTo?: 'random' | 'richest';
}

/** The policies of TiColi (Anderson, Hoover and Li, 2010): LRU, with rules for chunks that peers share. */
export class PeerLru implements Policy {
  /** One list in two parts. They are evened out when the middle is needed, which spares a skip list. */
  private readonly parts: SlotLists;
  private readonly partOf: Uint8Array;
  private readonly forwards: Uint8Array;

  constructor(
    { slotCount }: Slots,
    readonly rules: PeerRules,
  ) {
    this.parts = new SlotLists(slotCount, 2);
    this.partOf = new Uint8Array(slotCount);
    this.forwards = new Uint8Array(slotCount);
  }

  admitted(slot: number): void {
    this.forwards[slot] = 0;
    this.partOf[slot] = YOUNG;
    this.parts.addNewest(YOUNG, slot);
  }

  used(slot: number): void {
    this.removed(slot);
    this.admitted(slot);
  }

  victim(): number {
    return this.parts.oldest(this.parts.size(OLD) > 0 ? OLD : YOUNG);
  }

  removed(slot: number): void {
    this.parts.remove(this.partOf[slot], slot);
  }

  *ranking(): Generator<number> {
    yield* this.parts.newestFirst(YOUNG);
    yield* this.parts.newestFirst(OLD);
  }

  served(slot: number): void {
    if (this.rules.demotesServed) this.move(slot, OLD, 'addOldest');
  }

  borrowed(slot: number): void {
    if (!this.rules.demotesBorrowed) return;
    const { parts } = this;
    this.move(slot, YOUNG, 'addNewest');
    while (parts.size(YOUNG) > parts.size(OLD) + 1) this.move(parts.oldest(YOUNG), OLD, 'addNewest');
    while (parts.size(OLD) > parts.size(YOUNG)) this.move(parts.newest(OLD), YOUNG, 'addOldest');
    this.move(slot, OLD, 'addNewest');
  }

  /** The count that the slot's chunk would carry to a peer, or 0 if it is not to be forwarded. */
  nextForward(slot: number): number {
    return this.rules.forwardsTo && this.forwards[slot] < MAX_FORWARDS ? this.forwards[slot] + 1 : 0;
  }

  adopted(slot: number, forwards: number): void {
    this.forwards[slot] = forwards;
  }

  private move(slot: number, part: number, end: 'addNewest' | 'addOldest'): void {
    this.removed(slot);
    this.partOf[slot] = part;
    this.parts[end](part, slot);
  }
}

export const TICOLI_RULES = {
  'd-lru': {},
  'c-lru': { demotesServed: true },
  'c-lru-l': { demotesBorrowed: true },
  'c-lru-lr': { demotesServed: true, demotesBorrowed: true },
  'n-chance': { forwardsTo: 'random' },
  robinhood: { forwardsTo: 'richest' },
} satisfies Record<string, PeerRules>;
