import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { negotiate } from '../../daemon/attach/kernel-socket.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { MIB } from '../../src/util/units.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { freeAddress } from '../support/ports.js';
import {
  BelayProcess,
  Daemon,
  eventually,
  spawnServe,
  startReplica,
  startServe,
  startStore,
} from '../support/processes.js';
import { connect, DISK_BYTES, holds, scribble, serves } from './disk.js';

test('status, verify, drain and SIGTERM on a protected volume', async () => {
  const image = scratchImage(DISK_BYTES);
  const [store, replica] = await Promise.all([startStore(image), startReplica()]);
  const serve = await startServe({ source: store.uri, replica: replica.peer });
  const first = await scribble(serve.uri);
  expect(holds(image, first)).toBe(false);

  const [text, json, held, verify] = await Promise.all([
    serve.run('status'),
    serve.run('status', '--json'),
    replica.run('status'),
    serve.run('verify'),
  ]);
  expect(text).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Safe\. 1 MiB of dirty data is on this host and 1 replica/),
  });
  expect(JSON.parse(json.stdout).volumes[0]).toMatchObject({
    state: 'serving',
    dirtyBytes: MIB,
    fence: 'epoch',
    replicas: [{ address: replica.peer, state: 'in-sync', lagBytes: 0 }],
    witnesses: [{ address: store.peer, state: 'voting' }],
  });
  expect(held).toMatchObject({ code: 0, stdout: expect.stringContaining('has a copy here') });
  expect(verify).toMatchObject({ code: 0, stdout: expect.stringContaining('all copies agree') });
  expect(await (await fetch(`http://${serve.admin}/metrics`)).text()).toMatch(
    /^belay_dirty_bytes{.*} 1048576$/m,
  );

  expect(await serve.run('drain')).toMatchObject({
    code: 0,
    stdout: 'Drained: 1 MiB is now on the source.\n',
  });
  expect(holds(image, first)).toBe(true);
  const second = await scribble(serve.uri);
  expect(await serve.stop()).toBe(0);
  expect(holds(image, second)).toBe(true);
  expect((await replica.volume()).state).toBe('released');
  expect(await Promise.all([replica.stop(), store.stop()])).toEqual([0, 0]);

  expect(serve.stdout).toMatch(/^ready nbd=\S+ admin=\S+\n$/);
  for (const line of serve.stderr.trim().split('\n')) expect(JSON.parse(line)).toHaveProperty('msg');
  for (const folder of [serve.flags.cache, replica.flags.dir, store.flags.dir]) {
    const open = readdirSync(folder, { recursive: true }).filter(
      (name) => statSync(join(folder, name)).mode & 0o077,
    );
    expect(open).toEqual([]);
  }
});

test('a killed daemon takes its ports again at once, with another cache size and a larger source', async () => {
  const image = scratchImage(DISK_BYTES);
  const serve = await startServe({
    source: image,
    'cache-size': '64M',
    admin: `unix:${scratchFolder()}/admin`,
  });
  await connect(serve.uri);
  const data = await scribble(serve.uri);
  expect(await serve.run('status')).toMatchObject({ code: 1, stdout: expect.stringMatching(/^At risk/) });
  const { lineage } = await serve.volume();
  await serve.kill();
  truncateSync(image, 2 * DISK_BYTES);
  const again = await serve.restart({ 'cache-size': '16M' });
  expect(await serves(serve.uri, data)).toBe(true);
  expect(await again.volume()).toMatchObject({ sizeBytes: 2 * DISK_BYTES, logCapacityBytes: 8 * MIB });
  expect(lineage).toBeDefined();
  expect(await negotiate({ address: again.nbd, name: '' })).toMatchObject({ lineage });
});

test('set changes the mode and the circle while serving', async () => {
  const image = scratchImage(DISK_BYTES);
  const [serve, replica] = await Promise.all([
    startServe({ source: image }),
    startReplica({ 'allow-source': image }),
  ]);
  expect(await serve.run('set', '--add-replica', replica.peer, '--replication', 'async')).toMatchObject({
    code: 0,
  });
  expect(await serve.volume()).toMatchObject({
    replication: 'async',
    mode: 'write-back',
    replicas: [{ state: 'in-sync' }],
  });
  expect(await serve.run('set', '--remove', replica.peer, '--mode', 'write-through')).toMatchObject({
    code: 0,
  });
  expect(await serve.volume()).toMatchObject({ replication: 'async', replicas: [] });
  expect(holds(image, await scribble(serve.uri))).toBe(true);
});

