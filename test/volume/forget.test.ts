import { expect, test } from 'vitest';
import { forgetVolume } from '../../heartbeat/client/forget.js';
import { Voter } from '../../heartbeat/voter.js';
import { openDataFolder } from '../../src/folder/data-folder.js';
import { FleetStory } from '../fleet/story.js';
import { FOLDER } from '../support/story.js';
import { circle, cutOff } from './circle.js';

const forget = (story, options = {}) =>
  story.offline('desk', (process) =>
    forgetVolume(process.host, { name: 'volume', peers: ['w1:1'], ...story.hooks(process), ...options }),
  );
const logFiles = (story, name) =>
  [...story.machine(name).disk.folder(FOLDER).files.entries.keys()].filter((file) => file.endsWith('.log'));
const catalogKeys = (story, name) =>
  story.offline(name, async ({ host }) => (await openDataFolder(host, FOLDER)).catalog.keysUnder('').sort());

/** The cache on `a` is left with a dirty 1 in block 0, while the volume goes on and is released with a 2 there. */
async function withStaleCache(options = {}) {
  const parts = await circle({ witnesses: 1, ...options });
  await parts.served.write(0, 1, { fua: true });
  parts.served.kill();
  const next = await parts.story.serve('b', parts.flags);
  await next.write(0, 2);
  await next.stop();
  return parts;
}

test('names come and go, and the peers keep nothing of them', async () => {
  const { story, served, flags, r1, w1 } = await circle({ witnesses: 1 });
  await served.stop();
  for (const name of ['volume', 'one', 'two', 'one']) {
    const again = await story.serve('a', { ...flags, name });
    await again.write(0, name.length);
    await again.stop();
    expect(await forget(story, { name })).toEqual({ forgotten: ['r1:1', 'w1:1'], absent: [] });
    expect(await forget(story, { name })).toEqual({ forgotten: [], absent: [] });
  }
  for (const peer of [r1, w1]) peer.kill();
  for (const name of ['r1', 'w1']) expect(await catalogKeys(story, name)).toEqual(['identity', 'next-id']);
  expect(logFiles(story, 'r1')).toEqual([]);
});

test('a volume that is served, or has dirty data, is not forgotten', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1 });
  await served.write(0, 1);
  await expect(forget(story)).rejects.toThrow(/not been released by a/);
  cutOff(story, 'r1');
  served.kill();
  await story.wait(10_000);
  await expect(forget(story, { force: true })).rejects.toThrow(/not been released/);
  expect(r1.volume().dirtyBytes).toBeGreaterThan(0);
});

test('a volume that is kept for a restart is not forgotten', async () => {
  const { story, served } = await circle({ witnesses: 1 });
  await served.run(() => served.replicator.stop({ forRestart: true }));
  await expect(forget(story)).rejects.toThrow(/starting or restarting/);
});

test.each([false, true])('an old cache is not replayed (the name is in use again: %s)', async (isReused) => {
  const { story, flags, r1, w1 } = await withStaleCache();
  await forget(story);
  for (const peer of [r1, w1]) peer.machine.powerCut(0);
  await story.replica('r1');
  await story.witness('w1');
  if (isReused) await (await story.serve('b', flags)).stop();
  await expect(story.serve('a', flags)).rejects.toThrow(/has been forgotten.*--discard-dirty/);
  await expect(story.recover('a')).rejects.toThrow(/forgotten the volume/);
  const anew = await story.serve('a', { ...flags, discardDirty: true });
  await anew.drain();
  expect([await anew.read(0), story.onSource(0)]).toEqual([[2], [2]]);
});

test('an owner that was cut off until its volume was forgotten is fenced', async () => {
  const { story, served } = await circle({ witnesses: 1 });
  await served.write(0, 1);
  const heal = cutOff(story, 'a');
  await story.until(() => story.onSource(0)[0] === 1);
  await story.wait(1000);
  await forget(story);
  heal();
  await story.until(() => served.status().state === 'fenced');
  expect(served.status().problem).toMatch(/forgotten/);
});

test('a replica that was away flushes nothing, and forgets by itself', async () => {
  const { story, served, r2 } = await circle({ replicas: 2, witnesses: 1 });
  await served.write(0, 1, { fua: true });
  r2.kill();
  await served.write(0, 2);
  await served.stop();
  expect(await forget(story)).toEqual({ forgotten: ['r1:1', 'w1:1'], absent: ['r2:1'] });
  const back = await story.replica('r2');
  expect(back.volume().dirtyBytes).toBeGreaterThan(0);
  await story.until(() => back.target.voter.names().length === 0);
  await story.wait(1000);
  expect([story.onSource(0), logFiles(story, 'r2')]).toEqual([[2], []]);
});

test('a second try finishes one that was cut short, and no old log wins in between', async () => {
  const { story, flags, r1 } = await withStaleCache();
  const desk = story.start('desk');
  void desk.call(() => forgetVolume(desk.host, { name: 'volume', peers: ['w1:1'] }));
  await story.until(() => r1.volume() === undefined);
  desk.kill();
  const stale = await story.open('a', flags);
  await story.wait(10_000);
  expect(stale.status().problem).toMatch(/finish `belay forget`/);
  stale.kill();
  expect((await forget(story)).forgotten).toEqual(['w1:1']);
  expect(story.onSource(0)).toEqual([2]);
});

test('without a quorum it takes --force', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1 });
  await served.stop();
  r1.kill();
  await expect(forget(story)).rejects.toThrow(/Bring back r1:1.*--force/);
  expect(await forget(story, { force: true })).toEqual({ forgotten: ['w1:1'], absent: ['r1:1'] });
  expect((await story.serve('a', { witnesses: ['w1:1'] })).status().epoch).toBe(1);
});

