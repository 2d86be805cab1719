import { expect, test } from 'vitest';
import { GIB, KIB, MIB } from '../../src/util/units.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';

async function leftDirty(options = {}) {
  const story = new Story({ fence: 'lease', ...options });
  const served = await story.serve('a');
  await served.write(1, 9);
  await served.drain();
  for (let block = 2; block < 42; block++) await served.write(block, block);
  await served.flush();
  await story.wait(1500);
  served.kill();
  return story;
}

const refusal = (code, ...words) => ({ code, message: expect.stringMatching(new RegExp(words.join('.*'))) });

async function expectIntact(story, settings?) {
  await (await story.serve('a', settings)).stop();
  expect(story.onSource(2, 41)).toEqual([2, 41]);
}

test.each([
  ['another name', () => ({ name: 'web' }), refusal('FOREIGN', 'dirty data for the volume volume, not web')],
  [
    'another source',
    (story) => ({ source: story.otherSource() }),
    refusal('FOREIGN', 'dirty data for nbd://storage/disk, not nbd://elsewhere'),
  ],
  ['--read-only', () => ({ readOnly: true }), refusal('BAD_SETTING', 'dirty data', 'without --read-only')],
  [
    'a shrunken source',
    (story) => ({ source: story.otherSource({ uri: story.source.uri, sizeBytes: 512 * KIB }) }),
    refusal('FOREIGN', '512 KiB', '1 MiB'),
  ],
  [
    'a disk of another identity',
    (story) => ({ source: story.otherSource({ uri: story.source.uri, identity: 'x' }) }),
    refusal('FOREIGN', 'another disk'),
  ],
])('dirty data is kept from %s', async (_, settings, expected) => {
  const story = await leftDirty();
  await expect(story.serve('a', settings(story))).rejects.toMatchObject(expected);
  await expectIntact(story);
});

test('a nameless disk of the same size is told by its samples, before anything is written', async () => {
  const story = await leftDirty({ identity: null });
  const source = story.otherSource({ uri: story.source.uri, identity: null });
  await expect(story.serve('a', { source, writebackDelayMs: 0 })).rejects.toMatchObject(
    refusal('FOREIGN', 'another disk'),
  );
  expect(source.counts.write).toBe(0);
  await expectIntact(story);
});

test('a disk that is swapped while it is served gets no write', async () => {
  const story = new Story({ identity: null, fence: 'lease' });
  const served = await story.serve('a');
  await served.write(1, 9);
  await story.wait(100);
  story.source.fault = 'down';
  story.source.poke(0, filled(3));
  story.source.fault = 'none';
  await expect(served.drain()).rejects.toMatchObject(refusal('TIMEOUT', 'another disk'));
  expect(story.source.counts.write).toBe(0);
});

test('a source that grew, and a cache that shrank below its dirty data, are accepted', async () => {
  const story = await leftDirty();
  story.source.sizeBytes = 2 * MIB;
  const served = await story.serve('a', { cacheBytes: 256 * KIB });
  await served.write(500, 1);
  await served.stop();
  expect(story.onSource(2, 41, 500)).toEqual([2, 41, 1]);
});

test('the discard flag drops dirty data, and says how much', async () => {
  const story = await leftDirty();
  const served = await story.serve('a', { name: 'web', discardDirty: true });
  expect(await served.read(1, 2)).toEqual([9, 0]);
  expect(story.world.history()).toContain('Discarding 320 KiB of dirty data');
});

test('a second process cannot open the folder', async () => {
  const story = new Story();
  await story.serve('a');
  await expect(story.serve('a')).rejects.toMatchObject({ code: 'LOCKED' });
});

test("a replica's folder is not taken for a cache, nor a folder with other files", async () => {
  const story = new Story();
  (await story.replica('a')).kill();
  await expect(story.serve('a')).rejects.toMatchObject(refusal('FOREIGN', 'is a replica folder'));
  await story.offline('b', async ({ host }) => (await host.disk.openFolder(FOLDER)).open('thesis.tex'));
  await expect(story.serve('b')).rejects.toMatchObject(refusal('FOREIGN', 'thesis.tex'));
});

test('a file system with less room than the cache is refused at the start', async () => {
  const story = new Story();
  story.machine('a').disk.capacityBytes = 512 * KIB;
  await expect(story.serve('a')).rejects.toMatchObject(
    refusal('NO_SPACE', 'room for', '--cache-size is 1 MiB'),
  );
});

