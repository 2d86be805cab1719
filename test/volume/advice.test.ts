// Each refusal that dirty data meets names a way that keeps it. These stories take that way.
import { expect, test } from 'vitest';
import { forgetVolume } from '../../heartbeat/client/forget.js';
import { BelayError } from '../../src/errors.js';
import { Story } from '../support/story.js';
import { circle, cutOff } from './circle.js';

/** Block 1 is dirty, and its replicator is dead. */
async function crashed(members) {
  const made = await circle(members);
  await made.served.write(1, 1, { fua: true });
  made.served.kill();
  return made;
}

async function drainAndDie(story, settings) {
  const served = await story.serve('a', settings);
  await served.drain();
  served.kill();
}

const WAYS = { 'belay drain': drainAndDie, 'belay recover /data': (story) => story.recover('a') };

test.each([[{ name: 'other' }], [{ readOnly: true }]])(
  'a dirty cache that is started with %j is stopped cleanly as it was, and then starts',
  async (changed) => {
    const { story } = await crashed({ replicas: 0 });
    await expect(story.serve('a', changed)).rejects.toThrow('stop it cleanly');
    await (await story.serve('a')).stop();
    expect(await (await story.serve('a', changed)).read(1)).toEqual([1]);
  },
);

test.each(Object.keys(WAYS))(
  'a cache that is given another disk is emptied by `%s`, and then starts',
  async (way) => {
    const { story } = await crashed({ replicas: 0 });
    const source = story.otherSource();
    await expect(story.serve('a', { source })).rejects.toThrow(`\`${way}\``);
    await WAYS[way](story);
    expect([...story.onSource(1), ...(await (await story.serve('a', { source })).read(1))]).toEqual([1, 0]);
  },
);

test.each(Object.keys(WAYS))(
  'a cache whose new peer keeps a volume of its name is emptied by `%s`',
  async (way) => {
    const { story } = await crashed({ replicas: 0 });
    await story.witness('w');
    await (await story.serve('b', { source: story.otherSource(), witnesses: ['w:1'] })).stop();
    await expect(story.serve('a', { witnesses: ['w:1'] })).rejects.toThrow(`\`${way}\``);
    await WAYS[way](story);
    expect(story.onSource(1)).toEqual([1]);
  },
);

test.each([
  ['stop it cleanly', async (story, flags) => (await story.serve('a', flags)).stop()],
  ['`belay recover` on its cache', (story) => story.recover('a')],
])('an unprotected volume moves to another host after: %s', async (advice, follow) => {
  const { story, flags } = await crashed({ replicas: 0, witnesses: 1 });
  await expect(story.serve('b', flags)).rejects.toThrow(advice);
  await follow(story, flags);
  expect(await (await story.serve('b', flags)).read(1)).toEqual([1]);
});

test('a sole voter that has restarted is recovered, and then lets a new replicator in', async () => {
  const { story, flags, r1 } = await crashed();
  r1.kill();
  const restarted = await story.replica('r1');
  await expect(story.serve('b', flags)).rejects.toThrow(
    'run `belay recover` on its folder, and start it again',
  );
  restarted.kill();
  await story.recover('r1');
  await story.replica('r1');
  expect(await (await story.serve('b', flags)).read(1)).toEqual([1]);
});

test('a source that has moved is followed from the cache, once the replica that is stuck on it is stopped', async () => {
  const story = new Story({ identity: null });
  const replica = await story.replica('r');
  const flags = { replicas: ['r:1'] };
  const served = await story.serve('a', flags);
  await served.write(1, 1, { fua: true });
  served.kill();
  cutOff(story, story.source.machine.name);
  await story.wait(10_000);
  const moved = story.otherSource({ identity: null });
  await expect(story.serve('a', { ...flags, source: moved })).rejects.toThrow(`--source ${moved.uri}`);
  const recover = () => story.recover('a', { through: moved, source: moved.uri });
  await expect(recover()).rejects.toThrow('stop the daemon that does it');
  replica.kill();
  await recover();
  await story.replica('r');
  expect(await (await story.serve('a', { ...flags, source: moved })).read(1)).toEqual([1]);
});

