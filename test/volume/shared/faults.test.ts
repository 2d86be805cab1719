import { expect, test } from 'vitest';
import { BelayError } from '../../../src/errors.js';
import { MIB } from '../../../src/util/units.js';
import { BLOCK, filled, FOLDER } from '../../support/story.js';
import { cutOff, handOver, hosts, REGION_BLOCKS, roleOf } from './hosts.js';

const outboxFiles = (story, name) =>
  [...story.machine(name).disk.folder(FOLDER).files.entries.keys()].filter((file) => file.includes('outbox'));

test('a handover after the source has grown gives the transferee the whole disk', async () => {
  const { story, a, b } = await hosts('ab');
  story.source.sizeBytes = 2 * MIB;
  story.source.resetSessions();
  await story.until(() => a.device.info.sizeBytes === 2 * MIB);
  await a.write(300, 7);
  await handOver(a, 'b:1');
  await b.drain();
  expect([roleOf(b), story.onSource(300)]).toEqual(['owner', [7]]);
});

test('a host that reaches another disk at the same address cannot share the volume', async () => {
  const { story, flags, a } = await hosts('a');
  await a.write(0, 7);
  await a.drain();
  const source = story.otherSource({ uri: story.source.uri, identity: null });
  await expect(story.serve('b', { ...flags, source })).rejects.toThrow('another disk');
});

test('a handover to a host that cannot reach the source changes nothing', async () => {
  const { story, a } = await hosts('ab');
  story.world.network.partition(story.machine('b'), [story.source.machine]);
  await expect(handOver(a, 'b:1')).rejects.toThrow('the source does not answer b');
  await a.write(1, 1);
  expect(roleOf(a)).toBe('owner');
});

test('a sharer whose read cache cannot be opened does not hold the others up', async () => {
  const { story, flags, a, b } = await hosts('ab');
  await b.write(1, 1, { fua: true });
  b.replicator.context.folder.data.folder.open = () => {
    throw Object.assign(new Error('EROFS: read-only file system'), { code: 'EROFS', errno: -30 });
  };
  a.kill();
  const restarted = await story.serve('a', flags);
  const write = restarted.beginWrite(1, 2);
  await story.wait(20_000);
  expect(write.outcome).toBe('done');
});

