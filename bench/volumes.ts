import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { stringify } from 'smol-toml';
import { AdminClient } from '../admin/client.js';
import { GIB, KIB, MIB } from '../src/util/units.js';
import type { Bench, Group } from './group.js';
import { runLoad, warm, writes } from './load.js';
import { secondsOf, waitFor } from './processes.js';
import type { Server } from './rig.js';

const SIZE_BYTES = 64 * MIB;
/** Until idle files have given up their descriptors, and V8 has collected what the starts left. */
const SETTLING_MS = 15_000;

/** Keeps the server busy while `work` runs, and reports the slowest request. Returns the seconds taken. */
async function underLoad(
  bench: Bench,
  server: Server,
  what: string,
  work: () => Promise<unknown>,
): Promise<number> {
  let [isDone, slowestUs] = [false, 0];
  const load = async (): Promise<void> => {
    while (!isDone) {
      const { maxUs = 0 } = await runLoad(server, writes(4 * KIB, 1), { spanBytes: SIZE_BYTES, seconds: 1 });
      slowestUs = Math.max(slowestUs, maxUs);
    }
  };
  const [seconds] = await Promise.all([secondsOf(work).finally(() => (isDone = true)), load()]);
  bench.figure({ name: `The busy volume's slowest request, ${what}`, value: slowestUs / 1000, unit: 'ms' });
  return seconds;
}

export const volumes: Group = {
  name: 'volumes',
  about: '`belay reload` adds and removes 200 volumes beside a busy one, each with a sync replica',
  async run(bench) {
    const { rig } = bench;
    const count = bench.pace.quick ? 10 : 200;
    const [source, replica] = [
      await rig.nbdkit('the source', 'null', `${SIZE_BYTES}`),
      await rig.replica(64 * GIB),
    ];
    const tableOf = (name: string, cacheBytes: number): object => ({
      name,
      source: `${source.uri}/${name}`,
      cache: rig.path(name),
      'cache-size': `${cacheBytes}`,
      replica: [replica.address],
    });
    const folder = rig.path('configuration');
    const [config, added] = [join(folder, 'belay.toml'), join(folder, 'volumes.d/added.toml')];
    mkdirSync(join(folder, 'volumes.d'), { recursive: true });
    writeFileSync(config, stringify({ volume: [tableOf('busy', GIB)] }));
    const { daemon, address, admin } = await rig.belay(['serve', '--config', config]);
    const busy = { name: 'belay', uri: `nbd://${address}`, daemons: [daemon] };
    const client = new AdminClient(admin);
    const reloadUntil = async (wanted: number): Promise<void> => {
      await client.run('reload', {});
      await waitFor(`${wanted} volumes`, async () => {
        const states = (await client.status()).volumes.map(({ state }) => state);
        return (
          (states.length === wanted && states.every((state) => state === 'serving')) || delay(1000, false)
        );
      });
    };

    await warm(busy, SIZE_BYTES);
    await underLoad(bench, busy, 'with no change', () => delay(SETTLING_MS));
    const [memoryBytes, descriptors] = [daemon.memoryBytes(), daemon.descriptors()];
    const tables = Array.from({ length: count }, (_, index) => tableOf(`idle-${index}`, SIZE_BYTES));
    writeFileSync(added, stringify({ volume: tables }));
    const adding = await underLoad(bench, busy, `while ${count} are added`, () => reloadUntil(count + 1));
    await delay(SETTLING_MS);
    const addedMiB = (daemon.memoryBytes() - memoryBytes) / MIB;
    bench.figure({ name: 'Memory for each idle volume', value: addedMiB / count, unit: 'MiB' });
    const addedDescriptors = daemon.descriptors() - descriptors;
    bench.figure({ name: 'Descriptors for each idle volume', value: addedDescriptors / count, unit: '' });
    rmSync(added);
    const removing = await underLoad(bench, busy, 'while they are removed', () => reloadUntil(1));
    bench.figure({ name: `Adding ${count} volumes`, value: adding, unit: 's' });
    bench.figure({ name: 'Removing them', value: removing, unit: 's' });
  },
};
