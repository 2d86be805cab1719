import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/util/units.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';
import { circle, cutOff } from './circle.js';

test.each([
  ['write-through', 'done', [1, 2], false],
  ['continue', 'done', [0, 0], true],
  ['pause', 'waiting', [1, 0], false],
])(
  '--on-degraded %s is followed until the replica is back',
  async (onDegraded, outcome, onSource, unprotected) => {
    const { story, served, r1 } = await circle({ witnesses: 1, onDegraded });
    await served.write(1, 1);
    r1.kill();
    await story.wait(2000);
    const write = served.beginWrite(2, 2);
    await story.wait(2000);
    expect([write.outcome, story.onSource(1, 2), served.status()]).toEqual([
      outcome,
      onSource,
      expect.objectContaining({ state: 'degraded', unprotected }),
    ]);
    await story.replica('r1');
    await story.until(() => served.status().state === 'serving' && write.outcome === 'done');
    await served.write(3, 3);
    expect(story.onSource(3)).toEqual([0]);
    served.kill();
    await story.wait(5000);
    expect(story.onSource(1, 2, 3)).toEqual([1, 2, 3]);
  },
);

test('a degraded volume that has drained passes to a new replicator without the discard flag', async () => {
  const { story, served, flags } = await circle({ witnesses: 2 });
  await served.write(1, 1);
  story.machine('r1').powerCut();
  await served.write(2, 2);
  await story.wait(2000);
  served.kill();
  expect(await (await story.serve('b', flags)).read(1, 2)).toEqual([1, 2]);
});

test('with no witness, I/O is held until the replica returns, and fails after the I/O timeout', async () => {
  const { story, served, r1 } = await circle();
  r1.kill();
  const early = served.beginWrite(1, 1);
  await story.wait(30_000);
  const late = served.beginWrite(2, 2);
  expect([early.outcome, served.status()]).toEqual([
    'TIMEOUT',
    expect.objectContaining({ state: 'holding', problem: expect.stringContaining('--force') }),
  ]);
  await story.replica('r1');
  await story.until(() => late.outcome === 'done');
  expect([served.inSync(), story.source.counts.write]).toEqual([['r1:1'], 0]);
});

test('a sole replica that was dropped by force flushes nothing when it returns', async () => {
  const { story, served, r1 } = await circle();
  await served.write(1, 1);
  r1.kill();
  await served.change({ remove: ['r1:1'], force: true });
  await served.write(1, 2);
  await served.drain();
  await story.replica('r1');
  await story.wait(20_000);
  expect(story.onSource(1)).toEqual([2]);
  await served.change({ addReplicas: ['r1:1'] });
  expect(served.inSync()).toEqual(['r1:1']);
});

test('a replica that is stopped politely hands its seat back, and takes it again', async () => {
  const { story, served, r1 } = await circle();
  await r1.stop();
  await story.wait(10_000);
  await served.write(1, 1);
  expect([served.status().state, story.onSource(1)]).toEqual(['degraded', [1]]);
  await story.replica('r1');
  await story.until(() => served.status().state === 'serving');
});

test('a returning replica is sent only what it lacks', async () => {
  const { story, served, r2 } = await circle({ replicas: 2, witnesses: 1 });
  await served.write(1, 1, { blocks: 20 });
  r2.kill();
  await served.write(30, 2);
  const files = new Map(story.machine('r2').disk.folder(FOLDER).files.entries);
  const returned = await story.replica('r2');
  await story.until(() => served.inSync().length === 2);
  const now = story.machine('r2').disk.folder(FOLDER).files.entries;
  const segments = [...files.keys()].filter((name) => name.endsWith('.log'));
  expect(segments.length > 0 && segments.every((name) => now.get(name) === files.get(name))).toBe(true);
  expect(returned.volume().dirtyBytes).toBe(served.status().logUsedBytes);
});

test('a whole circle is replaced while serving, and the new one takes over', async () => {
  const { story, served, r1, w1 } = await circle({ witnesses: 1 });
  await served.write(1, 1);
  await story.replica('r2');
  await story.witness('w2');
  await served.change({ addReplicas: ['r2:1'], addWitnesses: ['w2:1'] });
  await served.change({ remove: ['r1:1', 'w1:1'] });
  for (const process of [r1, w1]) process.kill();
  await served.write(2, 2);
  served.kill();
  await story.wait(5000);
  expect(story.onSource(1, 2)).toEqual([1, 2]);
});

test('a circle has at most eight members', async () => {
  const { served } = await circle({ replicas: 5, witnesses: 3 });
  expect(served.inSync().length).toBe(5);
  await expect(served.change({ addWitnesses: ['w9:1'] })).rejects.toMatchObject({
    message: expect.stringContaining('at most 8'),
  });
});

