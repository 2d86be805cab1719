// Slow is not dead: each way of writing to the source, against each way of being slow.
import { describe, expect, test } from 'vitest';
import { GIB, MIB } from '../../src/util/units.js';
import { BLOCK, Story } from '../support/story.js';

const WAYS = {
  async 'a drain'(story, dirty) {
    const served = await story.serve('a', { cacheBytes: 32 * MIB });
    await dirty(served);
    served.replicator.set({ writebackDelayMs: 0 });
    return () => served.status().dirtyBytes === 0;
  },
  async 'a takeover'(story, dirty) {
    const replica = await story.replica('r', { capacityBytes: 32 * MIB });
    const served = await story.serve('a', { replicas: ['r:1'], cacheBytes: 32 * MIB });
    await dirty(served);
    served.kill();
    return () => replica.volume().state === 'taken-over';
  },
  async 'a recovery'(story, dirty) {
    const served = await story.serve('a', { cacheBytes: 32 * MIB });
    await dirty(served);
    served.kill();
    let isDone = false;
    story.beginRecovery('a').then(() => (isDone = true));
    return () => isDone;
  },
};

async function finish(story, isDone, minutes) {
  for (let seconds = 0; seconds < 60 * minutes && !isDone(); seconds += 5) await story.wait(5000);
  expect(isDone()).toBe(true);
}

describe.each(Object.entries(WAYS))('%s', (_, begin) => {
  const scatter = async (served) => {
    for (let block = 0; block < 1600; block += 2) await served.write(block, 1);
    await served.flush();
  };

  test('keeps its flushes short on a disk that is slow to seek', async () => {
    const story = new Story({ sizeBytes: 8 * MIB });
    story.source.queue.speed = { flushBlockMs: 100 };
    await finish(story, await begin(story, scatter), 2);
    expect([story.onSource(0, 1598), story.source.totals]).toMatchObject([
      [1, 1],
      { timeouts: 0, writtenBlocks: 800 },
    ]);
  });

  test('waits longer for a flush that always outlasts the timeout', async () => {
    const story = new Story({ sizeBytes: 8 * MIB });
    const dirty = (served) => scatter(served).then(() => (story.source.queue.speed = { flushMs: 50_000 }));
    await finish(story, await begin(story, dirty), 15);
    expect([story.onSource(0, 1598), story.source.totals.timeouts]).toEqual([[1, 1], 1]);
  });

  test('keeps its progress through long zeroing, though the connection keeps breaking', async () => {
    const story = new Story({ sizeBytes: 8 * GIB });
    for (const block of [0, (8 * GIB) / BLOCK - 1]) story.source.poke(block * BLOCK, Buffer.alloc(BLOCK, 9));
    story.source.queue.speed = { blockMs: (10 * BLOCK) / MIB };
    let requests = 0;
    story.source.onRequest = ({ kind }) => {
      if (kind === 'zero' && ++requests % 40 === 0) story.source.resetSessions();
    };
    const trim = async (served) => {
      await served.run(() => served.device.trim(0, 8 * GIB));
      await served.write(1, 5, { fua: true });
    };
    await finish(story, await begin(story, trim), 4);
    expect(story.onSource(0, 1, (8 * GIB) / BLOCK - 1)).toEqual([0, 5, 0]);
    expect(story.source.totals.zeroedBlocks * BLOCK).toBeLessThan(12 * GIB);
  });
});
