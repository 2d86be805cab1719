import { expect, test } from 'vitest';
import { discardSetAside } from '../../volume/offline/discard.js';
import { BLOCK, filled, FOLDER } from '../support/story.js';
import { circle, cutOff } from './circle.js';

test('a replica flushes only once the heartbeat has lapsed, and durably', async () => {
  const { story, served, r1 } = await circle();
  await served.write(1, 5);
  await served.run(() => served.device.zero(0, 4 * BLOCK));
  await served.write(2, 6);
  story.machine('a').powerCut(0);
  await story.wait(2400);
  expect(story.source.counts).toMatchObject({ write: 0, zero: 0 });
  await story.wait(1500);
  story.source.restart(0);
  expect([story.onSource(1, 2), r1.volume()]).toEqual([
    [0, 6],
    expect.objectContaining({ state: 'taken-over', dirtyBytes: 0 }),
  ]);
});

test('a replica drops what became clean', async () => {
  const { story, served, r1 } = await circle();
  await served.write(1, 5);
  expect(r1.volume().dirtyBytes).toBe(2 * BLOCK);
  await served.drain();
  await story.wait(100);
  expect(r1.volume().dirtyBytes).toBe(0);
});

test('in async mode a write is acknowledged within the lag, and a flush waits for the replica', async () => {
  const { story, served } = await circle({ replication: 'async', maxLagBytes: 4 * BLOCK });
  const repair = cutOff(story, 'r1');
  await served.write(1, 1);
  await served.write(2, 2);
  const requests = [served.beginWrite(3, 3), served.begin((device) => device.flush())];
  await story.wait(500);
  expect(requests.map(({ outcome }) => outcome)).toEqual(['waiting', 'waiting']);
  repair();
  await story.until(() => requests.every(({ outcome }) => outcome === 'done'));
});

test('a write that the replica lacks cannot be read yet', async () => {
  const { story, served } = await circle();
  cutOff(story, 'r1');
  served.beginWrite(1, 1);
  await story.wait(10);
  const read = served.begin((device) => device.read(BLOCK, filled(0)));
  await story.wait(1000);
  expect([read.outcome, await served.read(2)]).toEqual(['waiting', [0]]);
});

test('a second replicator is told who owns the volume, and gets it once that one has stopped', async () => {
  const { story, served, flags } = await circle();
  await served.write(1, 5);
  await expect(story.serve('b', flags)).rejects.toMatchObject({
    code: 'OWNED',
    message: expect.stringContaining('replicator on a'),
  });
  await served.stop();
  const startMs = story.world.nowMs;
  expect(await (await story.serve('b', flags)).read(1)).toEqual([5]);
  expect(story.world.nowMs - startMs).toBeLessThan(1000);
});

test('a replicator that slept through a takeover goes on, with the writes that only it had', async () => {
  const { story, served } = await circle({ replication: 'async' });
  await served.write(1, 1, { fua: true });
  const repair = cutOff(story, 'a');
  await served.write(1, 2);
  await story.wait(5000);
  expect(story.onSource(1)).toEqual([1]);
  const write = served.beginWrite(2, 3);
  repair();
  await story.until(() => write.outcome === 'done');
  await served.flush();
  served.kill();
  await story.wait(5000);
  expect(story.onSource(1, 2)).toEqual([2, 3]);
});

test('a replicator that slept while another owned the volume stays fenced', async () => {
  const { story, served, flags } = await circle({ writebackDelayMs: 1000 });
  await served.write(1, 1);
  served.process.pause();
  const heir = await story.serve('b', flags);
  await heir.write(1, 2);
  await heir.stop();
  served.process.resume();
  await expect(served.read(1)).rejects.toMatchObject({
    code: 'FENCED',
    message: expect.stringContaining('replicator on b'),
  });
  await story.wait(5000);
  expect([served.status().state, story.onSource(1)]).toEqual(['fenced', [2]]);
});

test('a replicator that restarts after a takeover sets its log aside, until that is discarded', async () => {
  const { story, served, flags } = await circle({ replication: 'async' });
  await served.write(1, 1, { fua: true });
  cutOff(story, 'a');
  await served.write(2, 2);
  served.kill();
  await story.wait(5000);
  story.world.network.heal();
  story.source.poke(BLOCK, filled(9));
  const restarted = await story.serve('a', flags);
  expect(await restarted.read(1, 2)).toEqual([9, 0]);
  await restarted.stop();
  expect((await story.inspect('a')).logs).toContainEqual(
    expect.objectContaining({ setAside: true, tail: 2 }),
  );

  const discard = (dryRun) => story.offline('a', ({ host }) => discardSetAside(host, FOLDER, { dryRun }));
  for (const dryRun of [true, false])
    expect(await discard(dryRun)).toMatchObject([{ dirtyBytes: 2 * BLOCK }]);
  expect((await story.inspect('a')).logs).toMatchObject([{ setAside: false }]);
  await expect(discard(false)).rejects.toThrow('nothing was deleted');
});

test('after a power cut, a replicator takes from the replica the writes that it lost', async () => {
  const { story, served, flags } = await circle();
  await served.write(1, 5);
  story.machine('a').powerCut(0);
  expect([await (await story.serve('a', flags)).read(1), story.onSource(1)]).toEqual([[5], [0]]);
});

