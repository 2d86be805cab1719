import { openDataFolder } from '../../src/folder/data-folder.js';
import { Log } from '../../src/log/log.js';
import { badBlocks, buildRecord } from '../../src/log/record.js';
import { systemClock } from '../../src/system/clock.js';
import { systemDisk } from '../../src/system/disk.js';
import { systemRandom } from '../../src/system/random.js';
import { MIB } from '../../src/util/units.js';
import { BLOCK, filled, FOLDER } from '../support/story.js';

const VOLUME = '0123456789abcdef';

export const realHost = { disk: systemDisk, clock: systemClock, random: systemRandom };

export function record(sequence, { epoch = 1, data = filled(sequence) } = {}) {
  const fields = {
    volumeId: Buffer.from(VOLUME, 'hex'),
    epoch,
    sequence,
    wallMs: 0,
    kind: 'data',
    barrier: false,
  };
  return buildRecord({ ...fields, extents: [{ block: sequence, count: data.length / BLOCK }] }, [data]);
}

export async function openLog(host, path, capacityBytes = MIB) {
  const home = { host, data: await openDataFolder(host, path, 'cache'), capacityBytes };
  return Object.assign((await Log.open(home, VOLUME)) ?? (await Log.create(home, VOLUME, 0)), {
    data: home.data,
  });
}

/** Each record as its fill value, 'bad' or 'gap'. */
export async function contents(log) {
  const values = [];
  for (let sequence = log.mark + 1; sequence <= log.tail; sequence++) {
    const [found] = await log.readRecords(sequence, 0);
    values.push(!found ? 'gap' : badBlocks(found).length > 0 ? 'bad' : found.data[0][0]);
  }
  return values;
}

export const upTo = (last, first = 1) =>
  Array.from({ length: last - first + 1 }, (_, index) => first + index);

/** Runs `work` on a log, in a process that is then killed. */
export function session(story, work) {
  return story.offline('a', async ({ host }) => work(await openLog(host, FOLDER)));
}
