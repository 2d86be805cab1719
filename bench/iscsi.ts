import { dirname } from 'node:path';
import { iscsiConnector } from '../iscsi/connector.js';
import type { BlockDevice } from '../src/block-device.js';
import { KIB, MIB } from '../src/util/units.js';
import { Tgt } from '../test/support/tgt.js';
import type { Group, Sample } from './group.js';
import { run, secondsOf } from './processes.js';

const PATTERN = 0xa5;

/** Consecutive requests that wrap at the end of the disk, as `qemu-img bench` makes them. */
interface Load {
  readonly writes: boolean;
  readonly requestBytes: number;
  readonly depth: number;
  readonly count: number;
}

const SHAPES = [
  { name: '4 KiB', requestBytes: 4 * KIB, depth: 32, countPerSecond: 32_000 },
  { name: '1 MiB', requestBytes: MIB, depth: 4, countPerSecond: 512 },
];

async function runBelay(device: BlockDevice, { writes, requestBytes, depth, count }: Load): Promise<Sample> {
  let started = 0;
  const lane = async (): Promise<void> => {
    const buffer = Buffer.alloc(requestBytes, writes ? PATTERN : 0);
    while (started < count) {
      const offset = (started++ * requestBytes) % device.info.sizeBytes;
      await (writes ? device.write(offset, buffer) : device.read(offset, buffer));
    }
    if (buffer.at(-1) !== PATTERN) throw new Error('A read returned the wrong data.');
  };
  return { rate: count / (await secondsOf(() => Promise.all(Array.from({ length: depth }, lane)))) };
}

async function runQemu(uri: string, { writes, requestBytes, depth, count }: Load): Promise<Sample> {
  const flags = `-f raw -s ${requestBytes} -d ${depth} -c ${count}${writes ? ` -w --pattern=${PATTERN}` : ''}`;
  const said = await run('qemu-img', 'bench', ...flags.split(' '), uri);
  const seconds = /completed in ([\d.]+) seconds/.exec(said)?.[1];
  if (!seconds) throw new Error(`qemu-img bench gave no time: ${said}`);
  return { rate: count / Number(seconds) };
}

export const iscsi: Group = {
  name: 'iscsi',
  about: "the initiator beside qemu's, on one LUN of tgt with its default settings",
  async run(bench) {
    const sizeBytes = (bench.pace.quick ? 64 : 256) * MIB;
    const tgt = await Tgt.start({ sizeBytes, parent: dirname(bench.rig.path('tgt')) });
    try {
      const session = await iscsiConnector(tgt.uri).open();
      await runBelay(session, { writes: true, requestBytes: MIB, depth: 4, count: sizeBytes / MIB });
      for (const { name, requestBytes, depth, countPerSecond } of SHAPES) {
        for (const writes of [false, true]) {
          const load = {
            writes,
            requestBytes,
            depth,
            count: depth + Math.ceil(countPerSecond * bench.pace.seconds),
          };
          // Flushed first, so that neither side pays for the other's dirty pages.
          await bench.compare(
            {
              load: `${name} sequential ${writes ? 'write' : 'read'}, depth ${depth}`,
              unit: 'IOPS',
            },
            { name: "belay's initiator", measure: () => session.flush().then(() => runBelay(session, load)) },
            { name: 'qemu-img bench', measure: () => session.flush().then(() => runQemu(tgt.uri, load)) },
          );
        }
      }
      await session.close();
    } finally {
      await tgt.stop();
    }
  },
};
