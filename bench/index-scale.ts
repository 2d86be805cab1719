// The two indexes of a large cache, without its data.
import { BLOCK_BYTES } from '../src/block-device.js';
import { DirtyIndex } from '../src/cache/dirty-index.js';
import { MAX_RECORD_BLOCKS, type RecordHeader } from '../src/log/record.js';
import { PackedMap } from '../src/read-cache/packed-map.js';
import { DEFAULT_POLICY, LOCAL_POLICIES } from '../src/read-cache/policy/local-policies.js';
import { CHUNK_BLOCKS, CHUNK_BYTES } from '../src/util/chunks.js';
import { formatBytes, GIB } from '../src/util/units.js';
import type { Bench, Group } from './group.js';

const LOOKUPS = 2_000_000;
/** Spreads keys far beyond 32 bits. */
const STRIDE = 1021;

interface Filled {
  readonly count: number;
  has(key: number): boolean;
}

function fillDirtyIndex(slots: number): Filled {
  const index = new DirtyIndex(slots);
  let count = 0;
  // Only what the index reads of a header, so that no data has to be made and summed.
  const header: Partial<RecordHeader> = {
    kind: 'data',
    blockCount: MAX_RECORD_BLOCKS,
    extentCount: MAX_RECORD_BLOCKS,
    extentBlock: (extent) => (count + extent) * STRIDE,
    extentLength: () => 1,
    blockCrc: () => 0,
  };
  for (let left = Math.floor(slots / (MAX_RECORD_BLOCKS + 1)); left > 0; left--) {
    index.add(header as RecordHeader);
    count += MAX_RECORD_BLOCKS;
  }
  return { count, has: (key) => index.find(key) >= 0 };
}

/** Fills a cache with pieces of so many blocks, and goes on until the policy has remembered evictions too. */
function fillReadIndex(cacheBytes: number, blocks: number): Filled {
  const frames = cacheBytes / CHUNK_BYTES;
  const map = new PackedMap(frames, LOCAL_POLICIES[DEFAULT_POLICY]);
  const checksums = new Uint32Array(frames * CHUNK_BLOCKS);
  const arrival = {
    digest: () => Buffer.alloc(0),
    write: (address: number) => void (checksums[address] = address + 1),
  };
  const count = (frames * CHUNK_BLOCKS) / blocks;
  map.resize(frames);
  for (let piece = count + Math.ceil(count / 16) - 1; piece >= 0; piece--)
    map.put(piece * STRIDE * CHUNK_BLOCKS, piece * STRIDE * CHUNK_BLOCKS + blocks, arrival);
  return {
    count: Math.floor(0.9 * count),
    has: (key) => {
      const slot = map.find(key * CHUNK_BLOCKS);
      return slot >= 0 && checksums[map.addressOf(slot, 0)] !== 0;
    },
  };
}

function measure(bench: Bench, name: string, fill: () => Filled): Filled {
  const startMs = performance.now();
  const filled = fill();
  const filledMs = performance.now();
  for (let lookup = 0; lookup < LOOKUPS; lookup++) {
    const key = Math.floor((lookup / LOOKUPS) * filled.count) * STRIDE;
    if (!filled.has(key) || filled.has(key + 1)) throw new Error(`${name} is wrong about ${key}.`);
  }
  bench.figure({
    name: `${name}: an insertion`,
    value: ((filledMs - startMs) * 1e6) / filled.count,
    unit: 'ns',
  });
  bench.figure({
    name: `${name}: a lookup`,
    value: ((performance.now() - filledMs) * 1e6) / (2 * LOOKUPS),
    unit: 'ns',
  });
  return filled;
}

/** Memory that is never touched costs nothing, so the resident size is what counts. */
const residentBytes = (): number => process.memoryUsage.rss();

export const index: Group = {
  name: 'index',
  about: 'the time and memory that full indexes take',
  run(bench) {
    const indexes: Filled[] = [];
    const weigh = (name: string, cacheBytes: number, fill: () => Filled): void => {
      const label = `${name} at ${formatBytes(cacheBytes)}`;
      const before = residentBytes();
      indexes.push(measure(bench, label, fill));
      const value = (residentBytes() - before) / (cacheBytes / BLOCK_BYTES);
      bench.figure({ name: `${label}, for each 4 KiB`, value, unit: 'bytes' });
    };
    const denseBytes = (bench.pace.quick ? 16 : 64) * GIB;
    const scatteredBytes = denseBytes / 4;
    // The log takes half of the cache at most, and the read cache nearly all.
    weigh('The dirty index', denseBytes, () => fillDirtyIndex(denseBytes / 2 / BLOCK_BYTES));
    weigh("The read cache's index", denseBytes, () => fillReadIndex(denseBytes, CHUNK_BLOCKS));
    weigh('The same of 8 KiB pages', scatteredBytes, () => fillReadIndex(scatteredBytes, 2));
    weigh('The same of single blocks', scatteredBytes, () => fillReadIndex(scatteredBytes, 1));
    // Using them afterwards keeps them from being collected before they are weighed.
    if (!indexes.every((filled) => filled.has(0))) throw new Error('An index lost its first key.');
    return Promise.resolve();
  },
};
