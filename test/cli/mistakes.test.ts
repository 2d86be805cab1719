// Each mistake gets a short message with the cause and the way out, and nothing is lost.
import { randomBytes } from 'node:crypto';
import { readdirSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { freeAddress } from '../support/ports.js';
import { belay, eventually, spawnServe, startReplica, startServe } from '../support/processes.js';
import { DISK_BYTES, holds, scribble, serves } from './disk.js';

function expectRefusal({ code, stdout, stderr }, expectedCode, message) {
  const said = stderr.split('\n').filter((line) => line !== '' && !line.startsWith('{'));
  expect(said.join('\n')).toMatch(message);
  expect(said.filter((line) => !line.startsWith('belay: '))).toEqual([]);
  expect({ code, stdout }).toEqual({ code: expectedCode, stdout: '' });
}

async function refusedServe(flags) {
  const serve = spawnServe(flags);
  await expect(serve.ready()).rejects.toThrow('exited');
  return { ...serve, code: await serve.exited };
}

test.each([
  ['stauts', /Did you mean `belay status`\?/],
  ['config', /Run `belay config check`/],
  ['serve --soruce x', /Did you mean --source\?/],
  ['serve iscsi://user%hunter2@san/t/1', /does not expect "iscsi:\/\/user%\*\*\*@san/],
  ['replica', /--dir is missing/],
  ['store /dev/null', /--dir is missing/],
  ['store no-such.img', /does not exist.*create it with `truncate/],
  ['serve --source x --cache y --copies 2', /--copies is for a fleet/],
  ['serve --source x --cache y --etcd http://localhost:1 --replica localhost:2', /Leave --replica/],
  ['status --etcd http://user:hunter2@localhost:1', /no place for a password/],
  ['status --etcd localhost:2379', /such as https:\/\/etcd1:2379/],
  ['empty peer1', /Name the fleet with --etcd/],
  ['set', /Say what to change/],
  ['detach sda', /"sda" is neither \/dev\/nbdN/],
  ['config check no-such.toml', /no-such\.toml does not exist/],
])('belay %s', async (words, message) => {
  const code = words.startsWith('status') ? 3 : 2;
  expectRefusal(await belay(words.split(' '), { cwd: scratchFolder() }), code, message);
});

test('a source that is malformed, absent or unreachable', async () => {
  const address = await freeAddress();
  expectRefusal(await refusedServe({ source: 'nbd://' }), 2, /needs a host.*Write nbd/);
  expectRefusal(await refusedServe({ source: join(scratchFolder(), 'absent.img') }), 1, /absent\.img/);
  expectRefusal(await refusedServe({ source: `nbd://${address}` }), 1, new RegExp(address));
  const iscsi = await refusedServe({ source: `iscsi://user%hunter2@${address}/iqn.2026-12.test:a/1` });
  expectRefusal(iscsi, 1, new RegExp(address));
  expect(iscsi.stderr).not.toContain('hunter2');
});

test('a taken port, a locked folder, another source and a shrunk one leave dirty data alone', async () => {
  const image = scratchImage(DISK_BYTES);
  const serve = await startServe({ source: image });
  const data = await scribble(serve.uri);
  const other = scratchImage(DISK_BYTES);
  expectRefusal(
    await refusedServe({ source: other, listen: serve.nbd }),
    1,
    /is in use\. Stop what has it, or choose another/,
  );
  expectRefusal(await refusedServe({ source: other, admin: serve.admin }), 1, /is in use/);
  expectRefusal(await refusedServe({ source: image, cache: serve.flags.cache }), 1, /another belay process/i);
  await serve.kill();
  expectRefusal(
    await refusedServe({ ...serve.flags, source: other }),
    1,
    /1 MiB of dirty data.*belay drain/s,
  );
  truncateSync(image, DISK_BYTES / 2);
  expectRefusal(await refusedServe(serve.flags), 1, /(?=.*8 MiB|.*8388608)(?=.*4 MiB|.*4194304)/s);
  truncateSync(image, DISK_BYTES);
  expect(await serves((await serve.restart()).uri, data)).toBe(true);
  expect(holds(other, data)).toBe(false);
});

test('a cache that is too large, a file, or the folder of a replica', async () => {
  const source = scratchImage(DISK_BYTES);
  const replica = await startReplica();
  await replica.stop();
  expectRefusal(await refusedServe({ source, 'cache-size': '1P' }), 1, /cache-size/);
  expectRefusal(await refusedServe({ source, cache: scratchImage(1) }), 2, /disk\.img/);
  expectRefusal(await refusedServe({ source, cache: replica.flags.dir }), 1, /replica/);
});

test('a cache folder that is damaged throughout is refused, not taken for empty', async () => {
  const serve = await startServe({ source: scratchImage(DISK_BYTES) });
  await scribble(serve.uri);
  await serve.kill();
  for (const name of readdirSync(serve.flags.cache, { recursive: true })) {
    const path = join(serve.flags.cache, name);
    if (statSync(path).isFile()) writeFileSync(path, randomBytes(statSync(path).size));
  }
  expectRefusal(await refusedServe(serve.flags), 1, /damaged.*belay inspect/);
});

test('a second replicator is told who owns the volume', async () => {
  const source = scratchImage(DISK_BYTES);
  const replica = await startReplica({ 'allow-source': source });
  const flags = { source, replica: replica.peer, 'heartbeat-timeout': '2s' };
  const { host } = await (await startServe(flags)).status();
  expectRefusal(await refusedServe(flags), 1, new RegExp(host));
});

test('a replica that may not write to the source says so, through the replicator', async () => {
  const replica = await startReplica();
  const serve = spawnServe({ source: scratchImage(DISK_BYTES), replica: replica.peer });
  await eventually(() => serve.stderr.includes('--allow-source'));
});

test('an admin address with no daemon, or with the wrong kind', async () => {
  const [serve, replica] = await Promise.all([
    startServe({ source: scratchImage(DISK_BYTES) }),
    startReplica(),
  ]);
  const nobody = await freeAddress();
  expectRefusal(
    await belay(['status'], { env: { BELAY_ADMIN: nobody } }),
    3,
    new RegExp(`${nobody}.*Start the daemon`),
  );
  expectRefusal(await belay(['drain', '--admin', serve.nbd]), 1, /is not an admin port/);
  expectRefusal(await replica.run('drain'), 1, /address of `belay serve`/);
  expectRefusal(await serve.run('set', '--force'), 2, /--force goes with --remove/);
});
