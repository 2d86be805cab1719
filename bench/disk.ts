// No real cache fits in memory, so its hits come from the SSD.
import { formatBytes, GIB, KIB, MIB } from '../src/util/units.js';
import { fioOnFile } from './fio.js';
import type { Group, Side } from './group.js';
import { fill, type Load, nameOf, reads, runLoad } from './load.js';
import { memoryLimit } from './memory-limit.js';

const MEMORY_BYTES = 300 * MIB;
const MAX_MISSED_BYTES = MIB;

export const disk: Group = {
  name: 'disk',
  about: `hits in a cache far beyond its ${formatBytes(MEMORY_BYTES)} of memory, beside fio on the bare SSD`,
  needs: ['root'],
  async run(bench) {
    const { rig, pace } = bench;
    const spanBytes = pace.quick ? GIB / 2 : 2 * GIB;
    const source = await rig.nbdkit('the source', '--filter=delay', 'null', String(spanBytes), 'rdelay=20ms');
    const belay = await rig.serve(source.uri, {
      cacheBytes: 4 * spanBytes,
      flags: '--sequential-cutoff 0 --writeback-delay 1h',
      prefix: memoryLimit(rig, MEMORY_BYTES),
    });
    const file = rig.path('bare.img');
    const direct = `--ioengine=libaio --direct=1 --size=${spanBytes}`;
    const bare = ({ requestBytes, depth }: Load): Side => ({
      name: 'the bare SSD',
      async measure() {
        const timed = `--time_based --runtime=${Math.round(pace.seconds * 1000)}ms`;
        const [job] = await fioOnFile(
          file,
          `${direct} ${timed} --rw=randread --bs=${requestBytes} --iodepth=${depth}`,
        );
        return { rate: job.read.iops };
      },
    });
    for (const state of ['dirty', 'clean']) {
      await (state === 'dirty' ? fill(belay, spanBytes) : belay.settle());
      // As fresh as belay's data, for a virtual disk is quicker with what it was given last.
      await fioOnFile(file, `${direct} --rw=write --bs=1M --iodepth=4`);
      for (const load of [reads(4 * KIB, 32), reads(4 * KIB, 1), reads(MIB, 4)]) {
        const measure: Side['measure'] = () => runLoad(belay, load, { spanBytes, seconds: pace.seconds });
        const ours = { name: `belay, ${state} hits beyond memory`, measure };
        await bench.compare({ load: nameOf(load), unit: 'IOPS' }, ours, bare(load));
      }
    }
    const { missBytes } = (await belay.status()).readCache;
    if (missBytes > MAX_MISSED_BYTES)
      throw new Error(`${formatBytes(missBytes)} missed, so these are not hits.`);
    const value = belay.daemons[0].peakMemoryBytes() / MIB;
    bench.figure({ name: `Peak memory, ${formatBytes(4 * spanBytes)} cache`, value, unit: 'MiB' });
  },
};
