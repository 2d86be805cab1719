import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { BLOCK } from '../support/story.js';
import { circle } from './circle.js';

const BACKLOG = Array.from({ length: 120 }, (_, index) => 2 * index);

/** The only replica is gone, and the source needs half a minute for what is dirty. */
async function degraded(prepare = async () => {}) {
  const parts = await circle({ witnesses: 1, cacheBytes: 8 * MIB });
  const { story, served, r1 } = parts;
  for (const block of BACKLOG) await served.write(block, 1);
  await prepare(served);
  story.source.queue.speed = { seekMs: 250 };
  r1.kill();
  return parts;
}

async function timed(story, work) {
  const startMs = story.world.nowMs;
  await work();
  return story.world.nowMs - startMs;
}

test('a write that waits for the lost replica does not then wait for the backlog', async () => {
  const { story, served } = await degraded();
  expect(await timed(story, () => served.write(238, 2))).toBeLessThan(4000);
  expect(await timed(story, () => served.flush())).toBeLessThan(100);
  expect(story.onSource(238, 236)).toEqual([2, 0]);
  expect(served.status()).toMatchObject({ state: 'degraded', unprotected: true });
});

test('older data and older zeros never land on a write that went ahead', async () => {
  const { story, served } = await degraded((served) =>
    served.run(() => served.device.zero(240 * BLOCK, 8 * BLOCK)),
  );
  await served.write(238, 2);
  await served.write(244, 3);
  await served.run(() => served.device.zero(236 * BLOCK, BLOCK));
  while (served.status().dirtyBytes > 0) {
    expect(story.onSource(236, 238, 244)).toEqual([0, 2, 3]);
    await story.wait(100);
  }
  expect(story.onSource(234, 236, 238, 243, 244)).toEqual([1, 0, 2, 0, 3]);
});

test('the backlog drains beside a client that never pauses, and only then counts as safe', async () => {
  const { story, served } = await degraded();
  let writes = 0;
  for (; served.status().writesUnprotected || writes === 0; writes++) {
    expect(await timed(story, () => served.write(1 + 2 * (writes % 100), 2))).toBeLessThan(4000);
    expect(writes).toBeLessThan(500);
  }
  expect(writes).toBeGreaterThan(20);
  expect(story.onSource(...BACKLOG)).toEqual(BACKLOG.map(() => 1));
});
