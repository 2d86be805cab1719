// Slow is not dead: each way of writing to the source, against each way of being slow.
import { describe, expect, test } from 'vitest';
import { GIB, MIB } from '../../src/units.js';
import { scripted } from '../support/scripted-source.js';
import { BLOCK, Story } from '../support/story.js';

/** It buffers writes, and takes `seekMs` for each when it is flushed. */
function hardDisk(seekMs) {
  let buffered = 0;
  return ({ call }) => {
    if (call === 'write') buffered++;
    if (call !== 'flush') return 0;
    const delayMs = buffered * seekMs;
    buffered = 0;
    return delayMs;
  };
}

const WAYS = {
  async 'a drain'(story, source, dirty) {
    const served = await story.serve('a', { source, cacheBytes: 32 * MIB });
    await dirty(served);
    served.replicator.set({ writebackDelayMs: 0 });
    return () => served.status().dirtyBytes === 0;
  },
  async 'a takeover'(story, source, dirty) {
    const replica = await story.replica('r', { source, capacityBytes: 32 * MIB });
    const served = await story.serve('a', { replicas: ['r:1'], cacheBytes: 32 * MIB });
    await dirty(served);
    served.kill();
    return () => replica.volume().state === 'taken-over';
  },
  async 'a recovery'(story, source, dirty) {
    const served = await story.serve('a', { cacheBytes: 32 * MIB });
    await dirty(served);
    served.kill();
    let isDone = false;
    story.beginRecovery('a', source).then(() => (isDone = true));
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
    const source = scripted(story.source, hardDisk(100));
    await finish(story, await begin(story, source, scatter), 2);
    expect([story.onSource(0, 1598), source.counts]).toMatchObject([
      [1, 1],
      { timeouts: 0, writtenBlocks: 800 },
    ]);
  });

  test('waits longer for a flush that always outlasts the timeout', async () => {
    const story = new Story({ sizeBytes: 8 * MIB });
    let isSlow = false;
    const source = scripted(story.source, ({ call }) => (isSlow && call === 'flush' ? 50_000 : 0));
    await finish(
      story,
      await begin(story, source, (served) => scatter(served).then(() => (isSlow = true))),
      10,
    );
    expect([story.onSource(0, 1598), source.counts.timeouts]).toEqual([[1, 1], 1]);
  });

  test('keeps its progress through long zeroing, though the connection keeps breaking', async () => {
    const story = new Story({ sizeBytes: 8 * GIB });
    for (const block of [0, (8 * GIB) / BLOCK - 1]) story.source.poke(block * BLOCK, Buffer.alloc(BLOCK, 9));
    let requests = 0;
    const source = scripted(story.source, ({ call, blocks }) => {
      if (call === 'zero' && ++requests % 40 === 0) story.source.resetSessions();
      return call === 'zero' ? (blocks * BLOCK * 10) / MIB : 0;
    });
    const trim = async (served) => {
      await served.run(() => served.device.trim(0, 8 * GIB));
      await served.write(1, 5, { fua: true });
    };
    await finish(story, await begin(story, source, trim), 4);
    expect(story.onSource(0, 1, (8 * GIB) / BLOCK - 1)).toEqual([0, 5, 0]);
    expect(source.counts.zeroedBlocks * BLOCK).toBeLessThan(12 * GIB);
  });
});
