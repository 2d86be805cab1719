import { CHUNK_BLOCKS, chunkOf, countBlocks, forEachRun, maskOf } from '../util/chunks.js';
import type { ChunkStore } from './chunk-store.js';
import { PackedMap } from './packed-map.js';
import type { Saved } from './saved-file.js';

// Version 2 has an entry for each run of a chunk's blocks that lie in a row in the file, the most valuable
// first: a checksum (4) for each block, the chunk's number (6), the run's mask (1) and its address (4).
export const SNAPSHOT_VERSION = 2;
const TRAILER_BYTES = 11;
// Version 1 had one for each chunk: its number (6), mask (1), frame (4) and eight checksums (32).
const WHOLE_ENTRY_BYTES = 43;
/** 1 TiB of whole chunks: what one read can load. */
export const MAX_SNAPSHOT_BYTES = 2 ** 25 * WHOLE_ENTRY_BYTES;

/** Takes a run of blocks, whose checksums lie at `checksumsAt` in the snapshot. */
type Adopt = (address: number, block: number, count: number, checksumsAt: number) => void;

/** A snapshot does not say which chunks share a place. */
export function canSnapshot(store: ChunkStore): boolean {
  return store.map instanceof PackedMap;
}

/** All that is needed to trust the store's file again. */
export function encodeSnapshot({ map, checksums }: ChunkStore): Buffer {
  // The pages that stay unused take no memory.
  const snapshot = Buffer.allocUnsafe(Math.min(map.cachedBlocks * (TRAILER_BYTES + 4), MAX_SNAPSHOT_BYTES));
  let at = 0;
  const add = (address: number, block: number, count: number): void => {
    if (at + 4 * count + TRAILER_BYTES > snapshot.length || address + count > map.space.endAddress) return;
    for (let next = 0; next < count; next++) at = snapshot.writeUInt32LE(checksums[address + next], at);
    at = snapshot.writeUIntLE(chunkOf(block), at, 6);
    at = snapshot.writeUInt8(maskOf(chunkOf(block), block, block + count), at);
    at = snapshot.writeUInt32LE(address, at);
  };
  for (const slot of map.index.policy.ranking()) map.forEachExtent(slot, add);
  return snapshot.subarray(0, at);
}

/** The store is new. Blocks from `endAddress` on have been cut off its file since. */
export function restoreSnapshot(
  { map, checksums }: ChunkStore,
  { version, body }: Saved,
  endAddress: number,
): void {
  if (!(map instanceof PackedMap)) return;
  (version === 1 ? readChunks : readRuns)(body, (address, block, count, checksumsAt) => {
    if (address + count > endAddress || !map.adopt(address, block, count)) return;
    for (let at = 0; at < count; at++) checksums[address + at] = body.readUInt32LE(checksumsAt + 4 * at);
  });
}

/** From the end, so that the policy admits the most valuable last. */
function readRuns(snapshot: Buffer, adopt: Adopt): void {
  for (let at = snapshot.length - TRAILER_BYTES; at > 0;) {
    const mask = snapshot[at + 6];
    const block = snapshot.readUIntLE(at, 6) * CHUNK_BLOCKS + 31 - Math.clz32(mask & -mask);
    const checksumsAt = at - 4 * countBlocks(mask);
    adopt(snapshot.readUInt32LE(at + 7), block, countBlocks(mask), checksumsAt);
    at = checksumsAt - TRAILER_BYTES;
  }
}

function readChunks(snapshot: Buffer, adopt: Adopt): void {
  for (let at = snapshot.length - WHOLE_ENTRY_BYTES; at >= 0; at -= WHOLE_ENTRY_BYTES) {
    const first = snapshot.readUIntLE(at, 6) * CHUNK_BLOCKS;
    const address = snapshot.readUInt32LE(at + 7) * CHUNK_BLOCKS;
    forEachRun(
      0,
      CHUNK_BLOCKS,
      (offset) => (snapshot[at + 6] & (1 << offset)) !== 0,
      (offset, count) => adopt(address + offset, first + offset, count, at + TRAILER_BYTES + 4 * offset),
    );
  }
}
