import { crc32 } from '@node-rs/crc32';
import { BLOCK_BYTES } from '../block-device.js';

export { crc32c } from '@node-rs/crc32';

/**
 * For clients' blocks. This library computes CRC-32 over twice as fast as CRC32C, and both find any three bad
 * bits in 4 KiB. File systems also end blocks with a CRC32C, which gives all their versions one CRC32C.
 */
export const blockChecksum: (block: Uint8Array) => number = crc32;

/** Tells `found` the checksum of each block, in order. */
export function forEachChecksum(blocks: Buffer, found: (checksum: number) => void): void {
  const { length } = blocks;
  if (length === BLOCK_BYTES) return found(crc32(blocks));
  const { buffer, byteOffset } = blocks;
  for (let at = 0; at < length; at += BLOCK_BYTES)
    found(crc32(new Uint8Array(buffer, byteOffset + at, BLOCK_BYTES)));
}

/**
 * Whether all blocks have the checksums expected. A call for each would cost as much again as the sums do, so
 * one sum over them all is compared with what the expected ones combine to. A single bad block shows exactly as
 * in its own sum, and several hide each other once in 2^32 times.
 */
export function blocksMatch(blocks: Buffer, expected: (index: number) => number): boolean {
  const count = blocks.length / BLOCK_BYTES;
  let combined = 0;
  for (let index = 0; index < count; index++) combined = carried(combined) ^ expected(index);
  return crc32(blocks) === combined >>> 0;
}

/** What a sum adds to that of the block after it. A CRC is linear, so its four bytes are looked up apart. */
function carried(sum: number): number {
  return (
    CARRIES[sum & 0xff] ^
    CARRIES[0x100 | ((sum >>> 8) & 0xff)] ^
    CARRIES[0x200 | ((sum >>> 16) & 0xff)] ^
    CARRIES[0x300 | (sum >>> 24)]
  );
}

const BLANK = Buffer.alloc(BLOCK_BYTES);
export const BLANK_CHECKSUM = crc32(BLANK);
const CARRIES = Int32Array.from(
  { length: 0x400 },
  (_, place) => crc32(BLANK, (place & 0xff) * 0x100 ** (place >> 8)) ^ BLANK_CHECKSUM,
);
