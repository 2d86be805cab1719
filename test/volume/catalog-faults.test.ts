import { expect, test } from 'vitest';
import { circle } from './circle.js';

test('write-back never goes back behind a mark that a full disk kept it from saving', async () => {
  const { story, served, r1 } = await circle({ witnesses: 2 });
  for (const value of [1, 2]) await served.write(1, value, { fua: true });
  story.machine('a').disk.fault = 'full';
  const drain = served.begin(() => served.replicator.drain());
  await story.wait(1000);
  // With no replica, windows are shorter: they end at each FUA.
  r1.kill();
  await story.wait(2000);
  story.machine('a').disk.fault = 'none';
  await story.wait(3000);
  expect([story.onSource(1), drain.outcome]).toEqual([[2], 'done']);
});

test('a recovery from a folder that cannot be written still flushes, and tells the voters', async () => {
  const { story, served, r1, w1 } = await circle({ witnesses: 1 });
  await served.write(1, 1, { fua: true });
  for (const process of [served, r1]) process.kill();
  await story.wait(4000);
  story.machine('r1').disk.fault = 'full';
  expect(await story.recover('r1')).toMatchObject({
    warnings: [expect.stringContaining('cannot be written')],
    mayBeReplayed: true,
  });
  expect([story.onSource(1), w1.volume().state]).toEqual([[1], 'taken-over']);
});
