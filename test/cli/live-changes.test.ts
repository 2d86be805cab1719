import { randomBytes } from 'node:crypto';
import { copyFileSync, mkdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { belay, BelayProcess, Daemon, eventually, startReplica, startServe } from '../support/processes.js';
import { connect, DISK_BYTES, holds, scribble, serves } from './disk.js';

const table = (name, source, more = '') =>
  `[[volume]]\nname = "${name}"\nsource = "${source}"\ncache = "${name}"\n${more}\n`;

async function configured(text, flags = {}) {
  const folder = scratchFolder();
  const config = join(folder, 'belay.toml');
  mkdirSync(join(folder, 'volumes.d'));
  writeFileSync(config, text);
  const fixed = { 'cache-size': '16M', 'writeback-delay': '1h', listen: '127.0.0.1:0', admin: '127.0.0.1:0' };
  const serve = await new Daemon('serve', { config, ...fixed, ...flags }).ready();
  return { serve, config, dropIn: join(folder, 'volumes.d', 'b.toml') };
}

test('reload adds, changes and removes volumes, and the empty name stays with its disk', async () => {
  const [a, b] = [scratchImage(DISK_BYTES), scratchImage(DISK_BYTES)];
  const { serve, config, dropIn } = await configured(table('a', a), { 'discard-dirty': true });
  const first = await scribble(serve.uri);
  writeFileSync(dropIn, table('b', b));
  expect((await serve.run('reload', '--dry-run')).stdout).toBe('To do: start the volume b.\n');
  expect((await serve.status()).volumes).toHaveLength(1);
  expect((await serve.run('reload')).stdout).toBe('Done: start the volume b.\n');
  const second = await scribble(`${serve.uri}/b`);
  expect(await serves(serve.uri, first)).toBe(true);

  const replica = await startReplica({ 'allow-source': b });
  writeFileSync(dropIn, table('b', b, `replica = ["${replica.peer}"]\nreplication = "async"\ndedup = true`));
  writeFileSync(config, 'log-level = "debug"');
  expect((await serve.run('reload')).stdout.split('\n')).toEqual([
    'Done: drain and remove the volume a.',
    'Done: change replica, replication of b.',
    'Needs a restart: log-level.',
    'Needs a restart: dedup of b.',
    '',
  ]);
  expect(await serve.volume()).toMatchObject({ replication: 'async', replicas: [{ state: 'in-sync' }] });
  expect([holds(a, first), await serves(`${serve.uri}/b`, second)]).toEqual([true, true]);
  await expect(connect(serve.uri)).rejects.toThrow();
});

test('a wrong file changes nothing, and no new volume gets a source that is still served', async () => {
  const [a, b] = [scratchImage(DISK_BYTES), scratchImage(DISK_BYTES)];
  const { serve, config, dropIn } = await configured(table('a', a));
  writeFileSync(config, table('c', b));
  writeFileSync(dropIn, table('b', a, 'mood = "fast"'));
  expect(await serve.run('reload')).toMatchObject({ code: 2, stderr: expect.stringMatching(/b.toml.*mood/) });
  writeFileSync(config, table('a', b));
  writeFileSync(dropIn, table('b', a));
  expect((await serve.run('reload')).stderr).toMatch(/same source/);
  expect((await serve.status()).volumes).toMatchObject([{ name: 'a', state: 'serving' }]);
});

test("reload reads a replica's token and secret again", async () => {
  const [token, secret] = ['token', 'secret'].map((name) => join(scratchFolder(), name));
  const renew = (path) => writeFileSync(path, randomBytes(16).toString('hex'), { mode: 0o600 });
  const former = `${token}.old`;
  for (const path of [token, secret]) renew(path);
  copyFileSync(token, former);
  const source = scratchImage(DISK_BYTES);
  const replica = await startReplica({
    'admin-token-file': token,
    'secret-file': secret,
    'allow-source': source,
  });
  for (const path of [token, secret]) renew(path);
  expect((await replica.run('reload', `--admin-token-file=${former}`)).stdout).toMatch(/secret-file.*token/s);
  expect((await replica.run('reload', `--admin-token-file=${former}`)).stderr).toMatch(
    /token is missing or wrong/,
  );
  const serve = await startServe({ source, replica: replica.peer, 'secret-file': secret });
  expect((await serve.volume()).replicas).toMatchObject([{ state: 'in-sync' }]);
});

test('grow follows the source under a connected client, and a takeover writes the new part', async () => {
  const source = scratchImage(DISK_BYTES);
  const replica = await startReplica({ 'allow-source': source });
  const serve = await startServe({ source, replica: replica.peer, 'heartbeat-timeout': '2s' });
  const [client, data] = [await connect(serve.uri), randomBytes(DISK_BYTES + MIB)];
  await client.write(0, data.subarray(0, MIB));
  truncateSync(source, 2 * DISK_BYTES);
  expect((await serve.run('grow')).stdout).toBe('Grown from 8 MiB to 16 MiB.\n');
  await client.write(MIB, data.subarray(MIB, DISK_BYTES));
  await (await connect(serve.uri)).write(DISK_BYTES, data.subarray(DISK_BYTES));
  await serve.kill();
  await eventually(() => holds(source, data));
});

test('snapshot gives its command one instant, and fails if that gives way', async () => {
  const [source, copy] = [scratchImage(DISK_BYTES), scratchImage(DISK_BYTES)];
  const serve = await startServe({ source });
  const data = await scribble(serve.uri);
  const snapshot = (...command) => ['snapshot', `--admin=${serve.admin}`, '--', ...command];
  const overwrite = `qemu-io -f raw -c 'write -P 1 0 4k' ${serve.uri}`;
  const copied = await belay(snapshot('sh', '-c', `${overwrite} && nbdcopy {uri} ${copy}`, '--help'));
  expect([copied.code, holds(copy, data), holds(source, data)]).toEqual([0, true, true]);
  expect((await belay(snapshot('false'))).stderr).toMatch(/command exited 1/);

  const flag = join(scratchFolder(), 'running');
  const waiting = () =>
    snapshot('sh', '-c', `touch ${flag}; echo on; while [ -e ${flag} ]; do sleep 0.1; done`);
  const disturbed = new BelayProcess(waiting());
  await eventually(() => disturbed.stdout);
  await scribble(serve.uri);
  await serve.run('drain');
  rmSync(flag);
  expect([await disturbed.exited, disturbed.stderr]).toEqual([1, expect.stringMatching(/gave way/)]);

  const killed = new BelayProcess(waiting());
  await eventually(() => killed.stdout);
  killed.signal('SIGKILL');
  rmSync(flag);
  await eventually(async () => (await belay(snapshot('true'))).code === 0);
});
