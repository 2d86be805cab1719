// Each test scripts a story that some seed told first.
import { expect, test } from 'vitest';
import { forgetVolume } from '../../heartbeat/client/forget.js';
import { assert, BelayError } from '../../src/errors.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';
import { circle } from '../volume/circle.js';
import { hosts } from '../volume/shared/hosts.js';

test('a drain leaves a block on the source although a later write has superseded it', async () => {
  const { story, served } = await circle();
  for (let block = 1; block <= 40; block++) await served.write(block, 1);
  const draining = served.begin(() => served.replicator.drain());
  await served.write(40, 2);
  await story.until(() => draining.outcome === 'done');
  expect(story.onSource(40)).not.toEqual([0]);
});

test('a write-through reply never rests on a later write that the source lacks', async () => {
  const story = new Story();
  const served = await story.serve('a', { mode: 'write-through', writebackOrder: 'any' });
  const first = served.begin((device) => device.write(0, filled(1, 40)));
  await story.wait(1);
  served.begin((device) => device.write(0, filled(2, 40)));
  await story.until(() => first.outcome === 'done');
  expect(story.onSource(...Array(40).keys())).not.toContain(0);
});

test('a new volume waits for a replica that is still opening its folder', async () => {
  const story = new Story();
  const process = story.start('r1');
  const server = await process.run(() => process.host.transport.listen('r1:1'));
  const served = await story.open('a', { replicas: ['r1:1'] });
  await story.wait(1000);
  await process.run(() => server.close());
  await story.replica('r1');
  expect((await served.ready()).inSync()).toEqual(['r1:1']);
});

test('a transferee reads nothing from the source that a restart of the source takes back', async () => {
  const { story, served, flags } = await circle({ replicas: 0, witnesses: 1, mode: 'write-through' });
  story.source.onChange = () => served.kill();
  served.beginWrite(2, 7);
  const heir = await story.serve('b', flags);
  const seen = await heir.read(2);
  story.source.restart(0);
  expect([seen, story.onSource(2)]).toEqual([[7], [7]]);
});

test('a slow witness learns that a takeover has finished', async () => {
  const { story, served, w1 } = await circle({ witnesses: 1 });
  await served.write(1, 1);
  story.machine('w1').disk.latencyMs = 100;
  served.kill();
  await story.wait(10_000);
  expect(w1.volume().state).toBe('taken-over');
});

test('a short last block that is damaged can be overwritten', async () => {
  const story = new Story({ sizeBytes: 4 * BLOCK + 512 });
  const served = await story.serve('a');
  const writeEnd = (value) => served.run(() => served.device.write(4 * BLOCK, Buffer.alloc(512, value)));
  await writeEnd(1);
  for (const [name, inode] of story.machine('a').disk.folder('/data').files.entries)
    if (name.endsWith('.log')) inode.flipBit(BLOCK + 100);
  await expect(served.readBytes(4 * BLOCK, 512)).rejects.toMatchObject({ code: 'DAMAGED' });
  await writeEnd(2);
  await served.drain();
  expect(story.onSource(4)).toEqual([2]);
});

test('a lost block does not keep write-back busy', async () => {
  const story = new Story();
  const served = await story.serve('a', { writebackDelayMs: 20 });
  await served.write(1, 9);
  story.damage('a', 9);
  await story.until(() => served.status().damagedBytes > 0);
  await story.wait(5000);
  expect(served.status().dirtyAgeMs).toBeGreaterThan(4000);
});

test('a newcomer that is lost while it joins is named, and can be dropped', async () => {
  const { story, served } = await circle({ replicas: 0 });
  const newcomer = await story.replica('r1');
  story.world.network.tap = (message) => (message.includes('"accept"') && newcomer.kill(), message);
  served.begin(() => served.replicator.changeCircle({ addReplicas: ['r1:1'] }));
  await story.wait(5000);
  expect(served.status().problem).toMatch(/r1:1 .*must confirm.*--force/);
  await served.change({ remove: ['r1:1'], force: true });
  expect(served.status().state).toBe('serving');
});

test('a start that waits for a lost replica says how to drop it', async () => {
  const { story, flags, r2 } = await circle({ replicas: 2, witnesses: 1 });
  for (const name of ['a', 'r1']) story.machine(name).powerCut();
  r2.kill();
  await story.replica('r1');
  const served = await story.open('a', flags);
  await story.until(() => /Waiting for r2:1.*--force/.test(served.status().problem));
  await served.change({ remove: ['r2:1'], force: true });
  expect((await served.ready()).inSync()).toEqual(['r1:1']);
});

