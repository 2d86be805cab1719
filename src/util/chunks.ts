import { BLOCK_BYTES } from '../block-device.js';

export const CHUNK_BLOCKS = 8;
export const CHUNK_BYTES = CHUNK_BLOCKS * BLOCK_BYTES;
/** A mask has one bit for each block of a chunk. */
export const WHOLE_CHUNK = 0xff;

export function chunkOf(block: number): number {
  return Math.floor(block / CHUNK_BLOCKS);
}

/** The chunk's blocks that lie in [block, end). At least one does. */
export function maskOf(chunk: number, block: number, end: number): number {
  const first = chunk * CHUNK_BLOCKS;
  return (1 << Math.min(CHUNK_BLOCKS, end - first)) - (1 << Math.max(0, block - first));
}

export function countBlocks(mask: number): number {
  let count = 0;
  for (; mask !== 0; mask &= mask - 1) count++;
  return count;
}

/** A view of `count` blocks, from the buffer's block number `skip`. */
export function blocksOf(buffer: Buffer, skip: number, count = 1): Buffer {
  if (count * BLOCK_BYTES === buffer.length) return buffer;
  return buffer.subarray(skip * BLOCK_BYTES, (skip + count) * BLOCK_BYTES);
}

export function isAllZeros(data: Buffer): boolean {
  return data[0] === 0 && data.compare(data, 1, data.length, 0, data.length - 1) === 0;
}

/** Calls `visit` for each longest run of blocks in [block, end) that pass `wanted`. */
export function forEachRun(
  block: number,
  end: number,
  wanted: (block: number) => boolean,
  visit: (block: number, count: number) => void,
): void {
  for (let at = block; at < end; at++) {
    const start = at;
    while (at < end && wanted(at)) at++;
    if (at > start) visit(start, at - start);
  }
}
