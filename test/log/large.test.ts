// A log of many gigabytes takes seconds to index. Heartbeats must go on meanwhile, or the epoch is lost at every try.
import { expect, test } from 'vitest';
import { History } from '../../replica/copies.js';
import { DirtyLog } from '../../src/cache/dirty-log.js';
import { openDataFolder } from '../../src/folder/data-folder.js';
import { Log } from '../../src/log/log.js';
import { buildRecord } from '../../src/log/record.js';
import { MIB } from '../../src/util/units.js';
import { HistoryFlush } from '../../volume/promotion/flush.js';
import { filled, FOLDER, Story } from '../support/story.js';

const VOLUME = '0123456789abcdef';

function record(sequence, count) {
  const extents = [{ block: sequence * count, count }];
  const fields = {
    volumeId: Buffer.from(VOLUME, 'hex'),
    epoch: 1,
    sequence,
    wallMs: 0,
    kind: 'data',
    extents,
  };
  return buildRecord(fields, [filled(1, count)]);
}

function withLog(work) {
  const story = new Story();
  story.machine('a').disk.cachedShare = 1;
  return story.offline('a', async ({ host }) => {
    const data = await openDataFolder(host, FOLDER, 'cache');
    return work(host, await Log.create({ host, data, capacityBytes: MIB }, VOLUME, 0));
  });
}

const historyOf = (log) =>
  new History([{ log, state: { mark: 0, tail: log.tail, usedBlocks: log.usedBlocks } }]);

test.each([
  ['a start', (host, log) => DirtyLog.load(host, log)],
  ['a takeover', (host, log) => HistoryFlush.plan(historyOf(log), host.clock)],
])('timers run while %s indexes a log that is in memory', (_, index) =>
  withLog(async (host, log) => {
    for (let sequence = 1; sequence <= 20; sequence++) log.append(record(sequence, 1));
    let hasRun = false;
    host.clock.after(0, () => (hasRun = true));
    await index(host, log);
    expect(hasRun).toBe(true);
  }),
);

test('a small log refuses the large records of a handover once it is full', () =>
  withLog(async (host, log) => {
    const copy = await DirtyLog.load(host, log);
    copy.follow();
    const taken = Array.from({ length: 4 }, () => log.append(record(log.tail + 1, 99)) && copy.isCurrent);
    expect(taken).toEqual([true, true, false, false]);
  }));
