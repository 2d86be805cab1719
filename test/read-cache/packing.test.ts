import { expect, test, vi } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { PackedMap } from '../../src/read-cache/packed-map.js';
import { LOCAL_POLICIES } from '../../src/read-cache/policy/local-policies.js';
import { MIB } from '../../src/util/units.js';
import { BLOCK, dataOf, Rig } from './rig.js';

/** How many reads of the cache's file a hit takes. */
async function diskReads(rig, block, count) {
  const read = vi.spyOn(rig.cache.files.data, 'read');
  expect(await rig.cost(block, count)).toBe(0);
  const { length } = read.mock.calls;
  read.mockRestore();
  return length;
}

test.each([1, 2, 4])('scattered pieces of %i blocks fill the whole cache', async (count) => {
  const rig = await Rig.start();
  const pass = async () => {
    let cost = 0;
    for (let piece = 0; piece < 256 / count; piece++) cost += await rig.cost(16 * piece + 4, count);
    return cost;
  };
  expect([await pass(), await pass()]).toEqual([256, 0]);
  expect(rig.inode('read.data').sizeBytes).toBe(MIB);
});

test.each([1, 3, 256])('a stream read %i blocks at a time is hit in one read of the disk', async (step) => {
  const rig = await Rig.start({ capacityBytes: 4 * MIB });
  for (let block = 0; block < 256; block += step) await rig.read(block, step);
  expect(await diskReads(rig, 0, 256)).toBe(1);
});

test('large reads that displace scattered blocks are still hit in few reads', async () => {
  const rig = await Rig.start({ capacityBytes: 4 * MIB, blocks: 20_000, policy: LOCAL_POLICIES.lru });
  for (let piece = 0; piece < 1024; piece++) rig.cache.offer(2000 + 16 * piece, dataOf([1]));
  await rig.read(0, 256);
  expect(await diskReads(rig, 0, 256)).toBeLessThanOrEqual(2);
});

async function cachedOneByOne() {
  const rig = await Rig.start();
  for (let at = 0; at < 64; at++) await rig.read((at * 37) % 64);
  return rig;
}

test('blocks that were cached one by one are brought together by a large hit', async () => {
  const rig = await cachedOneByOne();
  expect(await diskReads(rig, 0, 64)).toBeGreaterThan(50);
  expect(await diskReads(rig, 0, 64)).toBeLessThanOrEqual(8);
});

test.each([1, 100])('a write of %i blocks during such a hit is not undone by it', async (count) => {
  const rig = await cachedOneByOne();
  rig.machine.disk.cachedShare = 1;
  const file = rig.cache.files.data;
  const read = file.read.bind(file);
  vi.spyOn(file, 'read').mockImplementationOnce(async (position, target) => read(position, target));
  const reading = rig.start(0, 64);
  rig.cache.invalidate(20, count);
  rig.cache.offer(20, dataOf(rig.origin.versions.fill(999, 20, 20 + count).slice(20, 20 + count)));
  await rig.world.run(reading);
  expect(await rig.read(20)).toEqual([999]);
});

test('a fill that the disk is too busy for is dropped without a warning', async () => {
  const rig = await Rig.start();
  rig.cache.files.data.fill = () => {
    throw Object.assign(new Error('busy'), { code: 'EAGAIN' });
  };
  await rig.read(0);
  expect(rig.cache.stats().cachedBytes / BLOCK).toBe(0);
  expect(rig.world.history()).not.toContain('warn');
});

test.each(Object.keys(LOCAL_POLICIES))('under %s no two blocks share an address, and none leaks', (name) => {
  const random = new SeededRandom(1);
  const map = new PackedMap(40, LOCAL_POLICIES[name]);
  const file = [];
  const arrival = {
    write(address, block, end) {
      if (address + end - block > map.space.endAddress) throw new Error('A write passed the end.');
      for (let at = block; at < end; at++) file[address + at - block] = at;
    },
  };
  map.resize(40);
  for (let step = 1; step <= 20_000; step++) {
    const block = random.below(2) * 2 ** 40 + random.below(1000);
    const end = block + [1, 1, 2, 5, 8, 30][random.below(6)];
    if (random.below(4) === 0) map.drop(block, end);
    else map.put(block, end, arrival);
    map.sweep(1);
    if (step % 100 > 0) continue;
    let count = 0;
    for (const slot of map.index.policy.ranking()) {
      map.forEachExtent(slot, (address, first, length) => {
        for (let at = 0; at < length; at++, count++)
          if (file[address + at] !== first + at || map.find(first + at) !== slot)
            throw new Error('Misplaced.');
      });
    }
    const { space } = map;
    expect([map.cachedBlocks, space.endAddress - space.freeBlocks + space.strandedBlocks]).toEqual([
      count,
      count,
    ]);
    map.resize(1 + random.below(space.strandedBlocks > 0 ? space.frames : 40));
  }
});
