import { formatBytes, GIB } from '../src/util/units.js';
import { freeAddress } from '../test/support/ports.js';
import { type FioJob, fioOnServer } from './fio.js';
import { type Group, median, type Sample, type Side } from './group.js';
import { fill, readFirstBlock } from './load.js';
import { run, secondsOf, waitFor } from './processes.js';
import { BELAY, type BelayServer, type Rig } from './rig.js';

interface Pair {
  readonly first: BelayServer;
  /** Starts the second host. */
  second(): Promise<BelayServer & { readonly peer: string }>;
}

/** One host with so much dirty, a sync replica and a source 2 ms away. */
async function dirtyHost(rig: Rig, sizeBytes: number, shares: boolean): Promise<Pair> {
  const source = await rig.slowSource(rig.image(sizeBytes));
  const replica = await rig.replica(4 * sizeBytes);
  const serve = async (): ReturnType<Pair['second']> => {
    const peer = await freeAddress();
    const flags = `--log-size ${3 * sizeBytes} --writeback-delay 1h${shares ? ` --share --peer-listen ${peer}` : ''}`;
    const options = { cacheBytes: 3.25 * sizeBytes, replication: 'sync' as const, replica, flags };
    return { ...(await rig.serve(source.uri, options)), peer };
  };
  const first = await serve();
  await fill(first, sizeBytes);
  const { dirtyBytes } = await first.status();
  if (dirtyBytes < sizeBytes) throw new Error(`Only ${formatBytes(dirtyBytes)} stayed dirty.`);
  return { first, second: serve };
}

/** From the wish for a second host until it has answered a read. Both ways pay for starting belay. */
async function timeFirstRead(rig: Rig, sizeBytes: number, shares: boolean): Promise<number> {
  const pair = await dirtyHost(rig, sizeBytes, shares);
  const seconds = await secondsOf(async () => {
    if (!shares) await pair.first.daemons[0].kill('SIGTERM');
    await readFirstBlock(await pair.second());
  });
  await rig.clear();
  return seconds;
}

/** The slowest request of a client on each host, in milliseconds, while the volume changes hands under them. */
async function timeHandover(rig: Rig, sizeBytes: number): Promise<{ pauseMs: number; seconds: number }> {
  const pair = await dirtyHost(rig, sizeBytes, true);
  const second = await pair.second();
  const half = sizeBytes / 2;
  let isOver = false;
  const keepBusy = async ({ uri }: BelayServer, offset: number): Promise<FioJob[]> => {
    const load = `--rw=randrw --bs=4k --iodepth=1 --rate_iops=250 --offset=${offset} --size=${half} --time_based`;
    const jobs = [];
    while (!isOver) jobs.push(...(await fioOnServer(uri, `${load} --runtime=20`)));
    return jobs;
  };
  const clients = Promise.all([keepBusy(pair.first, 0), keepBusy(second, half)]);
  await waitFor('the clients', async () => (await second.status()).counters.writes > 0);
  const seconds = await secondsOf(() =>
    run(...BELAY, 'handover', '--to', second.peer, '--admin', pair.first.admin),
  ).finally(() => (isOver = true));
  const slowestNs = (await clients)
    .flat()
    .flatMap(({ read, write }) => [read.clat_ns.max, write.clat_ns.max]);
  const { dirtyBytes, sharing } = await second.status();
  if (sharing?.role !== 'owner' || dirtyBytes < sizeBytes) throw new Error('The dirty data did not move.');
  await rig.clear();
  return { pauseMs: Math.max(...slowestNs) / 1e6, seconds };
}

export const handover: Group = {
  name: 'handover',
  about: 'the longest wait of a client on either host while dirty data moves from one to the other',
  async run(bench) {
    const sizeBytes = bench.pace.quick ? GIB / 8 : GIB;
    const runs = [];
    for (let round = 0; round < bench.pace.rounds; round++)
      runs.push(await timeHandover(bench.rig, sizeBytes));
    const dirty = `${formatBytes(sizeBytes)} dirty`;
    const pauses = runs.map(({ pauseMs }) => pauseMs);
    bench.figure({
      name: `Slowest request in a handover, ${dirty}, median run`,
      value: median(pauses),
      unit: 'ms',
    });
    bench.figure({
      name: `Slowest request in a handover, ${dirty}, worst run`,
      value: Math.max(...pauses),
      unit: 'ms',
    });
    bench.figure({
      name: `belay handover, ${dirty}`,
      value: median(runs.map(({ seconds }) => seconds)),
      unit: 's',
    });
  },
};

export const secondHost: Group = {
  name: 'second-host',
  about: "a second host's first read of a dirty volume, with --share and after the first host has drained",
  async run(bench) {
    const sizeBytes = bench.pace.quick ? GIB / 8 : GIB;
    const sideOf = (name: string, shares: boolean): Side => ({
      name,
      measure: async (): Promise<Sample> => ({
        rate: 60 / (await timeFirstRead(bench.rig, sizeBytes, shares)),
      }),
    });
    const load = `${formatBytes(sizeBytes)} dirty`;
    const [{ ours, theirs }] = await bench.compare(
      { load, unit: 'opens/min' },
      sideOf('--share', true),
      sideOf('drain, then open', false),
    );
    for (const { name, rate } of [ours, theirs])
      bench.figure({ name: `First read, ${load}: ${name}`, value: 60 / rate, unit: 's' });
  },
};
