import { describe, expect, test } from 'vitest';
import { KIB } from '../../../src/util/units.js';
import { BLOCK, filled, Story } from '../../support/story.js';
import { cutOff, hosts, REGION_BLOCKS, roleOf, sharing } from './hosts.js';

describe.each(['sync', 'async'])('in %s mode', (replication) => {
  test('every host reads the last write, and the source sees none of it', async () => {
    const { story, a, b, c } = await hosts('abc', { replication });
    const all = [a, b, c];
    const before = { ...story.source.counts };
    for (let value = 1; value <= 9; value++) {
      await all[value % 3].write(5, value);
      for (const host of all) expect(await host.read(5)).toEqual([value]);
    }
    expect(all.map(roleOf)).toEqual(['owner', 'sharer', 'sharer']);
    expect(story.source.counts).toMatchObject({ read: before.read, write: 0 });
  });

  test('two hosts write parts of one block, and zero and trim ranges', async () => {
    const { a, b, c } = await hosts('abc', { replication });
    await a.write(0, 9, { blocks: 4 });
    await b.run(() => b.device.write(100, Buffer.alloc(10, 1)));
    await c.run(() => c.device.write(105, Buffer.alloc(10, 2)));
    await b.run(() => b.device.zero(BLOCK, BLOCK));
    await c.run(() => c.device.trim(2 * BLOCK - 1, BLOCK + 2));
    expect([...(await a.readBytes(99, 17))].join('')).toBe('91111122222222229');
    expect(await b.read(1, 2, 3)).toEqual([0, 0, 9]);
    const [extent] = await b.run(() => b.device.extents(2 * BLOCK, BLOCK));
    expect(extent).toEqual({ lengthBytes: BLOCK, hole: true, zero: true });
  });

  test('a sharer that is cut off for a moment loses nothing', async () => {
    const { story, a, b } = await hosts('ab', { replication });
    await b.write(1, 1);
    const repair = cutOff(story, 'b');
    const write = b.beginWrite(1, 2);
    await story.wait(10_000);
    repair();
    await b.flush();
    await story.until(() => write.outcome === 'done');
    expect(await a.read(1)).toEqual([2]);
  });

  test("when the owner's host is lost, a sharer owns the volume, with its own writes and no error", async () => {
    const { story, a, b, c } = await hosts('abc', { replication });
    await a.write(100, 1, { fua: true });
    await b.write(1, 2);
    await c.write(50, 3);
    story.machine('a').powerCut(0);
    const requests = [b.beginWrite(2, 4), c.beginWrite(51, 5)];
    await story.until(() => [b, c].some((host) => roleOf(host) === 'owner'));
    await story.until(() => requests.every(({ outcome }) => outcome === 'done'));
    for (const host of [b, c]) expect(await host.read(100, 1, 50, 2, 51)).toEqual([1, 2, 3, 4, 5]);
    expect([b, c].map(roleOf).sort()).toEqual(['owner', 'sharer']);
  });
});

test('a sharer reads from its own cache until a write takes the lock', async () => {
  const { story, a, b } = await hosts();
  await a.write(1, 1);
  await b.read(1);
  const repair = cutOff(story, 'b');
  expect([await b.read(1), b.status().readCache.hitBytes]).toEqual([[1], BLOCK]);
  repair();
  await a.write(1, 2);
  expect([await b.read(1), b.status().readCache.hitBytes]).toEqual([[2], BLOCK]);
});

test('a write waits until a silent reader has lost its lease, and that reader then serves nothing', async () => {
  const { story, a, b } = await hosts();
  await b.read(1);
  const repair = cutOff(story, 'b', 'a');
  const write = a.beginWrite(1, 7);
  await story.until(() => b.status().state === 'holding');
  expect(write.outcome).toBe('waiting');
  await story.until(() => write.outcome === 'done');
  const target = filled(0xee);
  const read = b.begin((device) => device.read(BLOCK, target));
  await story.wait(5000);
  expect(read.outcome).toBe('waiting');
  repair();
  await story.until(() => read.outcome === 'done');
  expect(target[0]).toBe(7);
});

test.each([
  ['shared', {}],
  ['not shared', { opener: undefined }],
])('an owner that restarts at once, %s, waits out the leases that it gave', async (_, changes) => {
  const { story, flags, a, b } = await hosts();
  await b.read(1);
  cutOff(story, 'b');
  a.kill();
  const again = await story.serve('a', { ...flags, ...changes });
  await again.write(1, 7);
  expect(b.status().state).toBe('holding');
});

test('a lock is lent on, the tree closes round a dead inner host, and a loan goes back', async () => {
  const { story, a, b, c, d } = await hosts('abcd');
  const tree = () =>
    Object.fromEntries(a.status().sharing.sharers.map(({ host, lenders }) => [host, lenders]));
  const lockedBytes = (name) => a.status().sharing.sharers.find(({ host }) => host === name).writeLockedBytes;
  await b.write(0, 1);
  const whole = lockedBytes('b');
  await c.write(REGION_BLOCKS, 2, { blocks: 2 * REGION_BLOCKS });
  await d.write(REGION_BLOCKS, 3);
  expect([tree(), lockedBytes('b')]).toEqual([
    { b: [], c: ['b:1'], d: ['c:1'] },
    whole - 2 * REGION_BLOCKS * BLOCK,
  ]);
  story.machine('c').powerCut(0);
  await d.write(REGION_BLOCKS + 1, 4);
  await story.until(() => !('c' in tree()));
  expect(tree()).toEqual({ b: [], d: ['b:1'] });
  await d.stop();
  expect(lockedBytes('b')).toBe(whole);
  expect(await b.read(0, REGION_BLOCKS, REGION_BLOCKS + 1, REGION_BLOCKS + 2)).toEqual([1, 3, 4, 2]);
});

