// Each version's files come from reads of the ranges below, in a cache of 128 KiB. They never change.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Rig } from './rig.js';

const FIXTURES = new URL('../fixtures/read-cache/', import.meta.url);
const RANGES = [[5, 12], [900], [902], [1]];

async function openFixture(version, changes) {
  const rig = await Rig.start({ capacityBytes: 128 * 1024 });
  for (const name of ['read.data', 'read.hot', 'read.index'])
    rig.folder.open(name).write(0, [readFileSync(new URL(`${version}/${name}`, FIXTURES))]);
  return rig.open(changes);
}

async function expectCached(rig) {
  for (const range of RANGES) expect(await rig.cost(...range)).toBe(0);
}

test.each(readdirSync(FIXTURES))(
  'a cache sealed in format %s is kept whole, and sealed again',
  async (version) => {
    const rig = await openFixture(version, { seal: 'seal' });
    await expectCached(rig);
    expect(await rig.cost(2000, 17)).toBe(17);
    await rig.world.run(rig.cache.close('next'));
    await expectCached(await rig.open({ seal: 'next' }));
    expect(await rig.cost(2000, 17)).toBe(0);
  },
);

test.each(readdirSync(FIXTURES))('the hot list beside format %s warms the cache', async (version) => {
  const rig = await openFixture(version, {});
  rig.cache.warm();
  await rig.world.runFor(100);
  await expectCached(rig);
});
