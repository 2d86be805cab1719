// Where a cache cannot help, and should not hurt.
import { formatBytes, GIB, KIB, MIB } from '../src/util/units.js';
import type { Group, Side } from './group.js';
import { nameOf, reads, runLoad, sequential, writes } from './load.js';
import type { BelayServer, Rig, Server } from './rig.js';

const LARGE_DISK_BYTES = 16 * GIB;
/** A run writes the cache's size so many times. */
const OVERFLOW = 4;

/** belay with a small cache on a large disk, and the same kind of disk bare. */
async function overwhelmed(rig: Rig, cacheBytes: number, state: string): Promise<[BelayServer, Server]> {
  const source = (): Promise<Server> => rig.slowSource(rig.image(LARGE_DISK_BYTES));
  const belay = await rig.serve((await source()).uri, { cacheBytes });
  return [{ ...belay, name: `belay, ${state}` }, await source()];
}

export const full: Group = {
  name: 'full',
  about: `writing ${OVERFLOW} times the cache, beside the bare source`,
  async run(bench) {
    for (const [load, mibs] of [
      [writes(4 * KIB, 32), 16],
      [sequential(writes(MIB, 4)), 256],
    ] as const) {
      const cacheBytes = (bench.pace.quick ? 16 : mibs) * MIB;
      const [belay, bare] = await overwhelmed(bench.rig, cacheBytes, 'cache full');
      const extent = {
        spanBytes: OVERFLOW * Math.max(cacheBytes, 256 * MIB),
        totalBytes: OVERFLOW * cacheBytes,
      };
      // belay has to flush the source to reuse its log, so the client flushes both sides about as often.
      const flushed = { ...load, flushEveryBytes: cacheBytes / 4 };
      const [{ ours }] = await bench.compareLoads(belay, bare, extent, [flushed]);
      await bench.rig.clear();
      const name = `Slowest request, ${formatBytes(cacheBytes)} cache full: ${nameOf(load)}`;
      bench.figure({ name, value: ours.maxUs! / 1000, unit: 'ms' });
    }
  },
};

export const misses: Group = {
  name: 'misses',
  about: 'reads that miss, beside the bare source',
  async run(bench) {
    const { seconds } = bench.pace;
    const [belay, bare] = await overwhelmed(bench.rig, 64 * MIB, 'misses');
    const scattered = [reads(4 * KIB, 32), reads(4 * KIB, 1)];
    await bench.compareLoads(belay, bare, { spanBytes: LARGE_DISK_BYTES, seconds }, scattered);
    const load = sequential(reads(128 * KIB, 1));
    // Each round starts far from the last, so that nothing of it is cached.
    const sideOf = (server: Server): Side => ({
      name: server.name,
      measure: (round) =>
        runLoad(server, load, { startBytes: (round % 8) * GIB, spanBytes: 8 * GIB, seconds }),
    });
    await bench.compare({ load: nameOf(load), unit: 'IOPS' }, sideOf(belay), sideOf(bare));
  },
};
