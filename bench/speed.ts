// A working set that fits in the cache, with the source 2 ms away.
import { GIB, MIB } from '../src/util/units.js';
import { fio, warm, type Load } from './fio.js';
import type { Bench, Group, Side } from './group.js';
import { HOST } from './processes.js';
import type { Rig, ServeOptions, Server } from './rig.js';

const DISK_BYTES = 256 * MIB;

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

async function race(
  bench: Bench,
  ours: Server,
  theirs: Server,
  floors: Partial<Record<Load, number>>,
): Promise<void> {
  const sizeBytes = bench.pace.quick ? DISK_BYTES / 4 : DISK_BYTES;
  for (const server of [ours, theirs]) await warm(server, sizeBytes);
  await bench.compareLoads(ours, theirs, `--size=${sizeBytes} ${bench.timed}`, floors);
}

export const alone: Group = {
  name: 'alone',
  about: "no replica, beside nbdkit's cache filter",
  run: async (bench) =>
    race(bench, await belay(bench.rig), await nbdkitCache(bench.rig), {
      '4 KiB random write, depth 32': 1.3,
      '4 KiB random read, depth 32': 1.2,
      '4 KiB random write, depth 1': 1.1,
      '4 KiB random read, depth 1': 1.1,
      '1 MiB sequential write, depth 4': 0.9,
    }),
};

export const mirror: Group = {
  name: 'mirror',
  about: "one sync replica, beside qemu's quorum mirror",
  run: async (bench) =>
    race(bench, await belay(bench.rig, 'sync'), await qemuMirror(bench.rig), {
      '4 KiB random write, depth 32': 2.5,
      '4 KiB random write, depth 1': 1,
      '4 KiB write with a flush each': 1.2,
      '1 MiB sequential write, depth 4': 0.9,
    }),
};

export const source: Group = {
  name: 'source',
  about: 'one sync replica, beside the bare source',
  run: async (bench) =>
    race(bench, await belay(bench.rig, 'sync'), await bench.rig.slowSource(bench.rig.image(DISK_BYTES)), {
      '4 KiB random write, depth 32': 6,
      '4 KiB random write, depth 1': 8,
      '4 KiB write with a flush each': 3,
    }),
};

export const cost: Group = {
  name: 'cost',
  about: 'what a replica leaves of the unreplicated speed',
  async run(bench) {
    const unreplicated = await belay(bench.rig);
    await race(bench, await belay(bench.rig, 'sync'), unreplicated, {
      '4 KiB random write, depth 32': 0.6,
      '1 MiB sequential write, depth 4': 0.5,
    });
    await race(bench, await belay(bench.rig, 'async'), unreplicated, {
      '4 KiB random write, depth 32': 0.7,
      '4 KiB random write, depth 1': 0.7,
      '1 MiB sequential write, depth 4': 0.6,
    });
  },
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
        fio(
          server,
          `--rw=write --bs=128k --iodepth=8 --size=${fileBytes} --offset=${(runs++ * fileBytes) % sourceBytes}`,
        );
      await measure(0);
      return { name: server.name, measure };
    };
    const unreplicated = await sideOf();
    const row = { load: 'a new 128 MiB file, in 128 KiB writes', unit: 'IOPS' };
    await bench.compare({ ...row, atLeast: 0.55 }, await sideOf('sync'), unreplicated);
    await bench.compare({ ...row, atLeast: 0.75 }, await sideOf('async'), unreplicated);
  },
};
