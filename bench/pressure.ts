// Where a cache cannot help, and must not hurt.
import { formatBytes, GIB, MIB } from '../src/util/units.js';
import { fio, fioJobs, LOADS, warm } from './fio.js';
import type { Group, Side } from './group.js';
import { evict, type BelayServer, type Rig, type Server } from './rig.js';

const LARGE_DISK_BYTES = 16 * GIB;
const MIN_HIT_SHARE = 0.99;

/** belay with a small cache on a large disk, and the same kind of disk bare. */
async function overwhelmed(rig: Rig, cacheBytes: number, state: string): Promise<[BelayServer, Server]> {
  const source = (): Promise<Server> => rig.slowSource(rig.image(LARGE_DISK_BYTES));
  const belay = await rig.serve((await source()).uri, { cacheBytes });
  const bare = await source();
  // Or the kernel would write its pages out during belay's turn.
  const settle = async (): Promise<void> =>
    void (await fioJobs(bare.uri, '--rw=write --size=4k --end_fsync=1'));
  return [
    { ...belay, name: `belay, ${state}` },
    { ...bare, settle },
  ];
}

export const full: Group = {
  name: 'full',
  about: 'writing ten times the cache, beside the bare source',
  async run(bench) {
    // Each as large as lets a run end within a minute.
    const cacheMibs = { '4 KiB random write, depth 32': 64, '1 MiB sequential write, depth 4': 256 };
    for (const [load, mibs] of Object.entries(cacheMibs)) {
      const cacheBytes = (bench.pace.quick ? 16 : mibs) * MIB;
      const [belay, bare] = await overwhelmed(
        bench.rig,
        cacheBytes,
        `${formatBytes(cacheBytes)} cache, full`,
      );
      const extent = `--size=${LARGE_DISK_BYTES} --io_size=${(bench.pace.quick ? 2 : 10) * cacheBytes}`;
      const [{ ours }] = await bench.compareLoads(belay, bare, extent, { [load]: 0.9 });
      await bench.rig.clear();
      bench.figure({
        name: `Slowest request, cache full: ${load}`,
        value: ours.maxUs! / 1000,
        unit: 'ms',
        atMost: 1000,
      });
    }
  },
};

export const misses: Group = {
  name: 'misses',
  about: 'reads that miss, beside the bare source',
  async run(bench) {
    const [belay, bare] = await overwhelmed(bench.rig, 64 * MIB, 'misses');
    await bench.compareLoads(belay, bare, `--size=${LARGE_DISK_BYTES} ${bench.timed}`, {
      '4 KiB random read, depth 32': 0.9,
    });
    const load = '128 KiB sequential read, depth 1';
    // Each round starts far from the last, so that nothing of it is cached.
    const sideOf = (server: Server): Side => ({
      name: server.name,
      measure: (round) => fio(server, `${LOADS[load]} --offset=${round % 8}G --size=8G ${bench.timed}`),
    });
    await bench.compare({ load, unit: 'IOPS', atLeast: 1 }, sideOf(belay), sideOf(bare));
  },
};

export const cold: Group = {
  name: 'cold',
  about: "hits that are not in the page cache, beside nbdkit's file plugin",
  async run(bench) {
    const { rig } = bench;
    const sizeBytes = bench.pace.quick ? 128 * MIB : 2 * GIB;
    const image = rig.image(sizeBytes);
    const source = await rig.slowSource(rig.image(sizeBytes));
    const flags = `--sequential-cutoff 0 --log-size ${sizeBytes / 2}`;
    const belay = await rig.serve(source.uri, { cacheBytes: 2 * sizeBytes, flags });
    const nbdkit = await rig.nbdkit("nbdkit's file plugin, cold", 'file', image);
    for (const server of [belay, nbdkit]) await warm(server, sizeBytes);
    const load = '4 KiB random read, depth 32';
    // A small share of the blocks, each once, so that the page cache stays cold throughout.
    const readBytes = sizeBytes / 16;
    const sideOf = (name: string, server: Server, path: string): Side => ({
      name,
      measure: () =>
        evict(path).then(() => fio(server, `${LOADS[load]} --size=${sizeBytes} --io_size=${readBytes}`)),
    });
    const before = (await belay.status()).readCache.missBytes;
    const ours = sideOf('belay, cold hits', belay, belay.cachePath);
    await bench.compare({ load, unit: 'IOPS', atLeast: 1 }, ours, sideOf(nbdkit.name, nbdkit, image));
    const missBytes = (await belay.status()).readCache.missBytes - before;
    if (missBytes > (1 - MIN_HIT_SHARE) * readBytes * bench.pace.rounds) {
      throw new Error(`${missBytes} bytes were read from the source, so the row does not measure hits.`);
    }
  },
};