test.each(['identity', 'volume', 'seal', 'all'])(
  'a catalog that lost "%s" is refused, and recover still flushes the log',
  async (lost) => {
    const story = await leftDirty();
    const { store } = story.machine('a').disk.folder(FOLDER);
    for (const key of lost === 'all' ? [...store.entries.keys()] : [lost]) store.overwrite(key, undefined);
    await expect(story.serve('a')).rejects.toMatchObject(refusal('DAMAGED', 'catalog', 'belay recover'));
    await expect(story.recover('a', { source: story.source.uri })).rejects.toMatchObject(
      refusal('DENIED', '--force'),
    );
    await story.recover('a', { source: story.source.uri, force: true });
    expect(story.onSource(2, 41)).toEqual([2, 41]);
  },
);

test('killed at any step of a reset, a folder is the whole old cache or none of it', async () => {
  const outcomes = new Set();
  for (let calls = 1; calls < 400 && !outcomes.has('finished'); calls += 1 + Math.floor(calls / 12)) {
    const story = await leftDirty();
    const start = story.start.bind(story);
    let doomed;
    story.start = (name) => (
      (doomed = start(name)).killAtCall(calls, () => doomed.machine.powerCut()),
      doomed
    );
    const { run } = story.world;
    story.world.run = (work) =>
      run.call(
        story.world,
        Promise.race([work, new Promise((_, reject) => doomed.onExit(() => reject(new Error('died'))))]),
      );
    await story.serve('a', { name: 'web', discardDirty: true }).then(
      (served) => outcomes.add('finished') && served.kill(),
      () => {},
    );
    Object.assign(story, { start }).world.run = run;
    const values = await (await story.serve('a')).read(2, 20, 41);
    expect([
      [2, 20, 41],
      [0, 0, 0],
    ]).toContainEqual(values);
    outcomes.add(values[0]);
  }
  expect(outcomes).toEqual(new Set([2, 0, 'finished']));
});

test('a damaged block with no other copy reads as EIO and never reaches the source, until it is overwritten', async () => {
  const story = await leftDirty();
  story.damage('a', 20);
  let served = await story.serve('a');
  await expect(served.read(20)).rejects.toMatchObject({ code: 'DAMAGED' });
  await expect(served.drain()).rejects.toMatchObject(
    refusal('DAMAGED', `4 KiB of dirty data, from byte ${20 * BLOCK}`),
  );
  expect(story.onSource(19, 20, 21)).toEqual([19, 0, 21]);
  served.kill();
  served = await story.serve('a');
  await expect(served.read(20)).rejects.toMatchObject({ code: 'DAMAGED' });
  await served.write(20, 99);
  await served.stop();
  expect(story.onSource(20)).toEqual([99]);
});

test('a lost header with no other copy stops the start, and recover flushes the rest by force', async () => {
  const story = await leftDirty();
  story.damage('a', 41, { header: true });
  await expect(story.serve('a')).rejects.toMatchObject(
    refusal('DAMAGED', 'record 41', 'belay recover --force'),
  );
  expect((await story.inspect('a')).logs).toMatchObject([{ missingRecords: 1, dirtyBytes: 39 * BLOCK }]);
  await story.recover('a', { force: true });
  expect(await (await story.serve('a')).read(40, 41)).toEqual([40, 0]);
});

test.each([
  [GIB, 32 * MIB],
  [MIB, 47 * MIB],
])('with a source of %d bytes, the log takes %d of a 64 MiB cache', async (sizeBytes, logBytes) => {
  const served = await new Story({ sizeBytes }).serve('a', { cacheBytes: 64 * MIB });
  const { logCapacityBytes, readCache } = served.status();
  expect(logCapacityBytes).toBe(logBytes);
  expect(readCache.capacityBytes).toBeGreaterThanOrEqual(64 * MIB - logBytes);
});

test('writes are synced unasked only while their client flushes after each', async () => {
  const story = new Story();
  const served = await story.serve('a');
  const { log } = served.replicator.role.cache;
  const isSyncedUnasked = async () => {
    await served.write(1, 1);
    await story.wait(50);
    return log.durable === log.tail;
  };
  const seen = [];
  for (let round = 0; round < 5; round++) seen.push(await isSyncedUnasked(), await served.flush());
  seen.push(await isSyncedUnasked(), await isSyncedUnasked());
  expect(seen.filter((one) => one !== undefined)).toEqual([false, false, false, false, true, true, false]);
});
