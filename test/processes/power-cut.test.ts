// The simulator's disk is a model. These show that the shipped syncs reach a real one.
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { openLevel } from '../../src/system/store.js';
import { MIB } from '../../src/util/units.js';
import { connect, DISK_BYTES, holds, scribble, serves } from '../cli/disk.js';
import { scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { eventually, startReplica, startServe, startStore } from '../support/processes.js';
import { VolatileDisk } from '../support/volatile-disk.js';

const test = testNeeding('root', 'mke2fs', 'losetup');

test('a power cut loses what was not synced', () => {
  const disk = new VolatileDisk();
  const [synced, unsynced] = ['synced', 'unsynced'].map((name) => join(disk.path, name));
  writeFileSync(synced, 'kept', { flush: true });
  writeFileSync(unsynced, 'lost');
  disk.cutPower();
  expect(readFileSync(synced, 'utf8')).toBe('kept');
  expect(existsSync(unsynced) && readFileSync(unsynced, 'utf8')).toBeFalsy();
});

test("the catalog's LevelDB keeps a finished write", async () => {
  const disk = new VolatileDisk();
  const path = join(disk.path, 'catalog');
  const before = await openLevel(path);
  await before.write(new Map([['promise', Buffer.from('7')]]));
  await before.close();
  disk.cutPower();
  const after = await openLevel(path);
  expect(await after.entries().finally(() => after.close())).toEqual([['promise', Buffer.from('7')]]);
});

for (const backEnd of ['io_uring', 'threads', 'plain']) {
  test(`the log keeps FUA and flushed writes, with BELAY_DISK_IO=${backEnd}`, async () => {
    const disk = new VolatileDisk();
    const flags = { source: scratchImage(DISK_BYTES), cache: join(disk.path, 'cache') };
    let serve = await startServe(flags, { env: { BELAY_DISK_IO: backEnd } });
    for (const fua of [true, false]) {
      const [client, data] = [await connect(serve.uri), randomBytes(MIB)];
      await client.write(0, data, { fua });
      if (!fua) await client.flush();
      await serve.kill();
      disk.cutPower();
      expect(holds(flags.source, data)).toBe(false);
      serve = await serve.restart();
      expect(await serves(serve.uri, data)).toBe(true);
    }
  });
}

test("a replica's log keeps a flushed write, when the owner never returns", async () => {
  const [disk, source] = [new VolatileDisk(), scratchImage(DISK_BYTES)];
  const store = await startStore(source);
  const replica = await startReplica({ dir: join(disk.path, 'replica') });
  const serve = await startServe({ source: store.uri, replica: replica.peer });
  const data = await scribble(serve.uri);
  await Promise.all([serve.kill(), replica.kill()]);
  disk.cutPower();
  expect(holds(source, data)).toBe(false);
  await replica.restart();
  await eventually(() => holds(source, data));
});

test('a store keeps a flushed write, and its fence', async () => {
  const disk = new VolatileDisk();
  const image = join(disk.path, 'source.img');
  writeFileSync(image, Buffer.alloc(DISK_BYTES), { flush: true });
  const store = await startStore(image, { dir: join(disk.path, 'store') });
  const claim = (epoch) => nbdConnector(store.uri).open({ claim: { volumeId: 'a'.repeat(16), epoch } });
  const [session, data] = [await claim(5), randomBytes(MIB)];
  await session.write(0, data);
  await session.flush();
  await store.kill();
  disk.cutPower();
  expect(holds(image, data)).toBe(true);
  await store.restart();
  await expect(claim(4)).rejects.toMatchObject({ code: 'FENCED' });
});
