// etcd fills up, loses its keys, or goes back in time.
import { expect, test } from 'vitest';
import { FleetStory } from './story.js';

async function fleet(names = ['p'], settings = {}) {
  const story = await FleetStory.withPeers(names);
  const served = await story.serve('a', settings);
  await served.write(1, 5);
  return { story, served };
}

const dropEtcd = (served) => served.change({ remove: ['etcd'], force: true });

test('a replicator that drops etcd does not replay a log that the volume has left behind', async () => {
  const { story, served } = await fleet();
  served.kill();
  const heir = await story.serve('b');
  await heir.write(1, 6);
  await heir.stop();
  story.etcd.wipe();
  const back = await story.open('a');
  await dropEtcd(back);
  await back.drain();
  expect([await back.read(1), story.onSource(1)]).toEqual([[6], [6]]);
});

test('it is refused if its replica knows only that there was a later epoch', async () => {
  const { story, served } = await fleet(['p']);
  served.kill();
  const heir = await story.serve('b');
  await heir.write(1, 6);
  await story.replica('q');
  await story.empty('p');
  await story.until(() => !story.peers.get('p:1').volume());
  await heir.stop();
  story.etcd.wipe();
  await expect(dropEtcd(await story.open('a'))).rejects.toThrow(/p:1 has seen epoch/);
  expect(story.onSource(1)).toEqual([6]);
});

test('it also asks the replicas that a newer record names', async () => {
  const { story, served } = await fleet(['p']);
  served.kill();
  await story.replica('q');
  await (await story.serve('b', { copies: 2 })).stop();
  story.peers.get('p:1').kill();
  const heir = await story.serve('b');
  await heir.write(1, 6, { fua: true });
  story.etcd.wipe();
  heir.kill();
  await story.replica('p');
  await expect(dropEtcd(await story.open('a'))).rejects.toThrow(/replicator on b may hold dirty data/);
  expect(story.peers.get('q:1').volume().dirtyBytes).toBeGreaterThan(0);
});

test('it waits for a replica that might know, until that is dropped too', async () => {
  const { story, served } = await fleet();
  story.etcd.wipe();
  served.kill();
  story.peers.get('p:1').kill();
  const back = await story.open('a');
  await expect(dropEtcd(back)).rejects.toThrow(/Waiting for p:1/);
  await back.change({ remove: ['p:1'], force: true });
  expect(await back.read(1)).toEqual([5]);
});

test('an empty etcd makes no new volume while a peer holds dirty data of that name', async () => {
  const { story } = await fleet();
  story.etcd.wipe();
  await story.wait(6000);
  await expect(story.serve('b')).rejects.toThrow(/p:1 may hold dirty data.*--discard-dirty/);
  expect(await (await story.serve('b', { discardDirty: true })).read(1)).toEqual([0]);
});

test('daemons register again after their keys were deleted under living leases', async () => {
  const { story } = await fleet();
  await story.wait(1000);
  story.etcd.restore(new Map());
  await story.wait(66_000);
  expect((await story.overview()).peers).toMatchObject([{ address: 'p:1', state: 'online' }]);
});

test('a living owner puts its record back, so that a replaced replica flushes nothing', async () => {
  const { story, served } = await fleet(['p', 'q']);
  const first = story.peers.get(served.inSync()[0]);
  const snapshot = story.etcd.snapshot();
  first.kill();
  await story.until(() => served.inSync().some((address) => address !== first.address));
  await served.write(1, 6);
  story.etcd.restore(snapshot);
  await story.wait(2000);
  expect((await story.overview()).volumes[0].replicas).toMatchObject([{ address: served.inSync()[0] }]);
  served.kill();
  await story.replica(first.machine.name);
  await story.wait(20_000);
  expect(story.onSource(1)).toEqual([6]);
});

test('an owner whose epoch etcd has forgotten holds I/O, and says why', async () => {
  const { story, served } = await fleet();
  const snapshot = story.etcd.snapshot();
  served.kill();
  const again = await story.serve('a');
  story.etcd.restore(snapshot);
  await story.wait(5000);
  expect(again.status()).toMatchObject({
    state: 'holding',
    problem: expect.stringMatching(/back to epoch 1/),
  });
});

test('a full etcd holds up changes to the circle, and not clients', async () => {
  const { story, served } = await fleet(['p', 'q']);
  story.etcd.isFull = true;
  served.replicator.set({ copies: 2 });
  await story.wait(10_000);
  await served.write(2, 6);
  expect(served.status()).toMatchObject({ state: 'serving', problem: expect.stringMatching(/etcd is full/) });
  story.etcd.isFull = false;
  await story.until(() => served.inSync().length === 2 && !served.status().problem);
});
