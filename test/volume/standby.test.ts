import { expect, test } from 'vitest';
import { KIB } from '../../src/util/units.js';
import { cutOff } from './circle.js';
import { host, isStandingBy, pair, untilOwner } from './standbys.js';

const circleWide = ({ lineage }) => lineage.split('.').slice(0, 2).join('.');

test('a standby serves within a second of the timeout, with the data still dirty', async () => {
  const { story, owner, standby } = await pair({ replicas: ['r1'] });
  await owner.write(1, 1);
  expect(owner.status().failover).toMatchObject({ role: 'owner', ready: true });
  expect(standby.status()).toMatchObject({ state: 'standby', dirtyBytes: 4096, failover: { ready: true } });
  owner.process.machine.powerCut();
  expect(await untilOwner(story, standby)).toBeLessThan(4000);
  expect([await standby.read(1), story.onSource(1)]).toEqual([[1], [0]]);
  expect(standby.status()).toMatchObject({
    state: 'serving',
    unprotected: false,
    failover: { ready: false },
  });
});

test('a dead standby is replaced by a list that names the owner too', async () => {
  const { story, owner, standby } = await pair();
  const [own, dead] = [owner, standby].map(({ process }) => `${process.machine.name}:1`);
  standby.kill();
  await story.replica('new');
  await owner.change({ addReplicas: [own, 'new:1'], remove: [dead] });
  expect(owner.status().replicas).toMatchObject([{ address: 'new:1', state: 'in-sync' }]);
});

test("a standby follows the owner's hot list, and drops what is written meanwhile", async () => {
  const { story, owner, standby } = await pair();
  await owner.read(10, 20, 30);
  await story.wait(3000);
  await owner.write(20, 2);
  await owner.drain();
  owner.kill();
  await untilOwner(story, standby);
  expect(await standby.read(10, 30)).toEqual([0, 0]);
  expect(standby.status().readCache).toMatchObject({ hitBytes: 8192, missBytes: 0 });
  expect(await standby.read(20)).toEqual([2]);
});

test('a former owner returns as the standby, and keeps the part of its log that was shared', async () => {
  const { story, flags, owner, standby } = await pair({ replicas: ['r1'], replication: 'async' });
  await owner.write(1, 1, { fua: true });
  const { name } = owner.process.machine;
  const heal = cutOff(story, name);
  await owner.write(2, 2);
  owner.kill();
  heal();
  await untilOwner(story, standby);
  await standby.write(3, 3);
  const salts = () =>
    [...story.machine(name).disk.folder('/data').files.entries.keys()]
      .filter((file) => file.endsWith('.log'))
      .map((file) => file.split('.')[1]);
  const [salt] = salts();
  const back = await host(story, name, flags);
  await isStandingBy(story, back);
  expect(salts()).toContain(salt);
  await standby.flush();
  standby.kill();
  await untilOwner(story, back);
  expect(await back.read(1, 2, 3)).toEqual([1, 0, 3]);
});

test('an owner that was only frozen becomes a standby, and answers nothing stale', async () => {
  const { story, owner, standby } = await pair();
  await owner.write(1, 1);
  const { device } = owner;
  owner.process.pause();
  await untilOwner(story, standby);
  await standby.write(1, 2);
  owner.process.resume();
  const stale = owner.begin(() => device.read(4096, Buffer.alloc(4096)));
  await isStandingBy(story, owner);
  expect(stale.outcome).toBe('CLOSED');
});

test.each([
  ['sync', true],
  ['async', false],
])('in %s, a remote device may follow a failover: %s', async (replication, mayFollow) => {
  const { story, owner, standby } = await pair({ replication });
  const before = owner.status();
  owner.kill();
  await untilOwner(story, standby);
  expect(circleWide(standby.status()) === circleWide(before)).toBe(mayFollow);
  expect(standby.status().lineage).not.toBe(before.lineage);
});

test('a handover loses nothing even in async, fences nobody, and leaves the data protected', async () => {
  let fences = 0;
  const { story, owner, standby } = await pair(
    { replication: 'async' },
    { fenceCommand: async () => void fences++ },
  );
  await owner.write(1, 1);
  const before = owner.status();
  const { pausedMs } = await owner.run(() => owner.replicator.handOver(undefined));
  await untilOwner(story, standby);
  expect(pausedMs).toBeLessThan(1000);
  expect([await standby.read(1), story.onSource(1), fences]).toEqual([[1], [0], 0]);
  expect(standby.status()).toMatchObject({ state: 'serving', unprotected: false });
  expect(circleWide(standby.status())).toBe(circleWide(before));
  standby.kill();
  await untilOwner(story, owner);
  expect(fences).toBe(1);
});