test('a lazy write is acknowledged at once, and a flush on any host waits for it', async () => {
  const { story, a, b } = await hosts('ab', { replication: 'async', maxLagBytes: 64 * KIB });
  await b.write(1, 1);
  const repair = cutOff(story, 'b');
  await b.write(1, 2);
  const waiting = [a, b].map((host) => host.begin((device) => device.flush()));
  waiting.push(b.begin((device) => device.write(0, filled(2, 32))));
  await story.wait(1000);
  expect(waiting.map(({ outcome }) => outcome)).toEqual(['waiting', 'waiting', 'waiting']);
  repair();
  await story.until(() => waiting.every(({ outcome }) => outcome === 'done'));
});

test('kill -9 and a quick restart of a sharer lose no lazy write', async () => {
  const { story, flags, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  story.world.network.route(story.machine('b'), story.machine('a')).delayMs = 300;
  await b.write(1, 2);
  await b.write(1, 3);
  b.kill();
  story.world.network.route(story.machine('b'), story.machine('a')).delayMs = 0;
  await story.serve('b', flags);
  expect(await a.read(1)).toEqual([3]);
});

test('a sharer whose lazy writes were overtaken is fenced, and never writes them', async () => {
  const { story, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1, { fua: true });
  const repair = cutOff(story, 'b');
  await b.write(1, 2);
  await a.write(1, 3);
  repair();
  await expect(b.flush()).rejects.toMatchObject({ code: 'FENCED' });
  expect([b.status().state, await a.read(1)]).toEqual(['fenced', [3]]);
});

test('a write whose answer was lost is not made twice', async () => {
  const { story, a, b } = await hosts();
  await b.write(1, 1);
  const repair = story.world.network.cut(story.machine('a'), story.machine('b'));
  const write = b.beginWrite(1, 2);
  await story.wait(100);
  expect(await a.read(1)).toEqual([2]);
  await a.write(1, 3);
  repair();
  await story.until(() => write.outcome === 'done');
  expect(await b.read(1)).toEqual([3]);
});

test('an owner that stops drains, and a sharer follows it without waiting for a lease', async () => {
  const { story, a, b } = await hosts();
  await b.write(1, 1);
  await a.stop();
  const stoppedMs = story.world.nowMs;
  await b.write(2, 2);
  expect([story.onSource(1), roleOf(b), story.world.nowMs - stoppedMs < 1000]).toEqual([[1], 'owner', true]);
  await b.stop();
  expect(story.onSource(2)).toEqual([2]);
});

test("a drain on a sharer cleans every host's writes", async () => {
  const { story, a, b, c } = await hosts('abc', { replication: 'async' });
  await a.write(1, 1);
  await c.write(100, 2);
  await b.drain();
  expect(story.onSource(1, 100)).toEqual([1, 2]);
});

test('a read-only sharer sees writes, makes none, and never becomes the owner', async () => {
  const { story, flags, a } = await hosts('a');
  const b = await story.serve('b', { ...flags, readOnly: true });
  await a.write(1, 1);
  expect(await b.read(1)).toEqual([1]);
  await expect(b.write(1, 2)).rejects.toMatchObject({ code: 'READ_ONLY' });
  await a.stop();
  await story.wait(10_000);
  expect(b.status()).toMatchObject({ state: 'holding', sharing: { role: 'sharer' } });
});

test('chunks come from a peer, and never once they are out of date', async () => {
  const { story, a, b, c } = await hosts('abc', { peers: true });
  await story.wait(1000);
  await a.write(0, 1, { blocks: 8 });
  await b.read(0);
  await story.wait(100);
  expect([await c.read(3), c.status().readCache.extras.peerHitBytes]).toEqual([[1], 8 * BLOCK]);
  await a.write(3, 2);
  expect([await c.read(3), await b.read(3)]).toEqual([[2], [2]]);
});

test.each([
  ['the newcomer', {}, { opener: undefined }],
  ['the owner', { opener: undefined }, { opener: sharing() }],
])('without --share on %s, a second host is told who owns the volume', async (_, first, second) => {
  const { story, flags } = await hosts('a', first);
  await expect(story.serve('b', { ...flags, ...second })).rejects.toThrow(/owned by the replicator on a\b/);
});

test('a host with another source, or with no voter, is refused', async () => {
  const { story, flags } = await hosts('a');
  const source = story.otherSource({ uri: 'sim://other' });
  await expect(story.serve('b', { ...flags, source })).rejects.toMatchObject({ code: 'FOREIGN' });
  await expect(new Story().serve('a', { opener: sharing() })).rejects.toThrow(/--replica or --witness/);
});

test('a sharer that waits for an owner says what for, and never starts a new volume', async () => {
  const { story, w1, a, b } = await hosts('ab', { replicas: [] });
  await b.write(1, 1);
  a.kill();
  await story.until(() => /may hold dirty data/.test(b.status().problem));
  w1.kill();
  await story.until(() => /a voter that knows the volume: w1:1/.test(b.status().problem));
  story.machine('w1').disk.folders.clear();
  await story.witness('w1');
  await story.wait(5000);
  expect(b.status()).toMatchObject({ state: 'holding', sharing: { role: 'sharer' } });
});

test('a restarted sharer does not repeat a lazy write over a later one that waited for the owner', async () => {
  const { story, flags, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  await b.write(1, 2);
  await b.run(() => b.device.write(BLOCK, Buffer.alloc(512, 3)));
  b.kill();
  const restarted = await story.serve('b', flags);
  const block = await restarted.readBytes(BLOCK, BLOCK);
  expect([block[0], block[512]]).toEqual([3, 2]);
});
