// What the commands that are no daemon make of a configuration file.
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import configCheck from '../../cli/commands/config-check.js';
import drain from '../../cli/commands/drain.js';
import set from '../../cli/commands/set.js';
import status from '../../cli/commands/status.js';
import { flagLayer } from '../../cli/support/flags.js';
import { chooseFolder } from '../../cli/support/folder-access.js';
import { mountOf } from '../../daemon/mounts.js';
import { layersOfSection, readConfigFile } from '../../settings/file.js';
import { resolveSettings } from '../../settings/layers.js';
import { SERVE_SETTINGS } from '../../settings/schema.js';
import { checkServe } from '../../settings/volumes.js';
import { withCredentialsOf } from '../../sources/allow.js';
import { holding, replica, servedVolume, serving, startAdmin } from '../admin/fixtures.js';
import { scratchFolder } from '../support/nbdkit.js';

let folder;
beforeEach(() => void (folder = scratchFolder()));

function saved(toml) {
  writeFileSync(join(folder, 'belay.toml'), toml);
  return join(folder, 'belay.toml');
}

async function run(command, ...words) {
  const [out, err] = ['log', 'error'].map((name) => vi.spyOn(console, name).mockImplementation(() => {}));
  onTestFinished(() => vi.restoreAllMocks());
  const layers = [flagLayer('', command, words)];
  const code = await command.run(resolveSettings(command.settings, layers), { layers });
  return { code, stdout: out.mock.calls.join('\n'), stderr: err.mock.calls.join('\n') };
}

const serve = (more = '', source = 'nbd://san/db', cache = 'cache') =>
  `[serve]\nname = "db"\nsource = "${source}"\ncache = "${cache}"\n${more}\n`;
const STORE = '[store]\ndisk = "nbd://nas"\ndir = "store"\n';

test.each([
  [serve('acks = 2\nreplica = "a:1"'), /acks = 2, but its replicas number 1/],
  [`etcd = "http://localhost:1"\n${serve('acks = 2\ncopies = 1')}`, /acks = 2, but copies is 1/],
  [serve('admin = "localhost:10809"'), /listen and admin both listen/],
  [`insecure = true\n${serve('listen = "0.0.0.0:10810"\nshare = true')}`, /listen and peer-listen both/],
  [`${STORE}admin = "127.0.0.1:10810"`, /\[store] peer-listen and \[store] admin both listen/],
  [`${STORE}[replica]\ndir = "d"`, /\[replica] listen and \[store] peer-listen both listen/],
  [serve('capacity = "1G"\nreplica-dir = "./cache/"'), /cache of db and replica-dir are both/],
  [`${serve()}[replica]\ndir = "cache"`, /\[serve] cache of db and \[replica] dir are both/],
  [serve('', 'absent.img'), /absent\.img does not exist.*truncate/],
  ['[store]\ndisk = "absent.img"\ndir = "d"', /absent\.img does not exist/],
  [serve('', '/dev/vg0/absent'), /^(?!.*truncate).*device is attached/],
  [serve('', '192.0.2.1:10809'), /^(?!.*truncate).*Did you mean nbd:\/\/192\.0\.2\.1:10809\?/],
  [serve('', '[2001:db8::1]:10809/db'), /Did you mean nbd:\/\/\[2001:db8::1]:10809\/db\?/],
  [serve('', undefined, '$HOME/cache'), /a folder named \$HOME/],
  [serve('', undefined, 'belay.toml'), /is not a folder/],
])('config check refuses %j', async (toml, message) => {
  await expect(run(configCheck, saved(toml))).rejects.toMatchObject({
    code: 'BAD_SETTING',
    message: expect.stringMatching(message),
  });
});

test('config check sees through a link to the cache', async () => {
  mkdirSync(join(folder, 'cache'));
  symlinkSync('cache', join(folder, 'link'));
  await expect(run(configCheck, saved(`${serve()}[replica]\ndir = "link"`))).rejects.toThrow('are both');
});

test('a file whose tables may be for several hosts is valid, with a warning', async () => {
  const { stdout, stderr } = await run(configCheck, 'vagrant/belay.toml');
  expect(stdout).toContain('The file is valid, for 3 daemons');
  expect(stderr).toMatch(/If this host runs every table: .* both listen/);
});

test.runIf(existsSync('/dev/shm') && mountOf('/dev/shm').type === 'tmpfs')(
  'config check warns of a cache in memory',
  async () => {
    const { stderr } = await run(configCheck, saved(serve('', undefined, '/dev/shm/cache')));
    expect(stderr).toContain('a reboot loses what it holds');
  },
);

test('too many acks do not keep a daemon from starting, for its stored circle may have more replicas', () => {
  const file = layersOfSection(readConfigFile(saved(serve('acks = 2\nreplica = "a:1"'))), 'serve');
  expect(checkServe(resolveSettings(SERVE_SETTINGS, file.layers), file)).toMatchObject({
    volumes: [{ acks: 2 }],
    flaws: [expect.stringContaining('always be degraded')],
  });
});

test('status and drain find the daemon through its file, and only drain reads the token', async () => {
  const token = 'a-token-of-enough-letters';
  const served = await startAdmin(undefined, {
    token,
    actions: { drain: async () => ({ drainedBytes: 0 }) },
  });
  const held = await startAdmin(holding());
  const config = saved(
    `admin-token-file = "token"\n${serve(`admin = "${served.address}"`)}[replica]\ndir = "d"\nadmin = "${held.address}"`,
  );
  const shown = async (...words) =>
    (await run(status, '--config', config, ...words)).stdout.split('\n').at(-3);
  expect((await run(status, '--config', config)).stdout).toContain('belay serve on db1');
  expect(await shown('--daemon', 'replica')).toContain('belay replica on peer1');
  expect(await shown('--admin', held.address)).toContain('belay replica on peer1');
  writeFileSync(join(folder, 'token'), token);
  expect((await run(drain, '--config', config)).stdout).toContain('Nothing was dirty');
});

test('set says so if a replica that it has added does not answer', async () => {
  const replicas = [replica(), replica({ address: 'typo:1', state: 'offline' })];
  const { address } = await startAdmin(serving(servedVolume({ replicas })), {
    actions: { set: async () => ({}) },
  });
  const add = (peer) => run(set, '--config', saved(serve(`admin = "${address}"`)), '--add-replica', peer);
  expect((await add('peer1:10810')).stderr).toBe('');
  expect((await add('typo:1')).stderr).toMatch(/typo:1 is offline.*--remove typo:1/);
});

test("recover finds the folder in the file, and its source's password", () => {
  for (const name of ['cache', 'd']) mkdirSync(join(folder, name));
  const [stored, full] = ['', 'user%hunter2@'].map((user) => `iscsi://${user}san/iqn.2026-12.test:a/1`);
  const config = saved(`${serve('', full)}[replica]\ndir = "d"\nallow-source = "iscsi://user%hunter2@san"`);
  expect(() => chooseFolder({ config })).toThrow(/several folders.*cache, .*d\.$/);
  for (const [flags, name] of [
    [{ name: 'db' }, 'cache'],
    [{ daemon: 'replica' }, 'd'],
    [{ dir: join(folder, 'd') }, 'd'],
  ]) {
    const { dir, sources } = chooseFolder({ config, ...flags });
    expect([dir, withCredentialsOf(stored, sources)]).toEqual([join(folder, name), full]);
    expect(withCredentialsOf('iscsi://other/iqn.2026-12.test:a/1', sources)).toBeUndefined();
  }
});
