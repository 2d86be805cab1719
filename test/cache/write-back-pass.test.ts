import { expect, test } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { Story } from '../support/story.js';

async function dirty(story, settings = {}) {
  const served = await story.serve('a', settings);
  for (let block = 0; block < 80; block += 2) await served.write(block, 1, { fua: settings.fua });
  return served;
}

test.each([
  [false, true],
  [true, false],
])('with a FUA on every write: %s, windows are sent during a flush: %s', async (fua, overlaps) => {
  const story = new Story();
  const served = await dirty(story, { fua });
  let hasOverlapped = false;
  story.source.queue.speed = { flushMs: 50 };
  story.source.onRequest = ({ kind, session }) => {
    hasOverlapped ||= kind === 'write' && session.countInFlight('flush') > 0;
  };
  await served.drain();
  expect([hasOverlapped, story.onSource(0, 78)]).toEqual([overlaps, [1, 1]]);
});

test('a flush vouches for nothing if a write beside it fails', async () => {
  const story = new Story();
  const served = await dirty(story);
  let failed;
  // It loses its cache during a flush, and says so to the next write alone, which is slow to answer.
  story.source.queue.speed = { flushMs: 20, extraMs: (request) => (request === failed ? 200 : 0) };
  story.source.onRequest = (request) => {
    if (failed || request.kind !== 'write' || request.session.countInFlight('flush') === 0) return;
    failed = request;
    story.source.loseCache();
    throw new BelayError('IO', 'the source failed');
  };
  await served.drain();
  expect([failed?.kind, story.onSource(0, 2, 78)]).toEqual(['write', [1, 1, 1]]);
});

test('write-back gives way to reads from the source, the less the fuller the log is', async () => {
  const widest = async (blocks) => {
    const story = new Story({ sizeBytes: 64 * 2 ** 20 });
    let most = 0;
    story.source.onRequest = ({ session }) => (most = Math.max(most, session.countInFlight('write')));
    const served = await story.serve('a', { cacheBytes: 16 * 2 ** 20 });
    served.replicator.role.cache.link.readsInFlight++;
    for (let block = 0; block < blocks; block++) await served.write(2 * block, 1);
    served.replicator.set({ writebackDelayMs: 0 });
    await story.until(() => served.status().dirtyBytes === 0);
    return most;
  };
  expect(await widest(200)).toBe(4);
  expect(await widest(750)).toBeGreaterThan(32);
});
