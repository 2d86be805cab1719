import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { handOver, roleOf, sharing } from '../volume/shared/hosts.js';
import { FleetStory } from './story.js';

/** A replicator on `a` with a dirty block. */
async function fleet(names = ['p', 'q', 'r'], settings = {}) {
  const story = await FleetStory.withPeers(names);
  const served = await story.serve('a', settings);
  await served.write(1, 5);
  return { story, served, first: story.peers.get(served.inSync()[0]) };
}

const hasOnly = (served, ...addresses) =>
  served.inSync().join() === addresses.join() && served.status().replicas.length === addresses.length;

test('a lost replica is replaced and filled, and the new one takes over', async () => {
  const { story, served, first } = await fleet(undefined, { onDegraded: 'continue' });
  first.machine.powerCut();
  await story.until(() => served.inSync().some((address) => address !== first.address));
  await served.write(2, 6);
  expect(story.onSource(1, 2)).toEqual([0, 0]);
  story.machine('a').powerCut(0);
  await story.wait(5000);
  expect(story.onSource(1, 2)).toEqual([0, 0]);
  await story.wait(2000);
  expect(story.onSource(1, 2)).toEqual([5, 6]);
  expect((await story.overview()).volumes).toMatchObject([{ state: 'taken-over' }]);
});

test('a replica that was replaced while it was away flushes nothing, and drops its copy', async () => {
  const { story, served, first } = await fleet();
  first.kill();
  await story.until(() => served.inSync().some((address) => address !== first.address));
  await served.write(1, 6);
  await served.stop();
  await expect(story.recover(first.machine.name)).rejects.toThrow(/released since/);
  story.hasEtcd = false;
  await expect(story.recover(first.machine.name)).rejects.toThrow(/no --etcd was given/);
  story.hasEtcd = true;
  const back = await story.replica(first.machine.name);
  expect(back.volume().dirtyBytes).toBeGreaterThan(0);
  await story.until(() => !back.volume());
  expect([story.onSource(1), back.target.load().volumes]).toEqual([[6], 0]);
});

test('copies go to other hosts and zones, and to the peer with the most benefit', async () => {
  const story = new FleetStory();
  const sizes = { 'a-x': 64, 'p-x': 64, 'q-y': 4, 'r-y': 12, 's-z': 2 };
  for (const [name, size] of Object.entries(sizes)) await story.replica(name, { capacityBytes: size * MIB });
  const served = await story.serve('b-x', { hostName: 'a-x', copies: 2 });
  expect(served.inSync()).toEqual(['r-y:1', 's-z:1']);
  served.replicator.set({ copies: 4 });
  await story.until(() => served.inSync().length === 4);
  expect(served.inSync()).not.toContain('a-x:1');
  served.replicator.set({ copies: 2 });
  await story.until(() => hasOnly(served, 'r-y:1', 's-z:1'));
});

test('with no peer to pick it writes through and says why, until one joins', async () => {
  const { story, served } = await fleet([]);
  expect(story.onSource(1)).toEqual([5]);
  expect(served.status()).toMatchObject({
    state: 'degraded',
    problem: expect.stringMatching(/No peer can take/),
  });
  expect((await story.overview()).verdict).toMatchObject({ level: 'warning', headline: 'No replica' });
  await story.replica('p');
  await story.until(() => served.status().state === 'serving' && !served.status().problem);
  await served.write(1, 6);
  expect(story.onSource(1)).toEqual([5]);
});

test('the overview names a volume whose dirty data has no copy, and one whose owner has gone', async () => {
  const { story, served } = await fleet([], { onDegraded: 'continue' });
  expect((await story.overview()).verdict).toMatchObject({ level: 'critical', headline: 'Unprotected' });
  served.kill();
  await story.wait(16_000);
  expect((await story.overview()).volumes).toMatchObject([{ state: 'silent', unprotected: true }]);
  await expect(story.serve('b')).rejects.toThrow(/--discard-dirty/);
});

test('an emptied peer is let go only after its successor is in sync, and is not picked again', async () => {
  const { story, served, first } = await fleet(['p', 'q']);
  await story.empty(first.machine.name);
  let fewest = 1;
  await story.until(() => {
    fewest = Math.min(fewest, served.inSync().length);
    return !first.volume();
  });
  expect([fewest, story.onSource(1)]).toEqual([1, [0]]);
  expect((await story.overview()).peers[0]).toMatchObject({ address: first.address, state: 'empty' });
  served.replicator.set({ copies: 2 });
  await story.wait(20_000);
  expect(served.inSync()).toHaveLength(1);
  await story.empty(first.address, false);
  await story.until(() => served.inSync().length === 2);
});

