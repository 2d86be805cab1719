import { cpSync, mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { AdminClient } from '../../admin/client.js';
import { ROUTES } from '../../admin/routes.js';
import { MIB } from '../../src/util/units.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { Daemon, eventually, startReplica, startServe, startStore } from '../support/processes.js';
import { connect, DISK_BYTES, holds, scribble } from './disk.js';

const ANY = '127.0.0.1:0';
const act = (daemon, action, body = {}) => new AdminClient(daemon.admin).run(action, body);

/** `change` rewrites the file, and reloads. */
async function configured(role, text, flags = {}) {
  const folder = scratchFolder();
  const config = join(folder, 'belay.toml');
  writeFileSync(config, text);
  const daemon = await new Daemon(role, { config, listen: ANY, admin: ANY, ...flags }).ready();
  const change = (next) => (writeFileSync(config, next), act(daemon, 'reload'));
  return Object.assign(daemon, { folder, change });
}

test('a tool adds the first volume, grows it, removes it and forgets it, beside another disk of the store', async () => {
  const [a, b] = [scratchImage(DISK_BYTES), scratchImage(DISK_BYTES)];
  const exports = (disks) => `[store]\ndir = "state"\n[store.export]\n${disks}`;
  const store = await configured('store', exports(`a = "${a}"`), { 'peer-listen': ANY });
  const bystander = await connect(`${store.uri}/a`);
  expect((await store.change(exports(`a = "${a}"\nb = "${b}"`))).changes).toEqual([
    `export file://${b} as b`,
  ]);

  const serve = await configured('serve', '', { 'cache-size': '16M' });
  const dropIn = join(serve.folder, 'volumes.d', 'db.toml');
  mkdirSync(join(serve.folder, 'volumes.d'));
  const add = () => {
    writeFileSync(dropIn, `[[volume]]\nname = "db"\nsource = "${store.uri}/b"\ncache = "db"`);
    return act(serve, 'reload');
  };
  await add();
  const data = await scribble(`${serve.uri}/db`);
  expect((await serve.run('grow', '--size=16M')).stdout).toBe('Grown from 8 MiB to 16 MiB.\n');
  expect(await act(serve, 'grow', { sizeBytes: 16 * MIB })).toEqual({
    formerBytes: 16 * MIB,
    sizeBytes: 16 * MIB,
  });
  await expect(act(serve, 'grow', { sizeBytes: MIB })).rejects.toThrow(/never shrinks/);
  expect([a, b].map((path) => statSync(path).size)).toEqual([DISK_BYTES, 16 * MIB]);
  await expect(store.change(exports(`a = "${a}"`))).rejects.toThrow(/may have dirty data/);
  await expect(act(serve, 'forget', { name: 'db' })).rejects.toThrow(/serves db/);
  await expect(act(store, 'forget', { name: 'db' })).rejects.toThrow(/not been released/);

  rmSync(dropIn);
  await act(serve, 'reload');
  expect((await serve.run('forget', 'db')).stdout).toBe(`db is forgotten by ${store.peer}.\n`);
  expect([(await store.status()).target.volumes, holds(b, data)]).toEqual([[], true]);
  await add();
  rmSync(dropIn);
  await act(serve, 'reload');
  expect((await act(store, 'forget', { name: 'db' })).forgotten).toHaveLength(1);
  await store.change(exports(`a = "${a}"`));
  await expect(connect(`${store.uri}/b`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await bystander.write(0, data, { fua: true });
  expect([holds(a, data), await serve.stop()]).toEqual([true, 0]);
});

test("the first release's state folder keeps its identity and its fence beside a new disk", async () => {
  const dir = scratchFolder();
  cpSync('test/fixtures/formats/1/plain/store', join(dir, 'fence'), { recursive: true });
  const behind = await startServe({ source: scratchImage(MIB) });
  const store = await startStore(behind.uri, { dir, export: `new=${scratchImage(MIB)}` });
  const { disks } = (await store.status()).store;
  expect(readdirSync(dir).sort()).toEqual(['fence', 'fence.new.11507a0e2f5e69d5', 'witness']);
  expect(disks).toMatchObject([
    { identity: 'store:3f24a07da164ff993928eca918e42059', holder: { epoch: 1 } },
    { name: 'new' },
  ]);
  const [old, added] = [await connect(store.uri), await connect(`${store.uri}/new`)];
  expect([old.facts.identity, added.facts.identity]).toEqual(disks.map(({ identity }) => identity));
  await expect(old.write(0, Buffer.alloc(512))).rejects.toThrow();
  await added.write(0, Buffer.alloc(512));
  await expect(act(behind, 'grow', { sizeBytes: 2 * MIB })).rejects.toThrow(/--size is for a file behind/);
  await expect(act(store, 'grow', { name: '', sizeBytes: 2 * MIB })).rejects.toThrow(/not a plain file/);

  for (const daemon of [store, behind]) {
    for (const [route, { daemons }] of Object.entries(ROUTES)) {
      const refusal = await act(daemon, route, { name: 1, id: 1, dryRun: 1 }).catch((error) => error);
      expect(refusal.code, route).toBe(daemons.includes(daemon.role) ? 'BAD_SETTING' : 'NOT_FOUND');
    }
  }
});

test('a disk that a volume has gets no second fence under a new name, and a missing disk holds up no other', async () => {
  const [a, b, c] = [1, 2, 3].map(() => scratchImage(DISK_BYTES));
  const store = await startStore(a, { export: [`b=${b}`, `c=${c}`] });
  await startServe({ source: `${store.uri}/b` });
  await expect(store.restart({ export: `renamed=${b}` })).rejects.toThrow(/still has .* through the fence/);
  rmSync(c);
  const { verdict, store: status } = await (await store.restart()).status();
  expect(status.disks.map(({ sizeBytes }) => sizeBytes)).toEqual([DISK_BYTES, DISK_BYTES, undefined]);
  expect(verdict).toMatchObject({ headline: 'No disk', detail: expect.stringContaining(c) });
});

test("reload changes a replica's capacity, its sources and its fence command", async () => {
  const source = scratchImage(DISK_BYTES);
  const replica = await configured('replica', '[replica]\ndir = "copies"\ncapacity = "32M"');
  const fenced = join(replica.folder, 'fenced');
  const live = `capacity = "64M"\nallow-source = ["${source}"]\nfence-command = "touch ${fenced}"`;
  expect(await replica.change(`[replica]\ndir = "other"\n${live}`)).toEqual({
    changes: ['change capacity, allow-source, fence-command'],
    needsRestart: ['dir'],
  });
  expect((await replica.status()).target.capacityBytes).toBe(64 * MIB);
  const serve = await startServe({ source, replica: replica.peer, 'heartbeat-timeout': '2s' });
  const data = await scribble(serve.uri);
  await serve.kill();
  await eventually(() => holds(source, data));
  expect(statSync(fenced).isFile()).toBe(true);
  const asWitness = await replica.change(`[replica]\ndir = "copies"\n${live.replace('64M', '0')}`);
  expect(asWitness).toEqual({ changes: [], needsRestart: ['capacity, to or from 0'] });
});

test('forgetting a volume that was taken over frees its disk for the next', async () => {
  const disk = scratchImage(DISK_BYTES);
  const store = await startStore(disk);
  const replica = await startReplica();
  const flags = { source: store.uri, name: 'db', replica: replica.peer, 'heartbeat-timeout': '2s' };
  const lost = await startServe(flags);
  const data = await scribble(lost.uri);
  await lost.kill();
  await eventually(async () => (await store.volume()).state === 'taken-over');
  expect((await store.status()).store.holder).toBeDefined();
  await act(replica, 'forget', { name: 'db' });
  expect((await store.status()).store.holder).toBeUndefined();
  await expect(lost.restart()).rejects.toThrow(/has been forgotten/);
  await startServe(flags);
  expect(holds(disk, data)).toBe(true);
});
