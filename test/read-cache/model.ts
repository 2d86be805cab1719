import { expect } from 'vitest';
import { sleep } from '../../src/host/clock.js';
import { dataOf } from './rig.js';

/**
 * Plays the dirty half at random: reads, writes, write-back and hints race each other and the disk's
 * faults. A read must return, for each block, a version that the block had while the read was in flight.
 */
export async function raceAgainstModel(rig, { steps = 60, contents = Infinity } = {}) {
  const { world, origin, cache, machine } = rig;
  const { dice } = world;
  const blocks = origin.versions.length;
  const contentOf = (version) => (contents === Infinity ? version : 1 + (version % contents));
  origin.versions.forEach(
    (version, block) => (origin.versions[block] = contentOf(contents === Infinity ? version : block >> 3)),
  );
  const histories = origin.versions.map((version) => [version]);
  const writingBack = new Set();
  let lastVersion = blocks;
  let checked = 0;
  const pause = (ms) => sleep(rig.process.host.clock, dice.fraction() * ms);
  const runFrom = (block, most, wanted) => {
    let count = 0;
    while (count < most && block + count < blocks && wanted(block + count)) count++;
    return Array.from({ length: count }, (_, at) => block + at);
  };

  async function read(block, most) {
    const run = runFrom(block, most, (at) => !origin.isDirty(at));
    if (run.length === 0) return;
    const oldest = run.map((at) => histories[at].length - 1);
    const versions = await rig.start(block, run.length).catch((error) => void expect(error.code).toBe('IO'));
    versions?.forEach((version, at) => {
      checked++;
      if (histories[block + at].includes(version, oldest[at])) return;
      throw new Error(
        `Block ${block + at} read as ${version}, not ${histories[block + at].slice(oldest[at])}`,
      );
    });
  }

  async function write(block, most) {
    const run = runFrom(block, most, () => true);
    lastVersion++;
    for (const at of run) {
      histories[at].push(contentOf(contents === Infinity ? ++lastVersion : lastVersion));
      origin.dirty.add(at);
    }
    cache.invalidate(block, run.length);
    await pause(2);
    await writeBack(block, most);
  }

  async function writeBack(block, most) {
    const run = runFrom(block, most, (at) => origin.isDirty(at) && !writingBack.has(at));
    if (run.length === 0) return;
    const lengths = run.map((at) => histories[at].length);
    const versions = run.map((at) => histories[at].at(-1));
    for (const at of run) writingBack.add(at);
    if (dice.chance(0.6)) cache.offer(block, dataOf(versions));
    await pause(1);
    origin.versions.splice(block, run.length, ...versions);
    await pause(1);
    for (const at of run) {
      writingBack.delete(at);
      if (histories[at].length === lengths[at - block]) origin.dirty.delete(at);
    }
  }

  async function verify() {
    const check = await cache.verify().catch((error) => void expect(error.code).toBe('IO'));
    if (check) expect(check.staleBlocks).toBe(0);
  }

  async function client() {
    for (let step = 0; step < steps; step++) {
      const block = dice.chance(0.5) ? dice.below(blocks) : 8 * dice.below(blocks / 8);
      const count = dice.pick([1, 1, 2, 8, 16, 40]);
      const roll = dice.fraction();
      if (roll < 0.45) await read(block, count);
      else if (roll < 0.55) for (let at = 0; at < 5; at++) await read(block + at * count, count);
      else if (roll < 0.75) await write(block, count);
      else if (roll < 0.9) await writeBack(block, 64);
      else if (roll < 0.91) await verify();
      else if (roll < 0.94) await cache.prefetch(block, Math.min(count, blocks - block)).catch(() => {});
      else if (roll < 0.95) cache.invalidateAll();
      else if (roll < 0.97 && rig.options.room) rig.options.room.takeBack(dice.fraction());
      else if (roll < 0.98) machine.disk.flipRandomBit();
      else machine.disk.fault = dice.pick(['none', 'none', 'none', 'full', 'eio']);
      await pause(0.5);
    }
  }

  machine.disk.errorRate = 0.3;
  machine.disk.latencyMs = dice.pick([0.1, 5]);
  origin.latencyMs = dice.pick([0.5, 10]);
  origin.isFailing = () => dice.chance(0.02);
  await world.run(Promise.all(Array.from({ length: 6 }, client)));
  expect(checked).toBeGreaterThan(steps);
  const { extras, cachedBytes, capacityBytes } = cache.stats();
  expect(extras?.storedBytes ?? cachedBytes).toBeLessThanOrEqual(capacityBytes);
  cache.invalidateAll();
  expect(cache.stats().cachedBytes).toBe(0);
}