test('a peer that nobody can stand in for keeps its copy while it is emptied', async () => {
  const { story, served } = await fleet(['p']);
  await story.empty('p');
  await story.wait(20_000);
  expect(served.inSync()).toEqual(['p:1']);
  expect((await story.overview()).peers).toMatchObject([{ state: 'emptying', volumes: 1 }]);
});

test('a peer that joins in a new zone gets a copy at the next review', async () => {
  const { story, served } = await fleet(['p'], { heartbeatTimeoutMs: 60_000 });
  await story.replica('q-y');
  await story.world.runUntil(() => hasOnly(served, 'q-y:1'), 500_000);
  expect(story.onSource(1)).toEqual([0]);
});

test('at rest nothing is written to etcd', async () => {
  const { story } = await fleet();
  await story.wait(1000);
  const before = { ...story.etcd.counts };
  await story.wait(30_000);
  expect(story.etcd.counts.writes).toBe(before.writes);
  // Six heartbeats a timeout, and a look by each peer every five seconds.
  expect(story.etcd.counts.reads - before.reads).toBeCloseTo(60 + 3 * 6, -1);
});

test('while etcd is down I/O is held, nobody takes over, and all goes on in the same epoch', async () => {
  const { story, served, first } = await fleet();
  const { epoch } = served.status();
  story.etcd.isDown = true;
  await story.wait(3000);
  const write = served.beginWrite(2, 6);
  await story.wait(17_000);
  expect([write.outcome, served.status().state]).toEqual(['waiting', 'holding']);
  story.etcd.isDown = false;
  await story.until(() => write.outcome === 'done');
  await story.wait(20_000);
  expect([served.status().epoch, served.inSync(), story.onSource(1)]).toEqual([epoch, [first.address], [0]]);
  expect((await story.overview()).verdict.level).toBe('ok');
});

test('an owner that dies while etcd is down is taken over once etcd is back', async () => {
  const { story, served, first } = await fleet();
  story.etcd.isDown = true;
  served.kill();
  await story.wait(15_000);
  expect([first.volume().state, story.onSource(1)]).toEqual(['stranded', [0]]);
  story.etcd.isDown = false;
  await story.until(() => story.onSource(1)[0] === 5);
});

test("the loss of all etcd's leases moves nothing", async () => {
  const { story, served, first } = await fleet();
  const { epoch } = served.status();
  story.etcd.revokeAllLeases();
  await story.wait(6000);
  expect([served.status().epoch, served.inSync()]).toEqual([epoch, [first.address]]);
  expect((await story.overview()).peers.map(({ state }) => state)).toEqual(['online', 'online', 'online']);
});

test('a replica that is cut off from a living owner does not take over', async () => {
  const { story, served, first } = await fleet(['p'], { onDegraded: 'continue' });
  const { epoch } = served.status();
  story.world.network.partition(first.machine, [story.machine('a')]);
  await story.wait(20_000);
  expect([served.status().epoch, story.onSource(1)]).toEqual([epoch, [0]]);
});

test('an owner that was paused through a takeover goes on', async () => {
  const { story, served } = await fleet();
  served.process.pause();
  await story.until(() => story.onSource(1)[0] === 5);
  await story.wait(1000);
  served.process.resume();
  await served.write(2, 6);
  await story.until(() => served.status().state === 'serving');
  expect(await served.read(1, 2)).toEqual([5, 6]);
});

test('a second replicator is refused while the owner lives, and is its transferee afterwards', async () => {
  const { story, served } = await fleet();
  await expect(story.serve('b')).rejects.toThrow(/owned by the replicator on a/);
  served.kill();
  expect(await (await story.serve('b')).read(1)).toEqual([5]);
});

test('a volume that moves to the host of its replica gets another', async () => {
  const { story, served, first } = await fleet();
  await served.stop();
  const moved = await story.serve('b', { hostName: first.machine.name });
  expect(moved.status().replicas).toMatchObject([{ state: 'in-sync' }]);
  expect(moved.inSync()).not.toContain(first.address);
});

test('an etcd that lost its keys grants nothing until it is dropped and added again', async () => {
  const { story, served } = await fleet();
  story.etcd.wipe();
  await story.wait(10_000);
  expect(served.status().state).toBe('holding');
  await served.change({ remove: ['etcd'], force: true });
  await served.write(2, 6);
  await served.change({ addWitnesses: ['etcd'] });
  await story.wait(1000);
  expect((await story.overview()).volumes).toMatchObject([
    { state: 'owned', replicas: [{ state: 'in-sync' }] },
  ]);
  served.kill();
  await story.until(() => story.onSource(1, 2).join() === '5,6');
});

