import { expect, test } from 'vitest';
import { Snapshots } from '../../daemon/snapshots.js';
import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { MIB } from '../../src/util/units.js';
import { Volume } from '../../volume/volume.js';
import { filled, Story } from '../support/story.js';
import { circle } from './circle.js';

/** Two volumes of one process. The second has a slow source, so the first reaches its cut long before. */
async function twoVolumes() {
  const story = new Story();
  const sources = [story.source, story.otherSource()];
  sources[1].queue.speed = { seekMs: 200 };
  const process = story.start('a');
  const volumes = [];
  for (const [at, source] of sources.entries()) {
    const settings = {
      ...VOLUME_DEFAULTS,
      name: `v${at}`,
      cachePath: `/v${at}`,
      cacheBytes: 16 * MIB,
      writebackDelayMs: 10,
    };
    volumes.push(await process.run(() => Volume.open(process.host, source.connector(process), settings)));
    await process.run(() => volumes[at].ready);
  }
  const exported = new Map();
  const server = { add: (name, device) => exported.set(name, device), drop: (name) => exported.delete(name) };
  const snapshots = new Snapshots(process.host.clock, server, String);
  const served = volumes.map((volume, at) => ({
    values: { name: `v${at}`, 'heartbeat-timeout': 10_000 },
    serving: volume,
  }));
  return { story, process, sources, volumes, exported, snapshots, served };
}

test('several volumes are cut at one instant', async () => {
  const { story, process, sources, volumes, exported, snapshots, served } = await twoVolumes();
  let [begun, answered] = [0, 0];
  const writer = process.call(async () => {
    for (; begun < 100; answered++) {
      await volumes[begun++ % 2].device.write(0, filled(begun));
      await new Promise((resolve) => process.host.clock.after(20, resolve));
    }
  });
  await story.until(() => begun > 20);
  const before = answered;
  await process.run(async () => snapshots.begin('id', served));
  const after = begun;
  await story.until(() => snapshots.renew('id').isReached);
  await story.world.run(writer);
  const [one, other] = sources.map((source) => source.peek(0, 1)[0]);
  expect([Math.abs(one - other), [...exported.keys()]]).toEqual([1, ['v0@id', 'v1@id']]);
  expect(Math.max(one, other)).toBeGreaterThanOrEqual(before);
  expect(Math.max(one, other)).toBeLessThanOrEqual(after);
  expect(snapshots.end('id').isReached).toBe(true);
});

test('a snapshot is not reached while one of its volumes is behind', async () => {
  const { story, process, volumes, snapshots, served } = await twoVolumes();
  await process.run(() => volumes[1].device.write(0, filled(1)));
  await process.run(async () => snapshots.begin('id', served));
  await story.wait(50);
  expect(snapshots.renew('id').isReached).toBe(false);
  await story.until(() => snapshots.renew('id').isReached);
});

test('if one volume gives way, the snapshot fails and holds no other', async () => {
  const { story, process, volumes, snapshots, served } = await twoVolumes();
  await process.run(async () => snapshots.begin('id', served));
  for (const { device } of volumes) await process.run(() => device.write(0, filled(1)));
  await process.run(() => volumes[1].drain());
  expect(() => snapshots.renew('id')).toThrow(/v1: the snapshot gave way/);
  await story.wait(1000);
  expect(story.onSource(0)).toEqual([1]);
});

test('a snapshot gives way when too few replicas are left, though the volume goes on', async () => {
  const { story, served, r2 } = await circle({ replicas: 2, witnesses: 1, acks: 2, onDegraded: 'continue' });
  const cut = () => served.run(async () => served.replicator.snapshot());
  const first = await cut();
  await story.until(() => first.isReached());
  r2.kill();
  await story.until(() => served.status().state === 'degraded');
  expect(() => first.isReached()).toThrow(/become degraded/);
  await served.write(1, 1);
  const second = await cut();
  await story.until(() => second.isReached());
  expect(story.onSource(1)).toEqual([1]);
});

test('a silent caller keeps its snapshot for two heartbeat timeouts', async () => {
  const { story, process, snapshots, served } = await twoVolumes();
  await process.run(() => snapshots.begin('id', served));
  await story.wait(19_000);
  expect((await process.run(() => snapshots.renew('id'))).isReached).toBe(true);
  await story.wait(21_000);
  await expect(process.run(() => snapshots.renew('id'))).rejects.toThrow(/silent/);
});
