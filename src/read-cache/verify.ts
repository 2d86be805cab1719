import { BLOCK_BYTES } from '../block-device.js';
import { ignoring } from '../errors.js';
import { blockChecksum } from '../util/checksum.js';
import { blocksOf } from '../util/chunks.js';
import { inParallel } from '../util/in-parallel.js';
import type { ChunkStore } from './chunk-store.js';
import type { CacheCheck } from './clean-reader.js';
import type { Loader } from './loader.js';

const DEPTH = 16;

/** Compares each cached block with the origin's, and drops those that differ or are damaged. */
export async function verifyStore(
  store: ChunkStore,
  loader: Loader,
  onProgress: (doneBytes: number, totalBytes: number) => void,
): Promise<CacheCheck> {
  const { map } = store;
  const totalBytes = map.cachedBlocks * BLOCK_BYTES;
  const check = { checkedBytes: 0, staleBlocks: 0 };

  async function compare(slot: number, block: number, count: number): Promise<void> {
    // Taken as the fetch begins, so they hold for every block that stays fresh in it.
    const address = map.addressOf(slot, block);
    const expected = store.checksums.slice(address, address + count);
    const reading = store.read(slot, block, Buffer.allocUnsafe(count * BLOCK_BYTES));
    const [fetch] = await Promise.all([loader.sample(block, count), reading]);
    for (let at = 0; at < count; at++) {
      if (!fetch.isFresh(block + at)) continue;
      check.checkedBytes += BLOCK_BYTES;
      if (blockChecksum(blocksOf(fetch.data, at, 1)) === expected[at]) continue;
      check.staleBlocks++;
      map.drop(block + at, block + at + 1);
    }
  }

  /** A block that the source cannot read stays unchecked, and in the cache. */
  async function compareReadable(block: number, count: number): Promise<void> {
    const slot = map.find(block);
    if (slot < 0) return;
    const isCompared = await compare(slot, block, count).then(() => true, ignoring('IO'));
    if (!isCompared && count > 1) for (let at = block; at < block + count; at++) await compareReadable(at, 1);
  }

  function* slots(): Generator<number> {
    for (let slot = 0; slot < map.index.reach; slot++) yield slot;
  }

  await inParallel(DEPTH, slots(), async (slot) => {
    if (map.valid[slot] === 0) return;
    // A read that fails drops its blocks, which changes the slot.
    const runs: [block: number, count: number][] = [];
    map.forEachExtent(slot, (_, block, count) => runs.push([block, count]));
    await Promise.all(runs.map(([block, count]) => compareReadable(block, count)));
    onProgress(Math.min(check.checkedBytes, totalBytes), totalBytes);
  });
  return check;
}