test('a circle joins a fleet with its dirty data, and leaves it again', async () => {
  const story = await FleetStory.withPeers(['p']);
  story.hasEtcd = false;
  const before = await story.serve('a', { replicas: ['p:1'] });
  await before.write(1, 5);
  before.kill();
  story.hasEtcd = true;
  const served = await story.serve('a');
  expect((await story.overview()).volumes).toMatchObject([{ replicas: [{ address: 'p:1' }] }]);
  await expect(served.change({ addReplicas: ['q:1'] })).rejects.toThrow(/--copies/);
  await served.change({ remove: ['etcd'] });
  story.etcd.isDown = true;
  await story.wait(10_000);
  await served.write(2, 6);
  expect(story.onSource(1, 2)).toEqual([0, 0]);
  served.kill();
  await story.until(() => story.onSource(1, 2).join() === '5,6');
});

test('peers that reach another disk are passed over, and a move to one is called off', async () => {
  const story = new FleetStory();
  const wrong = story.otherSource({ sizeBytes: 2 * MIB });
  for (const name of ['q', 'r', 's']) await story.replica(name, { source: wrong, capacityBytes: 64 * MIB });
  await story.replica('p');
  const served = await story.serve('a', { heartbeatTimeoutMs: 60_000 });
  await story.until(() => hasOnly(served, 'p:1'));
  await story.replica('t-y', { source: wrong });
  await story.world.runUntil(() => served.status().replicas.length === 2, 500_000);
  await story.until(() => hasOnly(served, 'p:1'));
  expect(served.status().problem).toBeUndefined();
  await story.until(() => [...story.peers.values()].filter((peer) => peer.volume()).length === 1);
});

test('hosts that share a volume find its owner through etcd, hand it over, and follow a dead owner', async () => {
  const story = await FleetStory.withPeers(['p', 'q']);
  const a = await story.serve('a', { opener: sharing() });
  const b = await story.serve('b', { opener: sharing() });
  await b.write(1, 5);
  await handOver(a, 'b:1');
  await story.wait(10_000);
  expect([[a, b].map(roleOf), await a.read(1), story.onSource(1)]).toEqual([['sharer', 'owner'], [5], [0]]);
  await b.write(2, 6);
  story.machine('b').powerCut(0);
  await story.until(() => roleOf(a) === 'owner' && a.status().state === 'serving');
  expect(await a.read(1, 2)).toEqual([5, 6]);
});

test('a replica takes over although the owner, before it died, told it alone that it was to go', async () => {
  const { story, served, first } = await fleet(['p']);
  story.etcd.losesWrites = true;
  served.begin(() => served.replicator.changeCircle({ remove: [first.address] }));
  await story.until(() => first.volume().role !== 'in-sync');
  served.kill();
  await story.wait(100);
  story.etcd.losesWrites = false;
  await story.until(() => story.onSource(1)[0] === 5);
});

test('all four copies of a volume can be emptied at once', async () => {
  const { story, served } = await fleet([...'pqrstuvw'], { copies: 4 });
  const emptied = served.inSync();
  for (const address of emptied) await story.empty(address);
  let fewest = 4;
  await story.until(() => {
    fewest = Math.min(fewest, served.inSync().length);
    return !served.status().replicas.some(({ address }) => emptied.includes(address));
  });
  expect(fewest).toBe(4);
});

test('a peer that was emptied while a volume was released gets none of its data', async () => {
  const { story, served } = await fleet(['p']);
  await served.stop();
  await story.empty('p');
  await story.wait(6000);
  const again = await story.serve('a');
  await again.write(2, 6);
  await story.wait(5000);
  expect([again.inSync(), story.onSource(2)]).toEqual([[], [6]]);
});

test('after a power cut everywhere, replicas are found at their new addresses', async () => {
  const { story, served } = await fleet(['p']);
  await served.flush();
  for (const name of 'ap') story.machine(name).powerCut(0);
  await story.replica('p', { port: 2 });
  const again = await story.serve('a');
  expect([again.inSync(), await again.read(1)]).toEqual([['p:2'], [5]]);
});

test('the overview does not call a volume safe whose replicator lives on without serving it', async () => {
  const { story, served } = await fleet(['p']);
  story.world.network.partition(story.machine('p'), [story.source.machine]);
  story.machine('a').disk.fault = 'eio';
  await story.until(() => served.status().state === 'failed');
  await story.wait(6000);
  expect((await story.overview()).verdict).toMatchObject({ level: 'critical', headline: 'Stranded' });
});
