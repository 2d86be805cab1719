import { connect, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { counted, uint32, uint64 } from '../nbd/fields.js';
import { Command, HandshakeFlag, Option, OPTION_MAGIC, REQUEST_MAGIC } from '../nbd/protocol.js';
import { BLOCK_BYTES } from '../src/block-device.js';
import { formatBytes, GIB, MIB, TIB } from '../src/util/units.js';
import { fio, fioJobs, LOADS, warm } from './fio.js';
import { median, type Bench, type Group, type Side } from './group.js';
import { secondsOf, waitFor, type Daemon } from './processes.js';
import type { BelayServer } from './rig.js';

const CONNECTIONS = 256;

/** The share of a core that it uses over the next seconds. */
async function busyShare(daemon: Daemon, seconds: number): Promise<number> {
  const before = daemon.cpuSeconds();
  await delay(seconds * 1000);
  return (daemon.cpuSeconds() - before) / seconds;
}

function reportMemory(bench: Bench, when: string, belay: BelayServer, cacheBytes: number): void {
  const atMost = 150 + (16 * cacheBytes) / BLOCK_BYTES / MIB;
  bench.figure({
    name: `Peak memory, ${when}`,
    value: belay.daemons[0].peakMemoryBytes() / MIB,
    unit: 'MiB',
    atMost,
  });
}

/** Each cache works on a set of two fifths of its size, on a source that dwarfs it. */
async function compareSizes(bench: Bench, sizes: number[]): Promise<void> {
  const { rig } = bench;
  const servers = [];
  for (const cacheBytes of sizes) {
    const source = await rig.slowSource(rig.image(2 * TIB));
    const belay = await rig.serve(source.uri, { cacheBytes, flags: '--sequential-cutoff 0' });
    const setBytes = Math.floor((0.4 * cacheBytes) / MIB) * MIB;
    await warm(belay, setBytes);
    servers.push({ belay, cacheBytes, setBytes, name: `belay, ${formatBytes(cacheBytes)} cache` });
  }
  for (const load of ['4 KiB random read, depth 32', '4 KiB random write, depth 32'] as const) {
    const [large, small] = servers.map(({ belay, setBytes, name }): Side => {
      // The same number of bytes for both, which neither log has to write back meanwhile.
      const extent = load.includes('write') ? `--io_size=${Math.min(...sizes) / 8}` : bench.timed;
      return { name, measure: () => fio(belay, `${LOADS[load]} --size=${setBytes} ${extent}`) };
    });
    await bench.compare({ load, unit: 'IOPS', atLeast: 0.8 }, large, small);
  }
  for (const { belay, cacheBytes } of servers)
    reportMemory(bench, `${formatBytes(cacheBytes)} cache`, belay, cacheBytes);
  await rig.clear();
}

async function timeRestart(bench: Bench, dirtyBytes: number): Promise<void> {
  const { rig } = bench;
  const source = await rig.slowSource(rig.image(dirtyBytes));
  const [logBytes, cacheBytes] = [2.25 * dirtyBytes, 2.5 * dirtyBytes];
  const belay = await rig.serve(source.uri, {
    cacheBytes,
    flags: `--log-size ${logBytes} --writeback-delay 1h`,
  });
  await fioJobs(belay.uri, `--rw=randwrite --bs=64k --iodepth=16 --size=${dirtyBytes} --end_fsync=1`);
  const [daemon] = belay.daemons;
  const seconds = [];
  for (let round = 0; round < bench.pace.rounds; round++) {
    await daemon.kill();
    seconds.push(await secondsOf(() => daemon.start()));
    await fioJobs(belay.uri, '--rw=read --bs=4k --size=4k');
  }
  const dirty = `${formatBytes((await belay.status()).dirtyBytes)} dirty`;
  bench.figure({ name: `Ready after kill -9, with ${dirty}`, value: median(seconds), unit: 's', atMost: 5 });
  reportMemory(bench, `${formatBytes(cacheBytes)} cache, restarted with ${dirty}`, belay, cacheBytes);
}

/** Asks for 32 MiB in reads, and never takes the replies. */
function stuckClient(uri: string): Socket {
  const { hostname, port } = new URL(uri);
  const opening = [uint32(HandshakeFlag.FIXED_NEWSTYLE), OPTION_MAGIC, uint32(Option.EXPORT_NAME), counted()];
  const read = [uint32(REQUEST_MAGIC), uint32(Command.READ), uint64(1), uint64(0), uint32(MIB)];
  const socket = connect(Number(port), hostname).on('error', () => {});
  socket.write(Buffer.concat([...opening, ...Array.from({ length: 32 }, () => read).flat()]));
  return socket.pause();
}

export const scale: Group = {
  name: 'scale',
  about: 'speed, memory and restart with 1 GiB and 10 GiB; needs 30 GiB of disk',
  async run(bench) {
    const smallBytes = bench.pace.quick ? 64 * MIB : GIB;
    await compareSizes(bench, [10 * smallBytes, smallBytes]);
    await timeRestart(bench, 10 * smallBytes);
  },
};

export const connections: Group = {
  name: 'connections',
  about: `${CONNECTIONS} clients at once, with one sync replica`,
  async run(bench) {
    const { rig } = bench;
    const [sizeBytes, cacheBytes] = [256 * MIB, GIB];
    const source = await rig.slowSource(rig.image(sizeBytes));
    const belay = await rig.serve(source.uri, {
      cacheBytes,
      replication: 'sync',
      flags: '--sequential-cutoff 0',
    });
    await warm(belay, sizeBytes);
    const { epoch } = await belay.status();
    for (const blockSize of ['4k', '256k']) {
      const load = `--rw=randrw --bs=${blockSize} --iodepth=4 --numjobs=${CONNECTIONS} --size=${sizeBytes}`;
      const jobs = await fioJobs(
        belay.uri,
        `${load} --ramp_time=2 --time_based --runtime=${Math.ceil(4 * bench.pace.seconds)}`,
      );
      const rates = jobs.map(({ read, write }) => read.iops + write.iops);
      const slowestNs = Math.max(...jobs.flatMap(({ read, write }) => [read.clat_ns.max, write.clat_ns.max]));
      const name = `${CONNECTIONS} clients, ${blockSize} reads and writes`;
      bench.figure({ name: `${name}: in all`, value: rates.reduce((sum, rate) => sum + rate), unit: 'IOPS' });
      bench.figure({
        name: `${name}: slowest client over the median`,
        value: Math.min(...rates) / median(rates),
        unit: '',
        atLeast: 0.5,
      });
      bench.figure({ name: `${name}: slowest request`, value: slowestNs / 1e6, unit: 'ms' });
    }
    // A pulse that is late by the timeout costs the lease, and winning that back takes a new epoch.
    bench.figure({
      name: 'Leases lost under that load',
      value: (await belay.status()).epoch - epoch,
      unit: '',
      atMost: 0,
    });
    reportMemory(bench, `${CONNECTIONS} clients`, belay, cacheBytes);
    const stuck = Array.from({ length: CONNECTIONS }, () => stuckClient(belay.uri));
    try {
      // First the kernel's socket buffers fill, with about 1 GiB.
      await waitFor('the replies to back up', async () => (await busyShare(belay.daemons[0], 1)) < 0.05);
      const { rate } = await fio(
        belay,
        `${LOADS['4 KiB random read, depth 32']} --size=${sizeBytes} ${bench.timed}`,
      );
      bench.figure({
        name: `4 KiB reads beside ${CONNECTIONS} clients that take no replies`,
        value: rate,
        unit: 'IOPS',
      });
      reportMemory(bench, `${CONNECTIONS} clients that take no replies`, belay, cacheBytes);
    } finally {
      for (const socket of stuck) socket.destroy();
    }
  },
};

export const idle: Group = {
  name: 'idle',
  about: 'what the daemons use when nothing happens',
  async run(bench) {
    const { rig } = bench;
    const source = await rig.slowSource(rig.image(64 * MIB));
    const belay = await rig.serve(source.uri, { cacheBytes: GIB, replication: 'sync' });
    await warm(belay, 64 * MIB);
    const seconds = bench.pace.quick ? 3 : 30;
    // Until V8 has compiled and collected what the load left.
    await delay(seconds * 1000);
    const shares = await Promise.all(belay.daemons.map((daemon) => busyShare(daemon, seconds)));
    ['replicator', 'replica'].forEach((role, index) => {
      const value = 100 * shares[index];
      bench.figure({ name: `An idle ${role}`, value, unit: '% of a core', atMost: 1 });
    });
  },
};
