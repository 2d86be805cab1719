import { expect, test } from 'vitest';
import { KIB } from '../../../src/util/units.js';
import { BLOCK } from '../../support/story.js';
import { cutOff, handOver, hosts, roleOf } from './hosts.js';

test('a handover moves the dirty data and the hot list, and drains nothing', async () => {
  const { story, r1, a, b, c } = await hosts('abc');
  await a.read(200);
  await a.write(0, 1, { blocks: 20 });
  await c.write(100, 2);
  const report = await handOver(a, 'b:1');
  expect(report).toMatchObject({ owner: 'b:1', movedBytes: expect.toSatisfy((bytes) => bytes > 21 * BLOCK) });
  expect([a, b, c].map(roleOf)).toEqual(['sharer', 'owner', 'sharer']);
  await story.wait(10_000);
  expect(b.status()).toMatchObject({
    state: 'serving',
    dirtyBytes: 21 * BLOCK,
    readCache: { cachedBytes: BLOCK },
  });
  expect([story.source.counts.write, r1.volume()]).toEqual([
    0,
    expect.objectContaining({ owner: 'b', role: 'in-sync' }),
  ]);
  for (const host of [a, b, c]) expect(await host.read(19, 100)).toEqual([1, 2]);
  story.machine('a').powerCut(0);
  await b.drain();
  expect(story.onSource(19, 100)).toEqual([1, 2]);
});

test('clients on every host keep writing through handovers there and back', async () => {
  const { story, a, b, c } = await hosts('abc', { replication: 'async' });
  const counts = [0, 0, 0];
  let isRunning = true;
  const clients = [a, b, c].map((host, at) =>
    host.process.call(async () => {
      for (; isRunning; await new Promise((resolve) => host.process.after(2, resolve)))
        await host.device.write(at * BLOCK, Buffer.alloc(BLOCK, ++counts[at]));
    }),
  );
  for (const [from, to] of [
    [a, 'b'],
    [b, 'c:1'],
    [c, 'a'],
    [a, 'b'],
  ]) {
    await story.wait(200);
    await handOver(from, to);
  }
  isRunning = false;
  await story.world.run(Promise.all(clients));
  expect(await c.read(0, 1, 2)).toEqual(counts.map((count) => count % 256));
});

test('a handover that cannot work says why, and changes nothing', async () => {
  const { story, flags, a } = await hosts('a');
  await expect(handOver(a, 'b:1')).rejects.toThrow(/no other host shares/);
  const b = await story.serve('b', { ...flags, cacheBytes: 256 * KIB });
  await story.serve('c', { ...flags, readOnly: true });
  await a.write(0, 1, { blocks: 40 });
  await expect(handOver(a, 'x:1')).rejects.toThrow(/The sharers are b:1, c:1/);
  await expect(handOver(b, 'a:1')).rejects.toThrow(/the host at a:1 does/);
  await expect(handOver(a, 'b:1')).rejects.toThrow(/no room for the dirty data/);
  await expect(handOver(a, 'c:1')).rejects.toThrow(/--read-only/);
  await a.write(1, 2);
  expect([roleOf(a), await b.read(0, 1)]).toEqual(['owner', [1, 2]]);
});

const blows = {
  'the owner is killed': ({ a }, calls) => a.process.killAtCall(calls),
  'the heir is killed': ({ b }, calls) => b.process.killAtCall(calls),
  'the owner loses power': ({ a, story }, calls) =>
    a.process.killAtCall(calls, () => story.machine('a').powerCut(0)),
  'the heir loses power': ({ b, story }, calls) =>
    b.process.killAtCall(calls, () => story.machine('b').powerCut(0)),
  'the owner is cut off': ({ story }, calls) =>
    story.world.scheduler.after(calls / 2, () => story.world.scheduler.after(8000, cutOff(story, 'a'))),
};

// With no replica the two logs are the only copies, so a wrong owner cannot hide behind a takeover.
test.each(Object.keys(blows))('one owner is left, with all the data, wherever %s', async (blow) => {
  const owners = new Set();
  for (let calls = 1; calls <= 100; calls += 5) {
    const rig = await hosts('ab', { seed: calls, replicas: [], heartbeatTimeoutMs: 1000 });
    const { story, flags, a, b } = rig;
    await a.write(0, 1, { blocks: 6, fua: true });
    await b.write(1, 2, { fua: true });
    blows[blow](rig, calls);
    a.begin(() => a.replicator.handOver('b:1'));
    await story.wait(400);
    const both = [];
    for (const [name, host] of Object.entries({ a, b })) {
      host.process.disarm();
      both.push(host.process.alive ? host : await story.open(name, flags));
    }
    for (const host of both) expect(await host.read(0, 1)).toEqual([1, 2]);
    expect(both.map(roleOf).sort()).toEqual(['owner', 'sharer']);
    owners.add(both.map(roleOf).indexOf('owner'));
  }
  expect(owners.size).toBe(2);
});

test("a former owner that dies before it passes its lease on still waits out its sharers' leases", async () => {
  const { story, flags, r1, a, b, c } = await hosts('abc');
  await c.read(1);
  cutOff(story, 'c');
  a.begin(() => a.replicator.handOver('b:1'));
  await story.until(() => r1.volume().owner === 'b');
  a.kill();
  b.kill();
  const again = await story.serve('a', { ...flags, opener: undefined });
  await again.write(1, 7);
  expect(c.status().state).toBe('holding');
});

test('a transferee that is stopped in the middle of a handover takes the volume, and drains it', async () => {
  const { story, a, b } = await hosts('ab', { replicas: [] });
  await a.write(1, 1);
  story.world.network.route(story.machine('a'), story.machine('w1')).delayMs = 200;
  a.begin(() => a.replicator.handOver('b:1'));
  await story.wait(80);
  await b.stop();
  expect([story.onSource(1), await a.read(1)]).toEqual([[1], [1]]);
});
