import { chmodSync, existsSync, mkdirSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { GIB } from '../src/util/units.js';
import type { Bench, Group, Side } from './group.js';
import { run } from './processes.js';
import type { Rig, Server } from './rig.js';

/** Debian keeps the server's programs off the PATH. */
const VERSIONS = '/usr/lib/postgresql';
const SCALE = 5;

function asPostgres(program: string, ...words: string[]): Promise<string> {
  const newest = existsSync(VERSIONS) ? Math.max(...readdirSync(VERSIONS).map(Number)) : undefined;
  const path = newest ? join(VERSIONS, String(newest), 'bin', program) : program;
  return run('env', '--chdir=/', 'runuser', '-u', 'postgres', '--', path, ...words);
}

/** ext4 on the export. nbdfuse and a loop device need no nbd module. */
async function mount(rig: Rig, { uri }: Server): Promise<string> {
  const [fuse, folder] = [rig.path('fuse'), rig.path('mount')];
  for (const path of [fuse, folder]) mkdirSync(path);
  await rig.start(['nbdfuse', fuse, uri], () => existsSync(join(fuse, 'nbd')));
  rig.onClear(() => run('umount', '--lazy', fuse));
  const loop = (await run('losetup', '--find', '--show', '--direct-io=on', join(fuse, 'nbd'))).trim();
  rig.onClear(() => run('losetup', '--detach', loop));
  await run('mkfs.ext4', '-q', '-E', 'lazy_itable_init=0,lazy_journal_init=0', loop);
  await run('mount', loop, folder);
  rig.onClear(() => run('umount', folder));
  return folder;
}

/** Starts PostgreSQL on the export, and returns a side for any number of clients. */
async function database({ rig, pace }: Bench, server: Server): Promise<(clients: number) => Side> {
  const folder = await mount(rig, server);
  const data = join(folder, 'data');
  chmodSync(dirname(folder), 0o755);
  await run('chown', 'postgres', folder);
  await asPostgres('initdb', '--no-sync', '-D', data);
  await asPostgres('pg_ctl', '-D', data, '-l', join(folder, 'log'), '-o', `-k ${folder} -h ''`, 'start');
  rig.onClear(() => asPostgres('pg_ctl', '-D', data, '-m', 'immediate', 'stop'));
  await asPostgres('pgbench', '-h', folder, '-i', '-s', String(SCALE), 'postgres');
  // Or the kernel would write the new files out during somebody's turn.
  await run('sync', '--file-system', folder);
  return (clients) => ({
    name: server.name,
    async measure() {
      const flags = `--no-vacuum --builtin=simple-update --client=${clients} --time=${Math.ceil(2 * pace.seconds)}`;
      const said = await asPostgres('pgbench', '-h', folder, ...flags.split(' '), 'postgres');
      const rate = Number(/tps = ([\d.]+)/.exec(said)?.[1]);
      if (!rate) throw new Error(`pgbench gave no rate: ${said}`);
      return { rate };
    },
  });
}

export const postgres: Group = {
  name: 'postgres',
  about: 'pgbench with one sync replica, beside the bare source and an unreplicated local disk',
  needs: ['root', 'pgbench', 'nbdfuse'],
  async run(bench) {
    const { rig } = bench;
    const source = (): Promise<Server> => rig.slowSource(rig.image(GIB));
    const belay = await rig.serve((await source()).uri, { cacheBytes: 2 * GIB, replication: 'sync' });
    const ours = await database(bench, belay);
    const bare = await database(bench, await source());
    const local = await database(bench, await rig.nbdkit('a local disk', 'file', rig.image(GIB)));
    for (const clients of [1, 8]) {
      const row = { load: `pgbench, ${clients} client${clients > 1 ? 's' : ''}`, unit: 'TPS' };
      await bench.compare(row, ours(clients), bare(clients), local(clients));
    }
  },
};
