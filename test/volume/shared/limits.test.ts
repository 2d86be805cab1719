import { expect, test } from 'vitest';
import { VOLUME_DEFAULTS } from '../../../src/control/settings.js';
import { openRpc } from '../../../src/net/open-rpc.js';
import { MIB } from '../../../src/util/units.js';
import * as share from '../../../volume/shared/protocol.js';
import { FleetStory } from '../../fleet/story.js';
import { BLOCK, filled } from '../../support/story.js';
import { handOver, hosts, roleOf, sharing } from './hosts.js';

test('one huge write, and more small ones than may be in flight, all arrive', async () => {
  const { a, b } = await hosts('ab', {
    sizeBytes: 16 * MIB,
    cacheBytes: 64 * MIB,
    replicas: [],
    replication: 'async',
  });
  await b.run(() => b.device.write(512, Buffer.alloc(10 * MIB, 1)));
  await b.run(() =>
    Promise.all(Array.from({ length: 300 }, (_, at) => b.device.write((3000 + at) * BLOCK, filled(2)))),
  );
  expect(
    (await a.readBytes(511, 10 * MIB + 2)).equals(
      Buffer.concat([Buffer.of(0), Buffer.alloc(10 * MIB, 1), Buffer.of(0)]),
    ),
  ).toBe(true);
  expect((await b.readBytes(3000 * BLOCK, 300 * BLOCK)).equals(filled(2, 300))).toBe(true);
});

test('a sharer reads and writes the last byte of a volume that ends inside a block', async () => {
  const { story, a, b } = await hosts('ab', { sizeBytes: 241_059 });
  await b.run(() => b.device.write(241_058, Buffer.of(7)));
  for (const host of [b, a]) expect([...(await host.readBytes(241_057, 2))]).toEqual([0, 7]);
  await b.drain();
  expect([b.device.info.sizeBytes, story.source.peek(241_058, 1)[0]]).toEqual([241_059, 7]);
});

test('a sharer whose disk is full waits for the owner, and loses nothing', async () => {
  const { story, a, b } = await hosts('ab', { replication: 'async' });
  await b.write(1, 1);
  story.machine('b').disk.fault = 'full';
  await b.write(1, 2, { blocks: 2 });
  b.kill();
  expect(await a.read(1, 2)).toEqual([2, 2]);
});

test('the owner refuses ranges outside the volume, and writes without a lock', async () => {
  const { story, a } = await hosts('a');
  const process = story.start('b');
  const { transport, clock } = process.host;
  const rpc = await process.run(() => openRpc({ transport, clock }, 'a:1', share.SHARE_SERVICE, 1000));
  const call = (called, request, ...body) => process.run(() => rpc.call(called, request, 1000, body));
  await call(share.JOIN, {
    name: 'volume',
    volumeId: a.replicator.context.folder.record.volumeId,
    host: 'b',
    address: 'b:1',
  });
  await call(share.RESYNC, {});
  for (const request of [
    [share.READ, { start: MIB, end: MIB + 1 }],
    [share.READ, { start: 5, end: 5 }],
    [share.BORROW, { start: 0, end: 2 * MIB, level: share.WRITE_LOCK }],
    [share.WRITE, { start: 0, end: BLOCK, kind: 'data' }, filled(1)],
    [share.WRITE, { start: 0, end: BLOCK, kind: 'data' }, Buffer.of(1)],
    [share.RESYNC, {}],
  ])
    await expect(call(...request)).rejects.toMatchObject({ code: 'PROTOCOL' });
  expect(await a.read(0)).toEqual([0]);
});

test('in a fleet, hosts meet through etcd, and a handover drains nothing', async () => {
  const story = await FleetStory.withPeers(['r1']);
  const [a, b] = [
    await story.serve('a', { opener: sharing() }),
    await story.serve('b', { opener: sharing() }),
  ];
  await b.write(1, 1);
  const { pausedMs } = await handOver(a, 'b');
  await story.wait(10_000);
  expect([roleOf(b), await a.read(1), story.source.counts.write]).toEqual(['owner', [1], 0]);
  expect(pausedMs).toBeLessThan(1000);
});

test("a recovery of the owner's folder writes nothing while a sharer may still serve", async () => {
  const { story, a, b } = await hosts('ab', { witnesses: [] });
  await b.write(1, 1);
  a.kill();
  for (const process of story.machine('r1').processes) process.kill();
  const killedMs = story.world.nowMs;
  let writtenMs;
  story.source.onSend = () => (writtenMs ??= story.world.nowMs);
  await story.recover('a');
  expect(writtenMs - killedMs).toBeGreaterThan(VOLUME_DEFAULTS.heartbeatTimeoutMs);
});
