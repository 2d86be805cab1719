import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { BLOCK, filled, Story } from '../support/story.js';
import { cutOff, handOver, hosts } from './shared/hosts.js';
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

test('a source that returns with its former size is refused', async () => {
  const story = new Story();
  const owner = await story.serve('a');
  await grow(story, owner);
  story.source.sizeBytes = MIB;
  story.source.restart();
  await story.wait(5000);
  expect(owner.status()).toMatchObject({
    sourceConnected: false,
    problem: expect.stringContaining('Restore its size'),
  });
});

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

test('a sharer that missed a growth keeps the rest of what was the short last block', async () => {
  const { story, a, b } = await hosts('ab', { sizeBytes: MIB + 512 });
  const heal = cutOff(story, 'b', 'a');
  await grow(story, a);
  await a.write(MIB / BLOCK, 1, { fua: true });
  a.kill();
  heal();
  await story.until(() => b.status().sharing.role === 'owner');
  await b.run(() => b.device.write(MIB, Buffer.alloc(512, 2)));
  await story.until(() => b.device.info.sizeBytes === 2 * MIB);
  const block = Buffer.alloc(BLOCK);
  await b.run(() => b.device.read(MIB, block));
  expect([block[0], block.subarray(512).equals(filled(1).subarray(512))]).toEqual([2, true]);
});