test('set resizes the cache under a writing client, and a size that does not fit changes nothing', async () => {
  const image = scratchImage(DISK_BYTES);
  const replica = await startReplica({ 'allow-source': image });
  const serve = await startServe({ source: image, replica: replica.peer });
  const client = await connect(serve.uri);
  const expected = Buffer.alloc(MIB);
  let writing = true;
  const writers = [0, 1, 2, 3].map(async (lane) => {
    for (let turn = 0; writing; turn++) {
      const [offset, data] = [(((turn * 4) % 256) + lane) * BLOCK_BYTES, randomBytes(BLOCK_BYTES)];
      await client.write(offset, data);
      data.copy(expected, offset);
    }
  });
  const grown = await serve.run('set', '--cache-size', '48M');
  const refused = await serve.run('set', '--cache-size', '1P');
  writing = false;
  await Promise.all(writers);
  expect(grown).toMatchObject({ code: 0 });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('The cache stays at 48 MiB') });
  expect(await serve.volume()).toMatchObject({
    logCapacityBytes: 24 * MIB,
    replicas: [{ state: 'in-sync' }],
  });
  expect(await serves(serve.uri, expected)).toBe(true);
  expect(await serve.stop()).toBe(0);
  expect(holds(image, expected)).toBe(true);
});

test('the admin port answers while a start waits for a dead sole replica, which set can then drop', async () => {
  const image = scratchImage(DISK_BYTES);
  const replica = await startReplica({ 'allow-source': image });
  const serve = await startServe({ source: image, replica: replica.peer, 'heartbeat-timeout': '2s' });
  const data = await scribble(serve.uri);
  await Promise.all([serve.kill(), replica.kill()]);

  const abandoned = spawnServe({ ...serve.flags, admin: serve.admin });
  await eventually(() => abandoned.volume());
  expect(await abandoned.stop()).toBe(1);
  expect(abandoned.stderr).toContain('its dirty data is still in');

  const waiting = spawnServe({ ...serve.flags, admin: serve.admin });
  await eventually(async () => (await waiting.volume()).problem?.includes(replica.peer));
  expect(await waiting.run('status')).toMatchObject({ code: 1, stdout: expect.stringMatching(/^Starting/) });
  expect((await fetch(`http://${serve.admin}/healthz`)).status).toBe(503);
  expect(await waiting.run('drain')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('still starting'),
  });
  expect(await waiting.run('set', '--remove', replica.peer, '--force')).toMatchObject({ code: 0 });
  expect(await serves((await waiting.ready()).uri, data)).toBe(true);
});

test('one daemon serves the volumes of a file, and one that waits holds no other up', async () => {
  const [folder, db, web, absent, listen, admin] = [
    scratchFolder(),
    scratchImage(DISK_BYTES),
    scratchImage(DISK_BYTES),
    await freeAddress(),
    await freeAddress(),
    await freeAddress(),
  ];
  const table = (name, source) => `[[volume]]\nname = "${name}"\nsource = "${source}"\ncache = "${name}"\n`;
  const config = join(folder, 'belay.toml');
  writeFileSync(
    config,
    `[serve]\nlisten = "${listen}"\ncache-size = "16M"\n${table('db', db)}${table('web', web)}replica = "${absent}"`,
  );
  const serve = new Daemon(
    'serve',
    { admin },
    { env: { BELAY_CONFIG: config, BELAY_WRITEBACK_DELAY: '1h' } },
  );
  const first = await eventually(() => scribble(`nbd://${listen}/db`));
  await expect(connect(`nbd://${listen}`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(serve.stdout).toBe('');

  await startReplica({ listen: absent, 'allow-source': web });
  await serve.ready();
  const second = await scribble(`nbd://${listen}/web`);
  expect(await serve.run('set', '--mode=write-through')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--name: db, web'),
  });
  expect(await serve.run('drain', '--name=wbe')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('serves db, web'),
  });
  expect(await serve.run('drain', '--name=web')).toMatchObject({ code: 0 });
  expect([holds(db, first), holds(web, second)]).toEqual([false, true]);
});

test('a second signal stops a drain that cannot finish, and loses nothing', async () => {
  const image = scratchImage(DISK_BYTES);
  const store = await startStore(image);
  const serve = await startServe({ source: store.uri });
  const data = await scribble(serve.uri);
  await store.kill();
  await eventually(() => (serve.signal('SIGTERM'), serve.child.exitCode !== null));
  expect(await serve.exited).toBe(1);
  expect(serve.stderr).toContain('The dirty data is still in the cache');
  await store.restart();
  expect(await (await serve.restart()).stop()).toBe(0);
  expect(holds(image, data)).toBe(true);
});

test('a replica runs its fence command before it takes over, as status --watch shows', async () => {
  const [image, log] = [scratchImage(DISK_BYTES), join(scratchFolder(), 'fenced')];
  const replica = await startReplica({
    'allow-source': image,
    'fence-command': `echo "$FENCE_SOURCE" >> ${log}`,
  });
  const serve = await startServe({ source: image, replica: replica.peer, 'heartbeat-timeout': '2s' });
  const data = await scribble(serve.uri);
  const watch = new BelayProcess(['status', '--watch', '--admin', replica.admin]);
  await eventually(() => watch.stdout.includes('has a copy here'));
  await serve.kill();
  await eventually(() => watch.stdout.includes('is now on the source'));
  expect(holds(image, data)).toBe(true);
  expect(readFileSync(log, 'utf8')).toContain(image);
});

test('a daemon ends with the process that started it', async () => {
  const replica = await startReplica();
  replica.child.stdin.end();
  expect(await replica.exited).toBe(0);
});
