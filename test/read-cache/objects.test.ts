import { describe, expect, test } from 'vitest';
import { LOCAL_POLICIES } from '../../src/read-cache/policy/local-policies.js';
import { BLOCK, dataOf, Rig } from './rig.js';

const CHUNK = 8 * BLOCK;
const { hccache, lru } = LOCAL_POLICIES;

describe('hccache', () => {
  /** Fills a cache of 16 chunks after `first`, and one chunk more. Returns the chunks that are left. */
  async function overflow(policy, first) {
    const rig = await Rig.start({ policy, capacityBytes: 16 * CHUNK });
    await first(rig);
    for (let other = rig.cache.stats().cachedBytes / CHUNK; other <= 16; other++) {
      await rig.read(1000 + 16 * other, 8);
    }
    return rig.cache.stats().cachedBytes / CHUNK;
  }

  test.each([
    ['read', (rig) => rig.read(0, 32)],
    ['read in two requests', (rig) => rig.read(0, 16).then(() => rig.read(16, 16))],
    ['written', (rig) => rig.cache.offer(0, dataOf(rig.origin.versions.slice(0, 32)))],
  ])('a small object that was %s leaves whole', async (_, first) => {
    expect([await overflow(hccache, first), await overflow(lru, first)]).toEqual([13, 16]);
  });

  test('a large object leaves by the chunk, though its start looked small', async () => {
    expect(await overflow(hccache, (rig) => rig.read(0, 40).then(() => rig.read(40, 40)))).toBe(16);
  });

  test('using part of a small object keeps all of it', async () => {
    const rig = await Rig.start({ policy: hccache, capacityBytes: 8 * CHUNK });
    await rig.read(0, 32);
    for (let other = 0; other < 20; other++) {
      await rig.read(1000 + 16 * other, 8);
      await rig.read(10);
    }
    expect(await rig.cost(0, 32)).toBe(0);
  });
});

describe('dedup', () => {
  async function withRepeats(options) {
    const rig = await Rig.start({ dedup: true, capacityBytes: 8 * CHUNK, blocks: 256, ...options });
    rig.origin.versions.forEach((_, block) => (rig.origin.versions[block] = 1 + (block % 64)));
    return rig;
  }

  test('equal chunks are stored once, so the cache holds more than its size', async () => {
    const rig = await withRepeats();
    expect([await rig.cost(0, 256), await rig.cost(0, 256)]).toEqual([256, 0]);
    expect(rig.inode('read.data').sizeBytes).toBe(8 * CHUNK);
  });

  test('a small object takes one look-up, and is stored once', async () => {
    const rig = await withRepeats({ policy: hccache });
    for (const block of [3, 67, 131]) await rig.read(block, 30);
    expect(rig.cache.stats().extras).toEqual({ storedBytes: 5 * CHUNK, contentLookups: 3 });
    expect(await rig.cost(67, 30)).toBe(0);
  });

  test('a write to one copy leaves the other as it was', async () => {
    const rig = await withRepeats();
    for (const block of [0, 64]) await rig.read(block, 8);
    rig.cache.invalidate(66, 1);
    rig.cache.offer(66, dataOf([(rig.origin.versions[66] = 999)]));
    expect([await rig.cost(0, 8), await rig.cost(66)]).toEqual([0, 0]);
  });

  test('damaged content is not shared again', async () => {
    const rig = await withRepeats();
    for (const block of [0, 64]) await rig.read(block, 8);
    rig.inode('read.data').flipBit(5);
    expect([await rig.cost(0, 8), await rig.cost(0, 8)]).toEqual([8, 0]);
  });

  test('a sealed stop leads to warming from the hot list', async () => {
    const rig = await withRepeats();
    await rig.read(0, 128);
    await rig.world.run(rig.cache.close('seal'));
    await rig.open({ seal: 'seal', capacityBytes: 16 * CHUNK });
    rig.cache.warm();
    await rig.world.runFor(100);
    expect(await rig.cost(0, 128)).toBe(0);
  });
});
