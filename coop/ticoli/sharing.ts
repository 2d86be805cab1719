import type { BlockMap } from '../../src/read-cache/block-map.js';
import { PeerLru } from './peer-lru.js';

/** A last copy on its way to another host. */
export interface Forward {
  readonly chunk: number;
  /** How often it has been passed on, this time included. */
  readonly forwards: number;
  /** The chunk that it is to replace. */
  readonly victim?: number;
}

/** Where a host reports what it holds. */
export interface HoldingsListener {
  gained(chunk: number): void;
  lost(chunk: number): void;
  /** Lost, and to be passed on if no other copy exists. The slot's data can still be read. */
  evicted(slot: number, forward: Forward, wantsVictim: boolean): void;
}

/** What sharing does to one host's cache, with no I/O: live hosts and the simulator both run this. */
export class Sharing {
  /** Any other policy shares chunks too, and takes no notice of it. */
  private readonly policy: PeerLru | undefined;
  private isAdopting = false;

  constructor(
    private readonly map: BlockMap,
    listener: HoldingsListener,
  ) {
    const { index } = map;
    const { policy } = index;
    this.policy = policy instanceof PeerLru ? policy : undefined;
    map.watch({
      gained: (slot) => listener.gained(index.chunkAt(slot)),
      lost: (slot, evicted) => {
        // Room for a forwarded chunk is never made by forwarding, or one eviction could go round for ever.
        const forwards = evicted && !this.isAdopting ? this.policy?.nextForward(slot) : 0;
        if (!forwards) return listener.lost(index.chunkAt(slot));
        listener.evicted(
          slot,
          { chunk: index.chunkAt(slot), forwards },
          this.policy?.rules.forwardsTo === 'richest',
        );
      },
    });
  }

  /** A peer copies the chunk. Returns its slot, or -1 if it is not here. */
  serve(chunk: number): number {
    const slot = this.map.findWhole(chunk);
    if (slot >= 0) this.policy?.served(slot);
    return slot;
  }

  /** The chunk was copied from a peer. */
  borrowed(chunk: number): void {
    const slot = this.map.index.find(chunk);
    if (slot >= 0) this.policy?.borrowed(slot);
  }

  /** `put` stores the chunk. Returns whether the chunk was taken. */
  adopt({ chunk, forwards, victim }: Forward, put: () => void): boolean {
    const { map, policy } = this;
    if (!policy?.rules.forwardsTo || map.findWhole(chunk) >= 0) return false;
    const displaced = victim === undefined ? -1 : map.index.find(victim);
    if (displaced >= 0) map.index.remove(displaced);
    this.isAdopting = true;
    put();
    this.isAdopting = false;
    const slot = map.index.find(chunk);
    if (slot >= 0) policy.adopted(slot, forwards);
    return slot >= 0;
  }
}
