// A working set that fits in the cache, with the source 2 ms away.
import { GIB, KIB, MIB } from '../src/util/units.js';
import type { Bench, Group, Side } from './group.js';
import { FLUSHED_WRITES, type Load, reads, rehearse, runSettled, sequential, warm, writes } from './load.js';
import { HOST } from './processes.js';
import type { Rig, ServeOptions, Server } from './rig.js';

const DISK_BYTES = 256 * MIB;
const REPLICATED_LOADS = [writes(4 * KIB, 32), writes(4 * KIB, 1), FLUSHED_WRITES, writes(MIB, 4)];

async function belay(rig: Rig, replication?: ServeOptions['replication']): Promise<Server> {
  const { uri } = await rig.slowSource(rig.image(DISK_BYTES));
  return rig.serve(uri, { cacheBytes: 2 * GIB, replication, flags: '--sequential-cutoff 0' });
}

/** Write-back, but neither persistent nor replicated. */
async function nbdkitCache(rig: Rig): Promise<Server> {
  const { uri } = await rig.slowSource(rig.image(DISK_BYTES));
  const settings = ['cache=writeback', 'cache-on-read=true', 'cache-min-block-size=4096'];
  return rig.nbdkit("nbdkit's cache filter", '--filter=cache', 'nbd', `uri=${uri}`, ...settings);
}

/** A local file mirrored synchronously to a peer, with no source behind it. */
async function qemuMirror(rig: Rig): Promise<Server> {
  const peer = await rig.nbdkit('peer', 'file', rig.image(DISK_BYTES));
  const image = [
    'driver=quorum,vote-threshold=1,read-pattern=fifo',
    `children.0.driver=file,children.0.filename=${rig.image(DISK_BYTES)}`,
    `children.1.driver=nbd,children.1.server.type=inet,children.1.server.host=${HOST}`,
    `children.1.server.port=${new URL(peer.uri).port}`,
  ].join();
  const argvFor = (port: string): string[] => [
    ...`qemu-nbd -t -e 4 -b ${HOST} -p ${port} --image-opts`.split(' '),
    image,
  ];
  const qemu = await rig.server("qemu's quorum mirror", argvFor);
  return { ...qemu, daemons: [...qemu.daemons, ...peer.daemons] };
}

async function race(bench: Bench, ours: Server, theirs: Server, loads: readonly Load[]): Promise<void> {
  const sizeBytes = bench.pace.quick ? DISK_BYTES / 4 : DISK_BYTES;
  const small = loads.filter(({ requestBytes }) => requestBytes < MIB);
  for (const server of [ours, theirs]) {
    await warm(server, sizeBytes);
    await rehearse(server, small, bench.pace.seconds);
  }
  await bench.compareLoads(ours, theirs, { spanBytes: sizeBytes, seconds: bench.pace.seconds }, loads);
}

export const alone: Group = {
  name: 'alone',
  about: "no replica, beside nbdkit's cache filter",
  run: async (bench) =>
    race(bench, await belay(bench.rig), await nbdkitCache(bench.rig), [
      writes(4 * KIB, 32),
      reads(4 * KIB, 32),
      writes(4 * KIB, 1),
      reads(4 * KIB, 1),
      writes(MIB, 4),
      reads(MIB, 4),
    ]),
};

export const mirror: Group = {
  name: 'mirror',
  about: "one sync replica, beside qemu's quorum mirror",
  run: async (bench) =>
    race(bench, await belay(bench.rig, 'sync'), await qemuMirror(bench.rig), REPLICATED_LOADS),
};

export const source: Group = {
  name: 'source',
  about: 'one sync replica, beside the bare source',
  run: async (bench) =>
    race(
      bench,
      await belay(bench.rig, 'sync'),
      await bench.rig.slowSource(bench.rig.image(DISK_BYTES)),
      REPLICATED_LOADS,
    ),
};

export const paper: Group = {
  name: 'paper',
  about: "Rodriguez, Cabrera and Zhao's test: a 128 MiB file, a 5 GiB source, a 1 GiB cache",
  async run(bench) {
    const { rig } = bench;
    const [sourceBytes, fileBytes] = [5 * GIB, 128 * MIB];
    // They timed write misses with IOzone. Here each run writes new blocks, as a file system's write-out would.
    const sideOf = async (replication?: ServeOptions['replication']): Promise<Side> => {
      const server = await rig.serve((await rig.slowSource(rig.image(sourceBytes))).uri, {
        cacheBytes: GIB,
        replication,
      });
      let runs = 0;
      const measure: Side['measure'] = () =>
        runSettled(server, sequential(writes(128 * KIB, 8)), {
          spanBytes: fileBytes,
          startBytes: (runs++ * fileBytes) % sourceBytes,
        });
      await measure(0);
      return { name: server.name, measure };
    };
    const unreplicated = await sideOf();
    const row = { load: 'a new 128 MiB file, in 128 KiB writes', unit: 'IOPS' };
    await bench.compare(row, await sideOf('sync'), unreplicated);
    await bench.compare(row, await sideOf('async'), unreplicated);
  },
};