test('a start ends although a peer was looked at while it was being seated', async () => {
  const { story, served, flags } = await circle({ witnesses: 1 });
  await served.stop();
  await story.replica('r2');
  story.machine('a').disk.latencyMs = 600;
  const next = await story.serve('a', { ...flags, replicas: ['r1:1', 'r2:1'] });
  expect(next.inSync()).toEqual(['r1:1', 'r2:1']);
});

test('a log that is closed while it preallocates or syncs touches no closed file', async () => {
  for (let seed = 1; seed <= 20; seed++) {
    const story = new Story({ seed });
    story.machine('a').disk.canPreallocate = true;
    story.machine('a').disk.latencyMs = 20;
    const served = await story.serve('a');
    served.begin((device) => device.write(0, filled(1, 40), { fua: true }));
    await story.wait(seed * 15);
    served.replicator.role.cache.log.abandon();
    await expect(story.wait(500)).resolves.toBeUndefined();
  }
});

test('replicas that cannot be sent a damaged record do not keep write-back from passing it', async () => {
  const { story, served } = await circle({ replicas: 0, witnesses: 1, onDegraded: 'continue' });
  for (let block = 1; block <= 3; block++) await served.write(block, block);
  story.damage('a', 2);
  story.machine('a').disk.cachedShare = 0;
  story.machine('a').disk.latencyMs = 20;
  await story.replica('r1');
  await served.change({ addReplicas: ['r1:1'] });
  await story.until(() => served.inSync().length === 1);
  expect(story.onSource(1)).toEqual([1]);
});

test('a replicator that was paused as it started is not ready once another has the volume', async () => {
  const story = new Story();
  await story.replica('r1');
  story.machine('a').disk.canPreallocate = true;
  story.machine('a').disk.latencyMs = 20;
  const first = await story.open('a', { replicas: ['r1:1'] });
  await story.until(() => first.inSync().length === 1 && first.replicator.role.circle.isStable);
  await story.wait(1);
  first.process.pause();
  await story.serve('b', { replicas: ['r1:1'] });
  await story.wait(11_000);
  first.process.resume();
  await expect(first.ready()).rejects.toThrow(/the replicator on b has owned the volume/);
});

test.each(['a', 'r1'])('a recovery on %s that follows an interrupted one has a later epoch', async (name) => {
  const { story, served, r1 } = await circle();
  await served.write(1, 1, { fua: true });
  for (const process of [served, r1]) process.kill();
  const epochs = [];
  story.source.onClaim = ({ epoch }) => epochs.push(epoch);
  let sender;
  story.source.onSend = (_offset, _data, process) => {
    sender = process;
    story.source.fault = 'stall';
  };
  story.beginRecovery(name);
  await story.until(() => sender !== undefined);
  sender.kill();
  story.source.onSend = undefined;
  story.source.fault = 'none';
  expect(await story.recover(name)).toMatchObject({ flushed: true, log: { dirtyBytes: BLOCK } });
  expect(epochs).toEqual([2, 3]);
  expect(story.onSource(1)).toEqual([1]);
});

test('a log that fails while a start completes it ends the start', async () => {
  const { story, served, flags } = await circle();
  await served.write(1, 5);
  story.machine('a').powerCut(0);
  const restarted = await story.open('a', flags);
  restarted.replicator.context.folder.log.fail(new BelayError('IO', 'EIO'));
  await expect(restarted.ready()).rejects.toThrow('the disk under /data failed');
});

test('a change to async on a full disk waits for room, and fails nothing', async () => {
  const { story, served } = await circle();
  story.machine('a').disk.fault = 'full';
  served.replicator.set({ replication: 'async' });
  await story.wait(2000);
  expect([served.status().state, served.replicator.context.folder.allowsLag]).toEqual(['serving', false]);
  story.machine('a').disk.fault = 'none';
  await story.wait(2000);
  expect(served.replicator.context.folder.allowsLag).toBe(true);
});

test('a start whose only voter is lost just after the election says how to drop it', async () => {
  const { story, served, flags, r1 } = await circle();
  await served.write(1, 1);
  served.kill();
  const restarted = await story.open('a', flags);
  await story.until(() => restarted.replicator.role.circle);
  r1.kill();
  await story.wait(10_000);
  expect(restarted.status().problem).toMatch(/r1:1.*--force/);
});

