import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { BLOCK } from '../support/story.js';
import { circle } from '../volume/circle.js';

async function cut({ story, served }) {
  const snapshot = await served.run(async () => served.replicator.snapshot());
  return { snapshot, reached: () => story.until(() => snapshot.isReached()) };
}

test.each([0, 1])(
  'with %i replicas, no later write or trim reaches the source or hides an earlier one',
  async (replicas) => {
    const parts = await circle({ replicas, writebackDelayMs: 1000 });
    const { story, served } = parts;
    story.source.queue.speed = { seekMs: 50 };
    const blocks = Array.from({ length: 30 }, (_, index) => 2 * index);
    for (const block of blocks) await served.write(block, 1);
    const { snapshot, reached } = await cut(parts);
    await served.write(58, 2);
    await served.write(57, 2);
    await served.run(() => served.device.trim(56 * BLOCK, BLOCK));
    await reached();
    await story.wait(5000);
    expect(story.onSource(57, ...blocks)).toEqual([0, ...blocks.map(() => 1)]);
    const edge = Buffer.alloc(2);
    await served.run(() => snapshot.read(58 * BLOCK - 1, edge));
    expect([[...edge], snapshot.isReached(), await served.read(56, 58)]).toEqual([[0, 1], true, [0, 2]]);
    await snapshot.close();
    await story.wait(5000);
    expect(story.onSource(56, 57, 58)).toEqual([0, 2, 2]);
  },
);

test.each([
  [
    /nearly full/,
    async ({ served }) => {
      await served.write(1, 2);
      for (let round = 0; round < 200; round++) await served.write(16, 2, { blocks: 16 });
    },
  ],
  [/had to be drained/, ({ served }) => served.write(1, 2).then(() => served.drain())],
  [/replica was lost|degraded/, ({ served, r1 }) => (r1.kill(), served.write(1, 2))],
])('a snapshot gives way, and holds no client: %s', async (why, disturb) => {
  const parts = await circle({ witnesses: 1, cacheBytes: 8 * MIB });
  await parts.served.write(1, 1);
  const { snapshot, reached } = await cut(parts);
  await reached();
  await disturb(parts);
  expect(parts.story.onSource(1)).toEqual([2]);
  expect(() => snapshot.isReached()).toThrow(why);
  await expect(parts.served.run(() => snapshot.read(0, Buffer.alloc(BLOCK)))).rejects.toThrow(why);
});

test('a snapshot fails if its owner was frozen and replicas flushed meanwhile', async () => {
  const parts = await circle({ witnesses: 1 });
  const { story, served } = parts;
  const { snapshot, reached } = await cut(parts);
  await reached();
  await served.write(1, 2);
  const heal = story.world.network.partition(story.machine('a'));
  await story.until(() => story.onSource(1)[0] === 2);
  heal();
  await story.until(() => served.status().state === 'serving');
  expect(() => snapshot.isReached()).toThrow(/lost its lease/);
});

test('a block that the source refuses fails the snapshot', async () => {
  const parts = await circle();
  parts.story.source.medium.badBlocks.set(5, 'write');
  await parts.served.write(5, 1);
  const { snapshot } = await cut(parts);
  await parts.story.wait(5000);
  expect(() => snapshot.isReached()).toThrow(/gave way/);
});
