import { connect, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { Command, REQUEST_BYTES } from '../nbd/protocol.js';
import { formatBytes, GIB, KIB, MIB, TIB } from '../src/util/units.js';
import { OPENING, putRequest } from './client.js';
import { fioOnServer } from './fio.js';
import { median, type Bench, type Group, type Side } from './group.js';
import { nameOf, readFirstBlock, reads, runLoad, runSettled, warm, writes } from './load.js';
import { secondsOf, waitFor, type Daemon } from './processes.js';
import type { BelayServer } from './rig.js';

const CONNECTIONS = 256;

/** The share of a core that it uses over the next seconds. */
async function busyShare(daemon: Daemon, seconds: number): Promise<number> {
  const before = daemon.cpuSeconds();
  await delay(seconds * 1000);
  return (daemon.cpuSeconds() - before) / seconds;
}

function reportMemory(bench: Bench, when: string, belay: BelayServer): void {
  bench.figure({
    name: `Peak memory, ${when}`,
    value: belay.daemons[0].peakMemoryBytes() / MIB,
    unit: 'MiB',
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
  for (const load of [reads(4 * KIB, 32), writes(4 * KIB, 32)]) {
    const [large, small] = servers.map(({ belay, setBytes, name }): Side => {
      // The same number of bytes for both, which neither log has to write back meanwhile.
      const extent = load.writes ? { totalBytes: Math.min(...sizes) / 8 } : { seconds: bench.pace.seconds };
      return { name, measure: () => runSettled(belay, load, { spanBytes: setBytes, ...extent }) };
    });
    await bench.compare({ load: nameOf(load), unit: 'IOPS' }, large, small);
  }
  for (const { belay, cacheBytes } of servers) reportMemory(bench, `${formatBytes(cacheBytes)} cache`, belay);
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
  await fioOnServer(belay.uri, `--rw=randwrite --bs=64k --iodepth=16 --size=${dirtyBytes} --end_fsync=1`);
  const [daemon] = belay.daemons;
  const seconds = [];
  for (let round = 0; round < bench.pace.rounds; round++) {
    await daemon.kill();
    seconds.push(await secondsOf(() => daemon.start()));
    await readFirstBlock(belay);
  }
  const dirty = `${formatBytes((await belay.status()).dirtyBytes)} dirty`;
  bench.figure({ name: `Ready after kill -9, with ${dirty}`, value: median(seconds), unit: 's' });
  reportMemory(bench, `${formatBytes(cacheBytes)} cache, restarted with ${dirty}`, belay);
}

/** Asks for 32 MiB in reads, and never takes the replies. */
function stuckClient(uri: string): Socket {
  const { hostname, port } = new URL(uri);
  const read = putRequest(Buffer.alloc(REQUEST_BYTES), Command.READ, 1, 0, MIB);
  const socket = connect(Number(port), hostname).on('error', () => {});
  socket.write(Buffer.concat([OPENING, ...Array.from({ length: 32 }, () => read)]));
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
      const jobs = await fioOnServer(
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
      });
      bench.figure({ name: `${name}: slowest request`, value: slowestNs / 1e6, unit: 'ms' });
    }
    // A pulse that is late by the timeout costs the lease, and winning that back takes a new epoch.
    bench.figure({
      name: 'Leases lost under that load',
      value: (await belay.status()).epoch - epoch,
      unit: '',
    });
    reportMemory(bench, `${CONNECTIONS} clients`, belay);
    const stuck = Array.from({ length: CONNECTIONS }, () => stuckClient(belay.uri));
    try {
      // First the kernel's socket buffers fill, with about 1 GiB.
      await waitFor('the replies to back up', async () => (await busyShare(belay.daemons[0], 1)) < 0.05);
      const { rate } = await runLoad(belay, reads(4 * KIB, 32), {
        spanBytes: sizeBytes,
        seconds: bench.pace.seconds,
      });
      bench.figure({
        name: `4 KiB reads beside ${CONNECTIONS} clients that take no replies`,
        value: rate,
        unit: 'IOPS',
      });
      reportMemory(bench, `${CONNECTIONS} clients that take no replies`, belay);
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
      bench.figure({ name: `An idle ${role}`, value, unit: '% of a core' });
    });
  },
};
