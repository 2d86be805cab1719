import { formatBytes, GIB, MIB } from '../src/util/units.js';
import { fioOnFile } from './fio.js';
import type { Group, Sample } from './group.js';
import { fill } from './load.js';
import { run, secondsOf, waitFor } from './processes.js';
import type { Rig } from './rig.js';

const TIMEOUT_SECONDS = 2;

/** In memory and on the disk already, so that neither side is timed while the source's file grows. */
async function filledImage(rig: Rig, sizeBytes: number): Promise<string> {
  const image = rig.path('data.img');
  await fioOnFile(image, `--rw=write --bs=1M --size=${sizeBytes} --end_fsync=1 --invalidate=0`);
  return image;
}

/** From the end of the heartbeat timeout until the source has flushed all that was dirty. */
async function timeTakeover(rig: Rig, sizeBytes: number): Promise<Sample> {
  const source = await rig.slowSource(await filledImage(rig, sizeBytes));
  const replica = await rig.replica(4 * sizeBytes);
  const flags = `--log-size ${3 * sizeBytes} --writeback-delay 1h --heartbeat-timeout ${TIMEOUT_SECONDS}s`;
  const belay = await rig.serve(source.uri, {
    cacheBytes: 3.25 * sizeBytes,
    replication: 'sync',
    replica,
    flags,
  });
  await fill(belay, sizeBytes);
  const { dirtyBytes } = await belay.status();
  if (dirtyBytes < sizeBytes) throw new Error(`Only ${formatBytes(dirtyBytes)} stayed dirty.`);
  const reached = async (...states: string[]): Promise<boolean> =>
    states.includes((await replica.status()).volumes[0].state);
  await belay.daemons[0].kill();
  await waitFor('the takeover to start', () => reached('taking-over', 'taken-over'));
  const seconds = await secondsOf(() => waitFor('the takeover to end', () => reached('taken-over')));
  await rig.clear();
  return { rate: sizeBytes / MIB / seconds };
}

async function timeCopy(rig: Rig, sizeBytes: number): Promise<Sample> {
  const source = await rig.slowSource(await filledImage(rig, sizeBytes));
  const image = await filledImage(rig, sizeBytes);
  const seconds = await secondsOf(() => run('nbdcopy', '--flush', image, source.uri));
  await rig.clear();
  return { rate: sizeBytes / MIB / seconds };
}

export const takeover: Group = {
  name: 'takeover',
  about: 'a takeover of sequential dirty data, beside nbdcopy to the same source',
  async run(bench) {
    const sizeBytes = bench.pace.quick ? GIB / 8 : GIB;
    await bench.compare(
      { load: `${formatBytes(sizeBytes)}, sequential`, unit: 'MiB/s' },
      { name: 'a takeover', measure: () => timeTakeover(bench.rig, sizeBytes) },
      { name: 'nbdcopy', measure: () => timeCopy(bench.rig, sizeBytes) },
    );
  },
};
