import { expect, test } from 'vitest';
import { BLOCK, filled } from '../support/story.js';
import { circle } from './circle.js';

async function dirtyCircle(options?) {
  const parts = await circle(options);
  for (const block of [1, 2, 3]) await parts.served.write(block, block, { fua: true });
  return parts;
}

test.each(['read', 'drain'])('a %s repairs a damaged local block from the replica', async (use) => {
  const { story, served } = await dirtyCircle();
  story.damage('a', 2);
  expect(use === 'read' ? await served.read(2) : await served.drain().then(() => story.onSource(2))).toEqual([
    2,
  ]);
  expect(served.status().counters.repairedBlocks).toBe(1);
});

test('a start takes a record with a lost header from the replica', async () => {
  const { story, served, flags } = await dirtyCircle();
  await story.wait(1500);
  served.kill();
  story.damage('a', 3, { header: true });
  expect([await (await story.serve('a', flags)).read(1, 2, 3), story.onSource(3)]).toEqual([[1, 2, 3], [0]]);
});

test('the scrub repairs both copies before either is needed', async () => {
  const { story, served, r1 } = await dirtyCircle();
  story.damage('a', 1);
  story.damage('r1', 2);
  await story.wait(15_000);
  for (const process of [served, r1]) process.kill();
  for (const name of ['a', 'r1'])
    expect((await story.inspect(name)).logs).toMatchObject([{ damagedRecords: 0, dirtyBytes: 3 * BLOCK }]);
});

test('a replica with a gap leaves the set and is filled again', async () => {
  const { story, served, r1 } = await dirtyCircle({ witnesses: 1, onDegraded: 'continue' });
  await story.wait(1500);
  r1.kill();
  story.damage('r1', 3, { header: true });
  await story.replica('r1');
  await story.wait(3000);
  served.kill();
  await story.wait(5000);
  expect(story.onSource(1, 2, 3)).toEqual([1, 2, 3]);
});

test('verify finds damage on either side, and a source that changed under the read cache', async () => {
  const { story, served } = await dirtyCircle();
  const verify = () => served.run(() => served.replicator.verify());
  await served.read(100);
  expect(await verify()).toMatchObject({ problems: [], repairedBlocks: 0 });
  story.damage('a', 1);
  story.damage('r1', 2);
  story.source.poke(100 * BLOCK, filled(8));
  expect(await verify()).toMatchObject({
    repairedBlocks: 2,
    problems: [/Record 1 .* the cache, and was/, /Record 2 .* r1:1, and was/, /1 cached blocks differed/].map(
      (text) => expect.stringMatching(text),
    ),
  });
  expect([(await verify()).problems, await served.read(100)]).toEqual([[], [8]]);
});
