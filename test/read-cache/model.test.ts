import { expect, test } from 'vitest';
import { LOCAL_POLICIES } from '../../src/read-cache/policy/local-policies.js';
import { raceAgainstModel } from './model.js';
import { Rig } from './rig.js';

test.each([0, 32, 128, 512, 2048])('a cache of %i KiB never serves stale or wrong data', async (kib) => {
  for (let seed = 1; seed <= 8; seed++) {
    const sequentialCutoffBytes = seed % 2 ? 0 : 65536;
    await raceAgainstModel(
      await Rig.start({ seed, blocks: 160, capacityBytes: kib * 1024, sequentialCutoffBytes }),
    );
  }
});

test.each([
  ['hccache', false],
  ['hccache', true],
  ['s3-fifo', true],
  ['adaptive', true],
])('%s with dedup %s never serves stale or wrong data', async (name, dedup) => {
  for (let seed = 1; seed <= 12; seed++) {
    const capacityBytes = [32, 128, 512][seed % 3] * 1024;
    const rig = await Rig.start({ seed, blocks: 160, capacityBytes, policy: LOCAL_POLICIES[name], dedup });
    await raceAgainstModel(rig, { contents: seed % 2 ? 2 : 5 });
    expect(rig.cache.stats().extras?.storedBytes).toBe(dedup ? 0 : undefined);
  }
});

/** Lends a chunk at a time, and takes any share back. */
class FickleRoom {
  cacheBytes = 512 * 1024;
  readBytes = 0;
  offeredBytes = 0;

  attach(readBytes, shrink) {
    this.readBytes = readBytes;
    this.takeBack = (share) => shrink((this.readBytes *= share));
  }

  borrow() {
    return this.readBytes + 32768 <= this.cacheBytes && (this.readBytes += 32768) > 0;
  }
}

test.each([false, true])(
  'a cache that shrinks and grows, with dedup %s, never serves wrong data',
  async (dedup) => {
    for (let seed = 1; seed <= 10; seed++) {
      const room = new FickleRoom();
      const rig = await Rig.start({ seed, blocks: 160, capacityBytes: 0, room, dedup });
      await raceAgainstModel(rig, { contents: dedup ? 5 : Infinity });
      expect(rig.cache.store.map.space.strandedBlocks).toBe(0);
    }
  },
);