test('a drain that is asked of a stopping owner ends', async () => {
  const { story, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  const { lockServer } = a.replicator.sharing;
  const stop = a.begin(() => a.replicator.stop());
  await story.until(() => lockServer.isClosed && lockServer.waiters.failure);
  const drain = a.begin(() => a.replicator.drain());
  await story.until(() => stop.outcome === 'done' && drain.outcome !== 'waiting');
  expect(story.onSource(1)).toEqual([1]);
});

test('a sharer that outruns the source never waits long while its owner drains to stop', async () => {
  const settings = { sizeBytes: 8 * MIB, cacheBytes: 8 * MIB, writebackRate: 100 * BLOCK };
  const { story, a, b } = await hosts('ab', settings);
  await a.write(0, 1, { blocks: 700 });
  const stop = a.begin(() => a.replicator.stop());
  let longestMs = 0;
  for (let block = 700; stop.outcome === 'waiting'; block = (block + 8) % 2000) {
    const startMs = story.world.nowMs;
    await b.write(block, 2, { blocks: 8 });
    longestMs = Math.max(longestMs, story.world.nowMs - startMs);
  }
  // The backlog alone takes 7 s.
  expect([stop.outcome, longestMs < 3000]).toEqual(['done', true]);
});

test('a borrower that leaves with a splintered loan does not cost its lender the connection', async () => {
  const { story, b, c } = await hosts('abc', { sizeBytes: 80 * MIB, cacheBytes: 64 * MIB });
  await b.run(() => b.device.zero(0, 80 * MIB));
  const regions = Array.from({ length: 1100 }, (_, at) => 2 * at * REGION_BLOCKS * BLOCK);
  await c.run(() => Promise.all(regions.map((offset) => c.device.write(offset, filled(1)))));
  const { uplink } = b.replicator.sharing;
  await c.stop();
  await story.wait(100);
  expect(uplink.isClosed).toBe(false);
});

test("a sharer's heartbeats do not go with its data", async () => {
  const { story, b } = await hosts('ab');
  await story.wait(100);
  const { uplink } = b.replicator.sharing;
  uplink.rpc.channel.send = () => {};
  await story.wait(10_000);
  expect(uplink.hasLease).toBe(true);
});

test.each([
  ['sync', 'kill', true],
  ['async', 'stop', true],
  ['async', 'kill', false],
  ['sync', 'power cut', false],
])("in %s, after a %s, a sharer's lineage goes on: %s", async (replication, end, goesOn) => {
  const { story, flags, b } = await hosts('ab', { replication });
  await b.write(1, 1);
  const { lineage } = b.status();
  await (end === 'power cut' ? story.machine('b').powerCut() : b[end]());
  const next = (await story.serve('b', flags)).status().lineage;
  expect([typeof next, next === lineage]).toEqual(['string', goesOn]);
});

test('a host that was paused while it won the volume does not take itself for the owner', async () => {
  const { story, flags, a } = await hosts('a');
  await a.stop();
  const restarted = await story.open('a', flags);
  const { role } = restarted.replicator;
  await story.until(() => role.lease?.proposedRecord.state === 'owned');
  restarted.process.pause();
  await story.serve('b', flags);
  restarted.process.resume();
  let hasOwned = false;
  await story.until(() => {
    hasOwned ||= roleOf(restarted) === 'owner';
    return role.ending;
  });
  expect(hasOwned).toBe(false);
});

test('a sharer whose disk hangs while it stands for the volume does not hold the others up', async () => {
  const { story, flags, a, b } = await hosts('ab', { replicas: [] });
  await b.write(1, 1, { fua: true });
  story.machine('b').disk.fault = 'hang';
  a.kill();
  await story.wait(5000);
  const restarted = await story.serve('a', flags);
  const write = restarted.beginWrite(1, 2);
  await story.wait(20_000);
  expect(write.outcome).toBe('done');
  story.machine('b').disk.fault = 'none';
  expect(await b.read(1)).toEqual([2]);
});

test('a sharer whose disk hangs gives its lease up, and comes back with the disk', async () => {
  const { story, a, b } = await hosts('ab');
  story.machine('b').disk.fault = 'hang';
  await story.until(() => a.status().sharing.sharers.length === 0);
  expect(b.status()).toMatchObject({ state: 'holding', problem: 'the cache device does not answer' });
  story.machine('b').disk.fault = 'none';
  await b.write(1, 1);
  expect(await a.read(1)).toEqual([1]);
});

test('a sharer stops being lazy before it gives up on a slow disk', async () => {
  const { story, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  story.machine('b').disk.fault = 'hang';
  await story.until(() => b.replicator.sharing.context.probe.isSlow);
  const heal = cutOff(story, 'b');
  const write = b.beginWrite(1, 2);
  await story.wait(100);
  expect(write.outcome).toBe('waiting');
  heal();
  await story.until(() => write.outcome === 'done');
  expect(await a.read(1)).toEqual([2]);
});

test('a sharer whose read cache cannot be opened still hands its lazy writes over', async () => {
  const { story, flags, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  a.kill();
  await b.write(2, 2);
  b.replicator.sharing.context.hooks.openCleanReader = () =>
    Promise.reject(new BelayError('IO', 'the disk failed'));
  expect(await (await story.serve('a', flags)).read(2)).toEqual([2]);
});

test('a lazy write is not acknowledged if the lease ended while the journal took it', async () => {
  const { story, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  const { uplink, context } = b.replicator.sharing;
  const { journal } = context.outbox;
  const append = journal.append.bind(journal);
  journal.append = (...entry) => {
    uplink.leaseUntilMs = story.world.nowMs - 1e9;
    append(...entry);
  };
  cutOff(story, 'b');
  const write = b.beginWrite(1, 2);
  await story.wait(100);
  expect(write.outcome).toBe('waiting');
});

test('a flush fails once if writes before it may have gone with a power cut elsewhere', async () => {
  const { story, flags, b } = await hosts('ab');
  await b.write(1, 1);
  const heal = cutOff(story, 'b');
  for (const name of ['a', 'r1']) story.machine(name).powerCut(0);
  await story.replica('r1');
  const restarted = await story.serve('a', flags);
  expect(await restarted.read(1)).toEqual([0]);
  heal();
  await expect(b.flush()).rejects.toThrow(/cannot tell whether its earlier writes/);
  await b.write(1, 2, { fua: true });
  await b.flush();
});

test("a new owner that restarts still waits out a longer lease of the former owner's", async () => {
  const { story, flags, a, c } = await hosts('ac', { heartbeatTimeoutMs: 15_000 });
  const short = { ...flags, heartbeatTimeoutMs: 3000 };
  const b = await story.serve('b', short);
  await c.read(1);
  const { uplink } = c.replicator.sharing;
  uplink.rpc.channel.send = () => {};
  uplink.rpc.channel.close = () => {};
  cutOff(story, 'c');
  await handOver(a, 'b:1');
  b.kill();
  await (await story.serve('b', short)).write(1, 2);
  expect(uplink.hasLease).toBe(false);
});

test('the journal of a sharer that lost its locks is set aside, and not replayed', async () => {
  const { story, flags, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  b.kill();
  await a.write(1, 2);
  expect(await (await story.serve('b', flags)).read(1)).toEqual([2]);
  expect(outboxFiles(story, 'b')).toEqual([expect.stringMatching(/^aside-outbox1-/)]);
});

test.each([
  ['another name', { name: 'typo' }, /--name volume/],
  ['no --share', { opener: undefined }, /--share/],
])('a restart with %s leaves the journal for the right one', async (_, mistake, advice) => {
  const { story, flags, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  const heal = cutOff(story, 'b', 'a');
  await b.write(2, 2);
  b.kill();
  await expect(story.open('b', { ...flags, ...mistake })).rejects.toThrow(advice);
  heal();
  await story.serve('b', flags);
  expect([await a.read(2), outboxFiles(story, 'b')]).toEqual([[2], []]);
});

test('--discard-dirty deletes a journal that the start cannot use', async () => {
  const { story, flags, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  b.kill();
  await story.open('b', { ...flags, name: 'other', discardDirty: true });
  expect(outboxFiles(story, 'b')).toEqual([]);
});
