// Volumes start, wait and fail one by one.
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FolderGuard } from '../../daemon/folder-guard.js';
import { systemHost } from '../../daemon/host.js';
import { Peering } from '../../daemon/peering.js';
import { Serving } from '../../daemon/serving.js';
import { volumesOf } from '../../settings/volumes.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { freeAddress } from '../support/ports.js';
import { belay, Daemon, eventually, spawnServe, startServe, startStore } from '../support/processes.js';
import { connect, DISK_BYTES, holds, scribble, serves } from './disk.js';

function serveAll(volumes) {
  const config = join(scratchFolder(), 'belay.toml');
  const tables = Object.entries(volumes).map(
    ([name, { source, cache = name }]) =>
      `[[volume]]\nname = "${name}"\nsource = "${source}"\ncache = "${cache}"\n`,
  );
  writeFileSync(config, tables.join(''));
  const ports = { listen: '127.0.0.1:0', admin: '127.0.0.1:0' };
  return new Daemon('serve', { config, 'cache-size': '16M', 'writeback-delay': '1h', ...ports });
}

test('a volume that waits and one that fails leave the others served', async () => {
  const [good, late] = [scratchImage(DISK_BYTES), scratchImage(DISK_BYTES)];
  renameSync(late, `${late}.away`);
  const serve = await serveAll({
    down: { source: `nbd://${await freeAddress()}` },
    late: { source: late },
    wrong: { source: scratchImage(DISK_BYTES), cache: scratchImage(1) },
    good: { source: good },
  }).ready();
  const data = await scribble(`${serve.uri}/good`);
  expect((await serve.status()).volumes).toMatchObject([
    { state: 'starting', problem: expect.stringContaining('ECONNREFUSED') },
    { state: 'starting', problem: expect.stringContaining('does not exist') },
    {
      state: 'failed',
      problem: expect.stringContaining('not a folder'),
      verdict: { headline: 'Not served' },
    },
    { state: 'serving' },
  ]);
  expect(await serve.run('drain')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('down is not served'),
  });
  expect(holds(good, data)).toBe(true);

  renameSync(`${late}.away`, late);
  const lateData = await eventually(() => scribble(`${serve.uri}/late`));
  expect(await serve.stop()).toBe(0);
  expect(holds(late, lateData)).toBe(true);
});

test('a daemon whose volumes have all failed exits, and names each', async () => {
  const wrong = () => ({ source: scratchImage(DISK_BYTES), cache: scratchImage(1) });
  const serve = serveAll({ a: wrong(), b: wrong() });
  expect(await serve.exited).toBe(2);
  expect(serve.stderr).toMatch(/belay: a: .*not a folder.*\nbelay: b: /);
});

test('a lone volume waits for a source that it has served before, and shows its dirty data', async () => {
  const source = scratchImage(DISK_BYTES);
  const first = await startServe({ source });
  const data = await scribble(first.uri);
  await first.kill();
  renameSync(source, `${source}.away`);
  const second = spawnServe(first.flags);
  await eventually(() => second.stderr.includes('Waiting to start'));
  const waiting = await second.volume();
  expect(waiting).toMatchObject({ state: 'starting', unprotected: true });
  expect(waiting.dirtyBytes).toBeGreaterThanOrEqual(data.length);
  renameSync(`${source}.away`, source);
  expect(await serves((await second.ready()).uri, data)).toBe(true);
});

test('a volume is added and removed beside one that is in use', async () => {
  const log = { debug() {}, info() {}, warn() {}, error() {}, about: () => log };
  const host = systemHost(log);
  const guardOf = (path) => new FolderGuard(host, path, undefined);
  const daemon = {
    host,
    log,
    guardOf,
    admin: { observeLatency() {} },
    offer() {},
    addresses: {},
    trust: { sources: {} },
  };
  const [a, b] = ['a', 'b'].map((name) => {
    const values = { name, source: scratchImage(DISK_BYTES), cache: scratchFolder(), 'cache-size': '16M' };
    return volumesOf({
      layers: [{ origin: 'flag', values, folder: '/', spell: String }],
      volumeTables: [],
    })[0];
  });
  const serving = new Serving(daemon, new Peering(daemon), [a]);
  await serving.open('127.0.0.1:0');
  await serving.ready();
  const client = await connect(`nbd://${daemon.addresses.nbd}/a`);
  serving.add(b);
  const data = await eventually(() => scribble(`nbd://${daemon.addresses.nbd}/b`));
  await serving.remove('b');
  expect(holds(b.source, data)).toBe(true);
  expect(daemon.volumes()).toMatchObject([{ name: 'a', state: 'serving' }]);
  await client.write(0, data);
  await client.close();
  await serving.stop();
});

test('a store waits for a disk that it has exported before', async () => {
  const disk = scratchImage(DISK_BYTES);
  const first = await startStore(disk);
  await first.stop();
  renameSync(disk, `${disk}.away`);
  const second = new Daemon('store', first.flags, first.options);
  await eventually(() => second.stderr.includes('Waiting to start'));
  expect((await second.status()).verdict).toMatchObject({
    headline: 'Starting',
    detail: expect.stringContaining(disk),
  });
  renameSync(`${disk}.away`, disk);
  await scribble((await second.ready()).uri);
});

test.each([
  // An address that is kept for documentation, and so is on no interface. Nothing is sent to it.
  ['--listen=192.0.2.77:0', /does not have that address/],
  ['--admin=unix:/no/such/folder/admin', /its folder does not exist/],
])('a port that is not up yet (%s) exits with a code that the units restart', async (flag, message) => {
  const other = flag.startsWith('--admin') ? '--listen' : '--admin';
  const ran = await belay([
    'replica',
    `--dir=${scratchFolder()}`,
    '--insecure',
    flag,
    `${other}=127.0.0.1:0`,
  ]);
  expect(ran).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
});