test('--discard-dirty is spent once the host stands by', async () => {
  const { story, owner, standby } = await pair({ discardDirty: true, onDegraded: 'continue' });
  const heal = cutOff(story, standby.process.machine.name);
  await owner.write(1, 1, { fua: true });
  owner.kill();
  heal();
  await story.wait(20_000);
  expect(standby.status()).toMatchObject({ state: 'standby', failover: { ready: false } });
});

test('a stop waits for a handover, and refuses the next', async () => {
  const { story, owner, standby } = await pair();
  await owner.write(1, 1);
  const { replicator } = owner;
  const handOver = () => replicator.handOver(undefined);
  const outcomes = await owner.run(() => Promise.allSettled([handOver(), replicator.stop(), handOver()]));
  expect(outcomes.map(({ reason }) => reason?.message)).toEqual([
    undefined,
    undefined,
    expect.stringMatching(/being stopped/),
  ]);
  await untilOwner(story, standby);
  expect(await standby.read(1)).toEqual([1]);
});

test('a remote device does not follow a failover that has dropped the only holder of a write', async () => {
  const { story, owner, standby } = await pair({ replicas: ['r1'], acks: 1 });
  const before = owner.status();
  owner.kill();
  story.machine('r1').powerCut();
  await standby.run(() => standby.replicator.changeCircle({ remove: ['r1:1'], force: true }));
  await untilOwner(story, standby);
  expect(circleWide(standby.status())).not.toBe(circleWide(before));
});

test('a planned restart keeps the volume from the standby, and a later loss is noticed as soon as ever', async () => {
  const { story, flags, owner, standby } = await pair();
  await owner.write(1, 1);
  story.source.queue.speed = { flushMs: 2000 };
  await owner.run(() => owner.replicator.stop({ forRestart: true }));
  owner.kill();
  story.source.queue.speed = undefined;
  await story.wait(10_000);
  const back = await host(story, owner.process.machine.name, flags);
  await untilOwner(story, back);
  await isStandingBy(story, standby);
  back.kill();
  expect(await untilOwner(story, standby)).toBeLessThan(7000);
  expect(await standby.read(1)).toEqual([1]);
});

test('a replica flushes when the standby cannot reach the source', async () => {
  const { story, owner, standby } = await pair({ replicas: ['r1'], witness: 'w1' });
  await owner.write(1, 1);
  story.world.network.partition(standby.process.machine, [story.source.machine]);
  owner.kill();
  await story.until(() => story.onSource(1)[0] === 1);
  expect(story.world.history()).toMatch(/r1.*Taking volume over/);
});

test('without a witness, status says that a failover would not work', async () => {
  const { story, owner, standby } = await pair({ witness: null });
  await story.wait(500);
  for (const { failover } of [owner.status(), standby.status()])
    expect(failover).toMatchObject({ ready: false, problem: expect.stringMatching(/Add a --witness/) });
});

test('a standby that the owner does not list asks for its place', async () => {
  const { story, flags, owner } = await pair();
  await isStandingBy(story, await host(story, 'c', flags));
  expect(owner.inSync()).toContain('c:1');
});

test("`recover` takes a standby's cache for a replica's folder", async () => {
  const { story, owner, standby } = await pair();
  await owner.write(1, 1);
  owner.kill();
  standby.kill();
  await story.wait(4000);
  expect(await story.recover(standby.process.machine.name)).toMatchObject({ flushed: true, risks: [] });
  expect(story.onSource(1)).toEqual([1]);
});

test('a standby whose log is too small makes the owner write back, and can still take over', async () => {
  const { story, flags, owner, standby } = await pair();
  await standby.stop();
  const small = await host(story, standby.process.machine.name, { ...flags, cacheBytes: 256 * KIB });
  await isStandingBy(story, small);
  for (let block = 0; block < 100; block++) await owner.write(block, 7);
  owner.kill();
  await untilOwner(story, small);
  expect(await small.read(0, 50, 99)).toEqual([7, 7, 7]);
});
