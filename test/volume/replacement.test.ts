import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/util/units.js';
import { circle } from './circle.js';

/** The owner is lost with 100 scattered blocks dirty, over a source that needs half a minute for them. */
async function lost(settings = {}) {
  const parts = await circle({ cacheBytes: 4 * MIB, ...settings });
  for (let block = 0; block < 200; block += 2) await parts.served.write(block, 1);
  parts.story.source.queue.speed = { extraMs: ({ kind }) => (kind === 'write' ? 300 : 0) };
  parts.served.kill();
  return parts;
}

test('a new host copies the log from the replica, and does not wait for the source', async () => {
  const { story, flags } = await lost();
  const startMs = story.world.nowMs;
  const next = await story.serve('b', flags);
  expect(story.world.nowMs - startMs).toBeLessThan(8000);
  expect([await next.read(198), story.onSource(198), next.inSync()]).toEqual([[1], [0], ['r1:1']]);
});

test('it stops a flush that is under way', async () => {
  const { story, flags, r1 } = await lost();
  await story.until(() => r1.volume().state === 'taking-over');
  story.source.queue.speed = { extraMs: ({ kind }) => (kind === 'write' ? 100 : 0) };
  const next = await story.serve('b', flags);
  expect([await next.read(0, 198), story.onSource(198)]).toEqual([[1, 1], [0]]);
});

test('a host whose log is too small flushes first', async () => {
  const { story, flags } = await lost();
  story.source.queue.speed = undefined;
  const next = await story.serve('b', { ...flags, cacheBytes: 256 * KIB });
  expect([next.status().dirtyBytes, story.onSource(198)]).toEqual([0, [1]]);
});

test('a former owner that has met the new one does not win while that restarts, unless it is told to', async () => {
  const { story, flags, served } = await circle();
  served.kill();
  const next = await story.serve('b', flags);
  await expect(story.serve('a', flags)).rejects.toThrow(/is owned by/);
  await next.stop();
  await expect(story.serve('a', flags)).rejects.toThrow(/does not take it back.*--take-over/);
  await (await story.serve('b', flags)).stop();
  expect((await story.serve('a', { ...flags, takeOver: true })).status().state).toBe('serving');
});
