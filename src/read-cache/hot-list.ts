import { CHUNK_BLOCKS, forEachRun } from '../util/chunks.js';
import type { BlockMap } from './block-map.js';
import { PIECE_BLOCKS } from './loader.js';

// The most valuable chunk first: its number (6), then its mask of blocks (1).
const ENTRY_BYTES = 7;
/** 8 GiB of whole chunks. A longer list would stall requests while it is made. */
export const MAX_HOT_LIST_BYTES = 2 ** 18 * ENTRY_BYTES;
/** So many entries are sorted together, which lets neighbours share a read. */
const BATCH_BYTES = 1024 * ENTRY_BYTES;

export function encodeHotList({ index, valid }: BlockMap): Buffer {
  const list = Buffer.alloc(Math.min(index.size * ENTRY_BYTES, MAX_HOT_LIST_BYTES));
  let at = 0;
  for (const slot of index.policy.ranking()) {
    if (at === list.length) break;
    at = list.writeUInt8(valid[slot], list.writeUIntLE(index.chunkAt(slot), at, 6));
  }
  return list;
}

export function isHotList({ length }: Buffer): boolean {
  return length % ENTRY_BYTES === 0 && length <= MAX_HOT_LIST_BYTES;
}

export function chunksIn(list: Buffer): Set<number> {
  const chunks = new Set<number>();
  for (let at = 0; at < list.length; at += ENTRY_BYTES) chunks.add(list.readUIntLE(at, 6));
  return chunks;
}

/** The list as ranges of at most PIECE_BLOCKS, roughly the most valuable first. */
export function* hotRanges(list: Buffer): Generator<{ block: number; end: number }> {
  for (let start = 0; start < list.length; start += BATCH_BYTES) {
    const entries = [];
    for (let at = start; at < Math.min(list.length, start + BATCH_BYTES); at += ENTRY_BYTES) {
      entries.push({ first: list.readUIntLE(at, 6) * CHUNK_BLOCKS, mask: list[at + 6] });
    }
    const ranges: { block: number; end: number }[] = [];
    const add = (block: number, count: number): void => {
      const last = ranges.at(-1);
      if (last?.end === block && block + count - last.block <= PIECE_BLOCKS) last.end += count;
      else ranges.push({ block, end: block + count });
    };
    for (const { first, mask } of entries.sort((a, b) => a.first - b.first)) {
      forEachRun(first, first + CHUNK_BLOCKS, (block) => (mask & (1 << (block - first))) !== 0, add);
    }
    yield* ranges;
  }
}
