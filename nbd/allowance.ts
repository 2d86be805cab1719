import { KIB, MIB } from '../src/util/units.js';

/** Each request is charged this on top of its payload, so the limits on bytes limit requests too. */
export const REQUEST_COST_BYTES = KIB;
const OWN_BYTES = 32 * KIB + REQUEST_COST_BYTES;
const SHARED_BYTES = 12 * MIB;

/** What the connections of one server have taken beyond their own shares. */
export class SharedMemory {
  usedBytes = 0;
  /** Connections that hold any memory. They may borrow equal parts. */
  activeCount = 0;
}

/**
 * The memory that one connection's requests hold, from their headers until their replies have left. It has
 * a share of its own, and borrows what it can beyond, so it never has to wait for another connection.
 */
export class Allowance {
  heldBytes = 0;

  constructor(private readonly shared: SharedMemory) {}

  /** How much more it may take now. */
  get roomBytes(): number {
    const { heldBytes, shared } = this;
    const fairBytes = Math.floor(SHARED_BYTES / (shared.activeCount + (heldBytes === 0 ? 1 : 0)));
    const freeBytes = Math.max(0, SHARED_BYTES - shared.usedBytes + borrowed(heldBytes));
    // Half, so that a few clients that stop reading leave something for the rest.
    return Math.max(OWN_BYTES, Math.min(fairBytes, Math.floor(freeBytes / 2))) - heldBytes;
  }

  /** While nothing is borrowed, one request that cannot be divided may exceed every limit. */
  get mayOverdraw(): boolean {
    return this.heldBytes === 0 && this.shared.usedBytes === 0;
  }

  take(bytes: number): void {
    this.setHeld(this.heldBytes + bytes);
  }

  give(bytes: number): void {
    this.setHeld(this.heldBytes - bytes);
  }

  private setHeld(heldBytes: number): void {
    this.shared.usedBytes += borrowed(heldBytes) - borrowed(this.heldBytes);
    this.shared.activeCount += Math.sign(heldBytes) - Math.sign(this.heldBytes);
    this.heldBytes = heldBytes;
  }
}

function borrowed(heldBytes: number): number {
  return Math.max(0, heldBytes - OWN_BYTES);
}