test('a replica that is out of sync names the copies that are not', async () => {
  const { story, served, r1, r2 } = await circle({ replicas: 2, witnesses: 1 });
  await served.write(1, 1, { fua: true });
  r1.kill();
  await served.write(1, 2, { fua: true });
  for (const process of [served, r2]) process.kill();
  await story.wait(5000);
  await expect(story.recover('r1')).rejects.toThrow('Recover the cache on a or the folder of r2:1 instead');
  await story.recover('r2');
  expect(story.onSource(1)).toEqual([2]);
});

test('a damaged copy names the one that may be whole', async () => {
  const { story, served, r1 } = await circle();
  for (const block of [1, 2]) await served.write(block, block, { fua: true });
  for (const process of [served, r1]) process.kill();
  story.damage('a', 1);
  await expect(story.recover('a')).rejects.toThrow('Recover the folder of r1:1 instead');
  await story.recover('r1');
  expect(story.onSource(1)).toEqual([1]);
});

test('a log that was set aside is written onto a copy of the disk, and the volume goes on', async () => {
  const { story, flags, served } = await circle({ replication: 'async' });
  cutOff(story, 'a');
  await served.write(1, 1);
  served.kill();
  story.world.network.heal();
  await story.wait(10_000);
  await (await story.serve('a', flags)).stop();
  expect(story.world.history(1e6)).toContain('belay recover /data --name ID --source COPY --force');
  const { id } = (await story.inspect('a')).logs.find(({ setAside }) => setAside);
  await expect(story.recover('a', { name: id })).rejects.toThrow('give a copy of the disk as --source');
  const copy = story.otherSource();
  await story.recover('a', { name: id, through: copy, source: copy.uri, force: true });
  expect([copy.peek(4096, 1)[0], ...story.onSource(1)]).toEqual([1, 0]);
  expect(await (await story.serve('a', flags)).read(1)).toEqual([0]);
});

test('a recovery without the credentials does not take the voters for dead', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1 });
  await served.write(1, 1, { fua: true });
  r1.kill();
  await served.write(1, 2, { fua: true });
  await served.drain();
  const recovery = story.offline('r1', (process) => {
    process.host.transport.connect = () => Promise.reject(new BelayError('DENIED', 'a secret is needed'));
    return story.recovery(process, story.source, {});
  });
  await expect(recovery).rejects.toThrow(/nothing was written.*--config/);
  expect(story.onSource(1)).toEqual([2]);
});

test('a volume with more acks than replicas says why it is degraded', async () => {
  const { served } = await circle({ witnesses: 1, acks: 2 });
  expect(served.status()).toMatchObject({
    state: 'degraded',
    wantedReplicas: 2,
    onDegraded: 'write-through',
  });
});

test.each([
  ['stop it cleanly', async (story, flags) => (await story.serve('a', flags)).stop(), false],
  ['has flushed its data', () => {}, true],
])('a store that a takeover has left bound is freed: %s', async (advice, follow, discardDirty) => {
  const { story, flags } = await crashed();
  await story.wait(10_000);
  await expect(story.serve('b', { name: 'other' })).rejects.toThrow(advice);
  await follow(story, flags);
  expect(await (await story.serve('b', { name: 'other', discardDirty })).read(1)).toEqual([1]);
});

test('a replica that is stranded without its witness is recovered', async () => {
  const { story, r1, w1 } = await crashed({ witnesses: 1 });
  w1.kill();
  await story.wait(10_000);
  expect(r1.volume()).toMatchObject({ state: 'stranded', problem: expect.stringContaining('belay recover') });
  r1.kill();
  await story.recover('r1');
  expect(story.onSource(1)).toEqual([1]);
});

test('a peer that keeps a finished volume of the same name joins once it has forgotten that', async () => {
  const { story, served } = await circle({ replicas: 0, witnesses: 1 });
  await story.witness('p');
  await (await story.serve('b', { source: story.otherSource(), witnesses: ['p:1'] })).stop();
  await served.change({ addWitnesses: ['p:1'] });
  expect(served.status().witnesses[1].state).toBe('offline');
  await story.offline('desk', ({ host }) => forgetVolume(host, { name: 'volume', peers: ['p:1'] }));
  await story.until(() => served.status().witnesses.every(({ state }) => state === 'voting'));
});