test('a peer that cannot forget is named, and nothing is changed', async () => {
  const { story, served, r1, w1 } = await circle({ witnesses: 1 });
  await served.stop();
  const { voter } = w1.target;
  voter.vote = async (ballot) => ({
    ...(await Voter.prototype.vote.call(voter, ballot)),
    version: undefined,
  });
  await expect(forget(story)).rejects.toThrow(/w1:1 runs a release that cannot forget.*Upgrade/);
  expect(r1.volume().state).toBe('released');
});

test.each(['takeover', 'recover'])(
  'a peer that has forgotten one volume saves the next by %s',
  async (way) => {
    const { story, served, flags, r1 } = await circle({ witnesses: 1 });
    await served.stop();
    await forget(story);
    const next = await story.serve('a', flags);
    await next.write(0, 7, { fua: true });
    next.kill();
    r1.kill();
    await story.wait(4000);
    await (way === 'recover' ? story.recover('r1') : story.replica('r1'));
    await story.until(() => story.onSource(0)[0] === 7);
  },
);

test('forgetting one name disturbs no other, not even while a peer joins it', async () => {
  const { story, served } = await circle({ replicas: 0 });
  const r1 = await story.replica('r1');
  const { epoch } = served.status();
  const { voter } = r1.target;
  voter.vote = (ballot) => {
    if (ballot.kind === 'accept') void voter.erase('other');
    return Voter.prototype.vote.call(voter, ballot);
  };
  await served.change({ addReplicas: ['r1:1'] });
  expect([served.inSync(), served.status().epoch]).toEqual([['r1:1'], epoch]);
});

test.each(['running', 'down'])('a replica that is removed while %s drops its copy', async (state) => {
  const { story, served, flags, r2 } = await circle({ replicas: 2, witnesses: 1 });
  await served.write(0, 1, { fua: true });
  if (state === 'down') r2.kill();
  await served.change({ remove: ['r2:1'] });
  const removed = state === 'down' ? await story.replica('r2') : r2;
  await story.until(() => logFiles(story, 'r2').length === 0);
  await expect(story.serve('b', { ...flags, replicas: ['r2:1'], witnesses: [] })).rejects.toThrow(/is owned/);
  await served.stop();
  await story.wait(20_000);
  expect(removed.target.status()).toMatchObject({ volumes: [], usedBytes: 0 });
  await forget(story);
  await story.until(() => removed.target.voter.names().length === 0);
});

test('a replica that is only stopped or cut off keeps its copy', async () => {
  const { story, served, r2 } = await circle({ replicas: 3, witnesses: 2 });
  await served.write(0, 1, { fua: true });
  await r2.stop();
  cutOff(story, 'r3');
  cutOff(story, 'a');
  await story.replica('r2');
  await story.wait(60_000);
  for (const name of ['r2', 'r3']) expect(logFiles(story, name)).not.toEqual([]);
});

test('a fleet forgets in etcd and on its peers, and goes on counting those peers', async () => {
  const story = await FleetStory.withPeers(['p1']);
  const first = await story.serve('a');
  await first.write(0, 1, { fua: true });
  first.kill();
  const second = await story.serve('b');
  await second.write(0, 2);
  await expect(forget(story, { peers: [] })).rejects.toThrow(/not been released/);
  await second.stop();
  expect((await forget(story, { peers: [] })).forgotten).toEqual(['p1:1', 'etcd']);
  expect([...story.etcd.snapshot().keys()].filter((key) => key.startsWith('volumes/'))).toEqual([]);
  await expect(story.serve('a')).rejects.toThrow(/has been forgotten/);
  const third = await story.serve('b');
  await story.wait(5000);
  expect([third.inSync(), story.onSource(0)]).toEqual([['p1:1'], [2]]);
  expect((await story.overview()).peers).toMatchObject([{ state: 'online', volumes: 1 }]);
});

test("a fleet's peer that was away drops a copy that counted only when it is told to", async () => {
  const story = await FleetStory.withPeers(['p1']);
  const served = await story.serve('a');
  await served.write(0, 1, { fua: true });
  story.peers.get('p1:1').kill();
  await served.write(0, 2);
  await served.stop();
  await forget(story, { peers: [] });
  const back = await story.replica('p1');
  await story.wait(10_000);
  await expect(forget(story, { peers: ['p1:1'] })).rejects.toThrow(/restored from a snapshot.*--force/);
  expect(back.volume().dirtyBytes).toBeGreaterThan(0);
  await forget(story, { peers: ['p1:1'], force: true });
  expect([story.onSource(0), logFiles(story, 'p1')]).toEqual([[2], []]);
});

test('a peer that a fleet has replaced forgets by itself', async () => {
  const story = await FleetStory.withPeers(['p1']);
  const served = await story.serve('a');
  const { voter } = story.peers.get('p1:1').target;
  await story.replica('p2');
  await story.empty('p1');
  await story.until(() => voter.records().length === 0);
  await served.stop();
  expect([(await forget(story, { peers: [] })).forgotten, voter.names()]).toEqual([
    ['p2:1', 'etcd'],
    ['volume'],
  ]);
  await story.until(() => voter.names().length === 0);
});

test('the last replica drops its copy too, and forgets the name with --force', async () => {
  const { story, served } = await circle();
  await served.write(0, 1, { fua: true });
  await served.change({ remove: ['r1:1'] });
  await story.until(() => logFiles(story, 'r1').length === 0);
  await expect(forget(story, { peers: ['r1:1'] })).rejects.toThrow(/no voters.*--force/);
  expect((await forget(story, { peers: ['r1:1'], force: true })).forgotten).toEqual(['r1:1']);
  await served.drain();
  expect(story.onSource(0)).toEqual([1]);
});