test('a block of zeros that a power cut leaves as a hole in the log is durable, and is written back', async () => {
  const story = new Story();
  story.source.poke(3 * BLOCK, filled(7));
  const { disk } = story.machine('a');
  const served = await story.serve('a');
  await served.write(3, 0);
  expect(disk.holdsDurably(filled(0))).toBe(false);
  story.machine('a').powerCut(1);
  // The record's header and the file's size reached the medium, and the page of zeros did not.
  const pagesOfLogs = [...disk.folder(FOLDER).files.entries]
    .filter(([name]) => name.endsWith('.log'))
    .flatMap(([, { image, durable }]) => [image.pages, durable.pages]);
  expect(pagesOfLogs.map((pages) => pages.delete(1))).toContain(true);
  const restarted = await story.serve('a');
  expect(disk.holdsDurably(filled(0))).toBe(true);
  await restarted.drain();
  expect(story.onSource(3)).toEqual([0]);
});

test('growth is not missed by a connection that was being made', async () => {
  const { story, served } = await circle();
  story.source.fault = 'stall';
  story.source.resetSessions();
  await story.wait(1000);
  story.source.sizeBytes *= 2;
  const growing = served.begin(() => served.replicator.grow());
  await story.wait(100);
  story.source.fault = 'none';
  await story.until(() => growing.outcome === 'done');
  expect(served.device.info.sizeBytes).toBe(story.source.sizeBytes);
});

test('a replica that finds a nameless source grown may join before the owner has followed', async () => {
  const story = new Story({ identity: null });
  await story.replica('r1');
  const served = await story.serve('a');
  story.source.sizeBytes *= 2;
  await served.change({ addReplicas: ['r1:1'] });
  expect(served.inSync()).toEqual(['r1:1']);
});

test('a replica that finds a larger nameless disk than the owner does is refused', async () => {
  const story = new Story({ identity: null });
  const source = story.otherSource({ identity: null, sizeBytes: 2 * story.source.sizeBytes });
  await story.replica('r1', { source });
  const served = await story.serve('a', { replicas: ['r1:1'] });
  expect(served.status().replicas[0].problem).toMatch(/another disk/);
});

test('a FUA write to a hot block waits for --hot-acks replicas', async () => {
  const { story, served } = await circle({ replicas: 2, witnesses: 1, acks: 1, hotAcks: 2 });
  for (const value of [1, 2]) await served.write(1, value);
  const heal = story.world.network.cut(story.machine('a'), story.machine('r2'));
  const hot = served.begin((device) => device.write(BLOCK, filled(3), { fua: true }));
  await story.wait(500);
  expect(hot.outcome).toBe('waiting');
  heal();
  await story.until(() => hot.outcome === 'done');
});

test('a broken assertion in write-back is reported, and the pass is not tried again', async () => {
  const { served } = await circle();
  await served.write(1, 1);
  let tries = 0;
  served.device.dirty.index.plan = () => {
    if (++tries === 100) served.device.pauseWriteBack('all');
    assert(false, 'a rule of this test');
  };
  await expect(served.drain()).rejects.toThrow(/a rule of this test/);
  expect(tries).toBe(1);
});

test("a shared volume's device has its new size when growth is reported", async () => {
  const { story, a } = await hosts('a');
  story.source.sizeBytes *= 2;
  const sizeBytes = await a.run(() => a.replicator.grow().then(() => a.device.info.sizeBytes));
  expect(sizeBytes).toBe(story.source.sizeBytes);
});

test('an owner that tries to drop a voter that has forgotten still learns that the volume is over', async () => {
  const { story, served, r1 } = await circle({ replicas: 2, witnesses: 1 });
  r1.kill();
  await served.write(1, 1);
  served.process.pause();
  await story.wait(10_000);
  await story.offline('desk', ({ host }) => forgetVolume(host, { name: 'volume', peers: ['w1:1'] }));
  const heal = story.world.network.partition(story.machine('r2'));
  const back = await story.replica('r1');
  served.process.resume();
  await story.until(() => back.target.voter.recordOf('volume').formerVoters !== undefined);
  heal();
  await story.until(() => served.status().state === 'fenced' && back.target.voter.names().length === 0);
  expect(story.onSource(1)).toEqual([1]);
});

test('growth is not missed by a command that a second one overtakes', async () => {
  const { story, served } = await circle();
  const grow = () => served.replicator.grow().then(() => served.device.info.sizeBytes);
  story.source.sizeBytes *= 2;
  story.source.fault = 'stall';
  const first = served.process.call(grow);
  await story.wait(50);
  const second = served.process.call(grow);
  await story.wait(50);
  story.source.fault = 'none';
  expect(await story.world.run(Promise.all([first, second]))).toEqual(Array(2).fill(story.source.sizeBytes));
});