test('with --acks 1, a takeover waits for both replicas, and the newest copy wins', async () => {
  const { story, served, r2 } = await circle({ replicas: 2, witnesses: 1, acks: 1 });
  await served.write(1, 1);
  story.world.network.partition(story.machine('r1'), [story.machine('a')]);
  await served.write(1, 2);
  served.kill();
  r2.kill();
  await story.wait(15_000);
  expect(story.onSource(1)).toEqual([0]);
  await story.replica('r2');
  await story.wait(15_000);
  expect(story.onSource(1)).toEqual([2]);
});

test('a replica that missed writes does not flush', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1 });
  await served.write(1, 1);
  r1.kill();
  await served.write(1, 2);
  served.kill();
  const returned = await story.replica('r1');
  await story.wait(20_000);
  expect([story.onSource(1), returned.volume().state]).toEqual([[2], 'stranded']);
});

test('a takeover takes each damaged block, and each lost header, from another copy', async () => {
  const { story, served, r1, r2 } = await circle({ replicas: 2 });
  for (const block of [1, 2, 3, 4]) await served.write(block, block, { fua: true });
  for (const process of [served, r1, r2]) process.kill();
  story.damage('r1', 1);
  story.damage('r2', 2);
  story.damage('r1', 3, { header: true });
  await story.replica('r1');
  await story.replica('r2');
  await story.wait(8000);
  expect(story.onSource(1, 2, 3, 4)).toEqual([1, 2, 3, 4]);
});

test('a takeover with a block damaged in every copy flushes the rest, and does not finish', async () => {
  const { story, served, r1, flags } = await circle();
  for (const block of [1, 2]) await served.write(block, block);
  served.kill();
  story.damage('r1', 1);
  await story.wait(5000);
  expect([story.onSource(1, 2), r1.volume().problem]).toEqual([
    [0, 2],
    expect.stringContaining('damaged in every copy'),
  ]);
  await (await story.serve('a', flags)).drain();
  expect(story.onSource(1)).toEqual([1]);
});

test('a takeover outlasts a source that is down, and the death of the replica that runs it', async () => {
  const { story, served, r1, r2 } = await circle({ replicas: 2, witnesses: 1 });
  for (let block = 1; block < 40; block += 2) await served.write(block, block);
  served.kill();
  story.source.fault = 'down';
  await story.wait(10_000);
  story.source.fault = 'none';
  story.source.onChange = ({ process: sender }) => {
    story.source.onChange = undefined;
    sender.machine.powerCut();
  };
  await story.until(() =>
    [r1, r2].some((replica) => replica.alive && replica.volume().state === 'taken-over'),
  );
  story.source.restart(0);
  expect([r1.alive !== r2.alive, story.onSource(1, 21, 39)]).toEqual([true, [1, 21, 39]]);
});

test('a rebooted replica leaves the takeover to a new replicator', async () => {
  const { story, served, flags } = await circle({ witnesses: 1 });
  await served.write(1, 1, { fua: true });
  for (const name of ['a', 'r1']) story.machine(name).powerCut(0);
  const rebooted = await story.replica('r1');
  await story.wait(10_000);
  expect([story.onSource(1), rebooted.volume().problem]).toEqual([[0], expect.stringContaining('rebooted')]);
  expect(await (await story.serve('b', flags)).read(1)).toEqual([1]);
});

test('a sole voter that restarted takes over only by recover, which has a dry run', async () => {
  const { story, served, r1, flags } = await circle();
  await served.write(1, 1);
  for (const process of [served, r1]) process.kill();
  const restarted = await story.replica('r1');
  await expect(story.serve('b', flags)).rejects.toMatchObject({
    message: expect.stringContaining('belay recover'),
  });
  restarted.kill();
  expect(await story.recover('r1', { dryRun: true })).toMatchObject({
    flushed: false,
    risks: [],
    log: { dirtyBytes: BLOCK },
  });
  expect(story.onSource(1)).toEqual([0]);
  await story.recover('r1');
  await story.replica('r1');
  expect(await (await story.serve('b', flags)).read(1)).toEqual([1]);
});

test('recover refuses a copy that the voters know to be stale, and a volume whose owner is alive', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1 });
  await served.write(1, 1);
  r1.kill();
  await served.write(1, 2);
  await expect(story.recover('r1', { force: true })).rejects.toMatchObject({ code: 'OWNED' });
  served.kill();
  await story.wait(4000);
  await expect(story.recover('r1')).rejects.toMatchObject({
    code: 'DENIED',
    message: expect.stringContaining('not in sync'),
  });
  expect(story.onSource(1)).toEqual([2]);
});

test.each(['eio', 'hang'])(
  'a replicator whose cache device fails (%s) stops its heartbeats, and the circle flushes',
  async (fault) => {
    const { story, served } = await circle();
    await served.write(1, 1);
    story.machine('a').disk.fault = fault;
    await story.wait(25_000);
    expect([story.onSource(1), served.status().state]).toEqual([[1], fault === 'eio' ? 'failed' : 'holding']);
  },
);

test('an unprotected volume passes to another replicator only with the discard flag', async () => {
  const { story, served, flags } = await circle({ replicas: 0, witnesses: 1 });
  await served.write(1, 1);
  expect(served.status().unprotected).toBe(true);
  served.kill();
  await expect(story.serve('b', flags)).rejects.toMatchObject({
    code: 'OWNED',
    message: expect.stringContaining('--discard-dirty'),
  });
  expect(await (await story.serve('b', { ...flags, discardDirty: true })).read(1)).toEqual([0]);
});