test('the stored circle outranks the flags, and a voter may move', async () => {
  const { story, served, r1 } = await circle();
  await served.write(1, 1);
  served.kill();
  const bare = await story.serve('a');
  expect(bare.inSync()).toEqual(['r1:1']);
  for (const process of [bare, r1]) process.kill();
  await story.replica('r1', { port: 2 });
  expect((await story.serve('a', { replicas: ['r1:2'] })).status().replicas).toMatchObject([
    { address: 'r1:2', state: 'in-sync' },
  ]);
});

test('a voter that lost its folder does not vote, and comes back as a new peer', async () => {
  const { story, served, w1, r1 } = await circle({ witnesses: 1 });
  await served.write(1, 1);
  for (const process of [served, w1]) process.kill();
  const lost = story.machine('w1').disk.folders.get(FOLDER);
  story.machine('w1').disk.folders.clear();
  const blank = await story.witness('w1');
  await story.wait(10_000);
  expect(r1.volume().problem).toContain('lost its folder');
  blank.kill();
  story.machine('w1').disk.folders.set(FOLDER, lost);
  await story.witness('w1');
  const restarted = await story.serve('a');
  r1.kill();
  story.machine('r1').disk.folders.clear();
  await story.replica('r1');
  await story.wait(5000);
  expect(restarted.inSync()).toEqual(['r1:1']);
});

test('a slow replica is dropped, but not one that is merely slower than the other', async () => {
  const { story, served } = await circle({ replicas: 2, witnesses: 1 });
  story.world.network.route(story.machine('a'), story.machine('r2')).delayMs = 200;
  for (let block = 0; block < 10; block++) await served.write(block, 1, { fua: true });
  expect(served.inSync()).toEqual(['r1:1', 'r2:1']);
  story.machine('r2').disk.fault = 'hang';
  await served.write(1, 2, { fua: true });
  expect(served.inSync()).toEqual(['r1:1']);
});

test('an often-rewritten block waits for --hot-acks replicas', async () => {
  const { story, served } = await circle({ replicas: 2, witnesses: 1, acks: 1, hotAcks: 2 });
  for (const value of [1, 2]) await served.write(1, value);
  cutOff(story, 'r2');
  await served.write(2, 1);
  const hot = served.beginWrite(1, 3);
  await story.wait(500);
  expect(hot.outcome).toBe('waiting');
  await story.until(() => hot.outcome === 'done');
});

test('volumes share a small replica by writing back early', async () => {
  const story = new Story();
  const replica = await story.replica('r', { capacityBytes: 512 * KIB });
  const flags = { replicas: ['r:1'], cacheBytes: 8 * MIB };
  const volumes = [
    await story.serve('a', flags),
    await story.serve('b', { ...flags, name: 'other', source: story.otherSource() }),
  ];
  for (let block = 0; block < 200; block += 4) {
    for (const served of volumes) await served.write(block, 7, { blocks: 4 });
    for (const { dirtyBytes } of replica.target.status().volumes)
      expect(dirtyBytes).toBeLessThanOrEqual(256 * KIB);
  }
  for (const served of volumes) served.kill();
  await story.wait(5000);
  for (const source of [story.source, story.other])
    expect(source.peek(0, 200 * BLOCK).equals(filled(7, 200))).toBe(true);
});

test.each([
  ['identity', { identity: 'one' }, { identity: 'two' }],
  ['size', { identity: null }, { identity: null, sizeBytes: 2 * MIB }],
  ['content', { identity: null }, { identity: null }],
])('a replica that reaches a disk of another %s is refused', async (_, ours, theirs) => {
  const story = new Story(ours);
  story.source.poke(0, filled(1));
  await story.replica('good');
  await story.replica('bad', { source: story.otherSource(theirs) });
  expect((await story.serve('a', { replicas: ['good:1', 'bad:1'] })).status().replicas).toMatchObject([
    { state: 'in-sync', source: 'verified' },
    { state: 'refused', problem: expect.stringContaining('another disk') },
  ]);
});

test('a blank, nameless disk leaves a replica unverified', async () => {
  const story = new Story({ identity: null });
  await story.replica('r');
  expect((await story.serve('a', { replicas: ['r:1'] })).status().replicas).toMatchObject([
    { state: 'in-sync', source: 'unverified' },
  ]);
});

test('an in-sync replica that comes back with another disk at the address loses its place', async () => {
  const { story, served, flags, r1 } = await circle({ witnesses: 1 });
  for (const process of [served, r1]) process.kill();
  await story.replica('r1', { source: story.otherSource() });
  const restarted = await story.serve('a', flags);
  await story.wait(2000);
  expect(restarted.status()).toMatchObject({ state: 'degraded', replicas: [{ state: 'refused' }] });
});

test('a cache keeps its name while the replicas of that name may still flush', async () => {
  const { story, served, flags } = await circle();
  served.kill();
  await expect(story.serve('a', { name: 'web' })).rejects.toMatchObject({
    message: expect.stringContaining('may still flush'),
  });
  await (await story.serve('a', flags)).stop();
  await story.serve('a', { name: 'web' });
});
