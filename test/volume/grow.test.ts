import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { BLOCK, Story } from '../support/story.js';
import { handOver, hosts } from './shared/hosts.js';
import { pair, untilOwner } from './standbys.js';

const NEW_BLOCK = MIB / BLOCK + 5;

function grow(story, owner) {
  story.source.sizeBytes = 2 * MIB;
  return owner.run(() => owner.replicator.grow());
}

test.each([0, 1000])(
  'a standby has the new size if its owner is lost %i ms after growing',
  async (waitMs) => {
    const { story, owner, standby } = await pair();
    await grow(story, owner);
    await owner.write(NEW_BLOCK, 1);
    await story.wait(waitMs);
    if (waitMs > 0) expect(standby.status().sizeBytes).toBe(2 * MIB);
    owner.kill();
    await untilOwner(story, standby);
    await standby.write(NEW_BLOCK + 1, 2);
    expect([standby.device.info.sizeBytes, await standby.read(NEW_BLOCK, NEW_BLOCK + 2)]).toEqual([
      2 * MIB,
      [1, 0],
    ]);
    await standby.drain();
    expect(story.onSource(NEW_BLOCK, NEW_BLOCK + 1)).toEqual([1, 2]);
  },
);

test('a sharer learns the new size, uses the new part, and keeps it as the next owner', async () => {
  const { story, a, b } = await hosts();
  await b.read(NEW_BLOCK - 6);
  await grow(story, a);
  await a.write(NEW_BLOCK, 1);
  await story.until(() => b.device.info.sizeBytes === 2 * MIB);
  await b.write(NEW_BLOCK + 1, 2);
  expect([await b.read(NEW_BLOCK), await a.read(NEW_BLOCK + 1)]).toEqual([[1], [2]]);
  await handOver(a, 'b');
  await a.write(NEW_BLOCK + 2, 3);
  await b.drain();
  expect([b.status().sizeBytes, story.onSource(NEW_BLOCK, NEW_BLOCK + 1, NEW_BLOCK + 2)]).toEqual([
    2 * MIB,
    [1, 2, 3],
  ]);
});

test('a growth holds although a second one replaces its connection at once', async () => {
  const story = new Story();
  const served = await story.serve('a');
  const sizeBytes = (story.source.sizeBytes *= 2);
  const first = served.run(() => served.replicator.grow().then(() => served.device.info.sizeBytes));
  served.process.after(3, () => served.replicator.grow());
  expect(await first).toBe(sizeBytes);
});
