// A key is 16 bits that mark it as belay's, 20 bits that tag the volume, and 28 bits of epoch.
import { createHash } from 'node:crypto';
import { BelayError } from '../src/errors.js';
import type { Claim } from '../src/source/connector.js';

const MARK = 0xbe1an;
const MARK_SHIFT = 48n;
const EPOCH_BITS = 28n;
const EPOCH_LIMIT = 1n << EPOCH_BITS;
const LAST_EPOCH = EPOCH_LIMIT - 1n;

export function keyOf({ volumeId, epoch }: Claim): bigint {
  if (epoch >= LAST_EPOCH) {
    throw new BelayError(
      'UNSUPPORTED',
      `Epoch ${epoch} does not fit a reservation key. Drain, and start a new volume.`,
    );
  }
  const tag = createHash('sha256').update(volumeId).digest().readUInt32BE() >>> 12;
  return (MARK << MARK_SHIFT) | (BigInt(tag) << EPOCH_BITS) | BigInt(epoch);
}

export function isBelayKey(key: bigint): boolean {
  return key >> MARK_SHIFT === MARK;
}

/** Marks a volume as discarded. It has the last epoch, so every release takes it for a newer owner. */
export function tombstoneOf(key: bigint): bigint {
  return key | LAST_EPOCH;
}

export function isTombstone(key: bigint): boolean {
  return isBelayKey(key) && key === tombstoneOf(key);
}

export function volumeOf(key: bigint): bigint {
  return key >> EPOCH_BITS;
}

export function epochOf(key: bigint): number {
  return Number(key % EPOCH_LIMIT);
}

export function formatKey(key: bigint): string {
  return `0x${key.toString(16).padStart(16, '0')}`;
}
