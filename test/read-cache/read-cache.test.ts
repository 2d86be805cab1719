import { describe, expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { BLOCK, dataOf, Rig } from './rig.js';

describe('reads', () => {
  test('a hit is served at once, without the source', async () => {
    const rig = await Rig.start();
    expect(await rig.cost(5, 20)).toBe(20);
    rig.machine.disk.cachedShare = 1;
    const target = Buffer.alloc(20 * BLOCK);
    expect(rig.cache.read(5, target)).toBeUndefined();
    expect(target.equals(dataOf(rig.origin.versions.slice(5, 25)))).toBe(true);
    expect(rig.cache.stats()).toMatchObject({ hitBytes: 20 * BLOCK, missBytes: 20 * BLOCK });
  });

  test('only the missing blocks are fetched, but for short gaps', async () => {
    const rig = await Rig.start();
    await rig.read(2);
    await rig.read(10, 20);
    await rig.read(0, 32);
    expect(rig.origin.reads.slice(2)).toEqual([
      [0, 10],
      [30, 2],
    ]);
  });

  test('concurrent misses share one fetch', async () => {
    const rig = await Rig.start();
    const results = await rig.world.run(Promise.all([rig.start(0, 4), rig.start(1, 2), rig.start(0, 4)]));
    expect(results[1]).toEqual([2, 3]);
    expect(rig.origin.reads).toEqual([[0, 4]]);
  });

  test("a read does not fail for a bad block in another's fetch", async () => {
    const rig = await Rig.start();
    rig.origin.isFailing = (block) => block === 0;
    const outcomes = await rig.world.run(Promise.allSettled([rig.start(0, 4), rig.start(2)]));
    expect(outcomes).toMatchObject([{ status: 'rejected' }, { value: [3] }]);
  });

  test('a read does not fail for a bad block that read-ahead met, or that is cached', async () => {
    const rig = await Rig.start();
    await rig.read(101);
    rig.origin.isFailing = (block, count) => [20, 101].some((bad) => bad >= block && bad < block + count);
    for (let block = 0; block < 20; block += 2) await rig.cost(block, 2);
    expect(await rig.read(100, 3)).toEqual([101, 102, 103]);
    await expect(rig.read(19, 3)).rejects.toMatchObject({ code: 'IO' });
  });

  test('verify goes on past a block that the source cannot read', async () => {
    const rig = await Rig.start();
    await rig.read(0, 200);
    rig.origin.isFailing = (block, count) => block <= 3 && 3 < block + count;
    rig.origin.versions[4] = rig.origin.versions[199] = 777;
    expect(await rig.world.run(rig.cache.verify())).toEqual({ checkedBytes: 199 * BLOCK, staleBlocks: 2 });
    expect(await rig.cost(3)).toBe(0);
  });

  test('a fetch that a write overtook is neither kept nor shared', async () => {
    const rig = await Rig.start();
    const early = rig.start(0, 2);
    rig.cache.invalidate(1, 1);
    await rig.world.run(Promise.all([early, rig.start(1)]));
    expect(rig.origin.reads).toHaveLength(2);
  });

  test('a damaged block is fetched again, once', async () => {
    const rig = await Rig.start();
    await rig.read(0);
    rig.inode('read.data').flipBit(100);
    expect([await rig.cost(0), await rig.cost(0)]).toEqual([1, 0]);
  });

  test.each(['full', 'eio'])('a disk that is %s costs misses and one warning', async (fault) => {
    const rig = await Rig.start();
    rig.machine.disk.fault = fault;
    expect([await rig.cost(0), await rig.cost(0)]).toEqual([1, 1]);
    expect(rig.world.history().match(/warn: The read cache/g)).toHaveLength(1);
    rig.machine.disk.fault = 'none';
    expect([await rig.cost(0), await rig.cost(0)]).toEqual([1, 0]);
  });

  test('verify drops the blocks that changed behind the cache', async () => {
    const rig = await Rig.start();
    await rig.read(3, 30);
    rig.origin.versions[9] = 77;
    expect(await rig.world.run(rig.cache.verify())).toEqual({ checkedBytes: 30 * BLOCK, staleBlocks: 1 });
    expect(await rig.cost(3, 30)).toBe(1);
    expect(rig.cache.stats().partialHits).toBe(1);
  });

  test('a last block that is padded is not kept, since the disk may grow', async () => {
    const rig = await Rig.start({ blocks: 3 });
    Object.defineProperty(rig.origin, 'sizeBytes', { value: 2 * BLOCK + 512 });
    await rig.read(0, 3);
    rig.cache.offer(2, dataOf([3]));
    expect(await rig.cost(0, 3)).toBe(1);
  });

  test('blocks beyond 2^32 are told apart, and a huge range is dropped exactly', async () => {
    const { cache } = await Rig.start();
    for (const block of [7, 2 ** 35 + 6, 2 ** 35 + 7, 2 ** 35 + 2 ** 20 + 7]) cache.offer(block, dataOf([1]));
    cache.invalidate(2 ** 35 + 7, 2 ** 20);
    expect(cache.stats().cachedBytes).toBe(3 * BLOCK);
  });
});

describe('streams', () => {
  const scan = async (rig, from, to, step) => {
    for (let block = from; block < to; block += step) await rig.cost(block, step);
  };

  test('a stream is cached up to the cutoff, among random reads', async () => {
    const rig = await Rig.start({ capacityBytes: 16 * MIB, sequentialCutoffBytes: MIB });
    for (let block = 0; block < 1024; block += 16) {
      await rig.read(block, 16);
      for (let other = 0; other < 8; other++) await rig.read(4000 - 3 * other);
    }
    expect(rig.cache.stats().cachedBytes).toBe(MIB + 8 * BLOCK);
  });

  test('read-ahead hides the latency beyond the cutoff, and reads nothing twice', async () => {
    const rig = await Rig.start({ capacityBytes: 0, sequentialCutoffBytes: MIB });
    const startedMs = rig.world.nowMs;
    await scan(rig, 0, 4096, 8);
    expect(rig.world.nowMs - startedMs).toBeLessThan((512 * rig.origin.latencyMs) / 10);
    expect(rig.origin.readBlocks).toBe(4096);
  });

  test('read-ahead for abandoned streams is bounded, and gives way later', async () => {
    const rig = await Rig.start({ capacityBytes: 0, blocks: 50_000 });
    const readAheadOf = async (block) => {
      const before = rig.origin.readBlocks;
      await scan(rig, block, block + 3 * 128, 128);
      return (rig.origin.readBlocks - before - 3 * 128) * BLOCK;
    };
    let aheadBytes = 0;
    for (let stream = 0; stream < 14; stream++) aheadBytes += await readAheadOf(stream * 2000);
    expect(aheadBytes).toBe(32 * MIB);
    await rig.world.runFor(2000);
    expect(await readAheadOf(40_000)).toBe(3 * MIB);
  });

  test('a written stream is cached up to the cutoff, in whatever order it is offered', async () => {
    const { cache } = await Rig.start({ capacityBytes: 16 * MIB, sequentialCutoffBytes: MIB });
    for (let block = 0; block < 1024; block += 16) cache.invalidate(block, 16);
    for (let block = 1024 - 64; block >= 0; block -= 64) cache.offer(block, Buffer.alloc(64 * BLOCK));
    expect(cache.stats().cachedBytes).toBe(MIB);
  });

  test('a trim of the whole disk does not keep later writes out', async () => {
    const { cache } = await Rig.start({ sequentialCutoffBytes: MIB });
    cache.invalidate(0, 2 ** 20);
    for (const block of [5000, 900_000, 70_000]) cache.invalidate(block, 1);
    for (const block of [5000, 70_000, 900_000]) cache.offer(block, dataOf([1]));
    expect(cache.stats().cachedBytes).toBe(3 * BLOCK);
  });
});

describe('restarts', () => {
  async function used(seal?) {
    const rig = await Rig.start();
    await rig.read(3, 30);
    await rig.read(900);
    await rig.world.run(rig.cache.close(seal));
    rig.machine.powerCut(0);
    return rig;
  }

  async function warmed(rig, changes = {}) {
    await rig.open(changes);
    rig.cache.warm();
    await rig.world.runFor(1000);
    return rig.cache.stats().cachedBytes / BLOCK;
  }

  test('the hot list is fetched again from the source', async () => {
    const rig = await used();
    rig.origin.versions[900] = 77;
    expect(await warmed(rig)).toBe(31);
    expect(rig.origin.reads.slice(2)).toHaveLength(2);
    expect([await rig.cost(3, 30), await rig.cost(900)]).toEqual([0, 0]);
  });

  test('the hot list outlives a crash, and a start that never warmed', async () => {
    const rig = await Rig.start();
    await rig.read(3, 30);
    await rig.world.runFor(61_000);
    await rig.open();
    await rig.read(900);
    await rig.world.run(rig.cache.close());
    expect(await warmed(rig)).toBe(30);
  });

  test('warming goes on past a block that the source cannot read', async () => {
    const rig = await Rig.start();
    for (let piece = 0; piece < 20; piece++) await rig.read(16 * piece);
    await rig.world.run(rig.cache.close());
    rig.origin.isFailing = (block) => block === 0;
    expect(await warmed(rig)).toBe(19);
  });

  test('warming skips dirty blocks, and those past a new end', async () => {
    const rig = await used();
    rig.origin.dirty.add(4);
    rig.origin.versions.length = 100;
    expect(await warmed(rig)).toBe(29);
  });

  test("another source's hot list is ignored", async () => {
    expect(await warmed(await used(), { sourceKey: 'other' })).toBe(0);
  });

  test.each([0, 9, 20, 50])('damage at byte %i of the saved files means a cold start', async (position) => {
    const rig = await used('seal');
    for (const name of ['read.hot', 'read.index']) rig.inode(name).flipBit(position);
    expect(await warmed(rig, { seal: 'seal' })).toBe(0);
  });

  test('a newer format is named, and means a cold start', async () => {
    const rig = await used();
    rig.inode('read.hot').flipBit(4, 1);
    expect(await warmed(rig)).toBe(0);
    expect(rig.world.history()).toContain('it has format 3');
  });

  test('a sealed cache is trusted by the next start alone', async () => {
    const rig = await used('seal');
    await rig.open({ seal: 'seal' });
    expect([await rig.cost(3, 30), await rig.cost(900), await rig.cost(2000, 200)]).toEqual([0, 0, 200]);
    expect(await rig.cost(3, 30)).toBe(0);
    rig.machine.powerCut(0);
    await rig.open({ seal: 'seal' });
    expect(rig.cache.stats().cachedBytes).toBe(0);
  });

  test.each([{}, { seal: 'other' }, { seal: 'seal', capacityBytes: MIB / 2 }])(
    'a sealed cache is voided by a start with %o',
    async (changes) => {
      const rig = await used('seal');
      await rig.open(changes);
      expect(rig.cache.stats().cachedBytes).toBe(0);
      rig.machine.powerCut(0);
      await rig.open({ seal: 'seal' });
      expect(rig.cache.stats().cachedBytes).toBe(0);
    },
  );

  test('a fetch that ends after the close leaves the file alone', async () => {
    const rig = await Rig.start();
    rig.origin.latencyMs = 1000;
    const reading = rig.start(0);
    await rig.world.run(rig.cache.close('seal'));
    expect(await rig.world.run(reading)).toEqual([1]);
  });
});
