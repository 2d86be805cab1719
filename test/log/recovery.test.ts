import { cpSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { badBlocks } from '../../src/log/record.js';
import { systemClock } from '../../src/system/clock.js';
import { systemDisk } from '../../src/system/disk.js';
import { systemRandom } from '../../src/system/random.js';
import { crc32c } from '../../src/util/checksum.js';
import { scratchFolder } from '../support/nbdkit.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';
import { contents, openLog, record, session, upTo } from './support.js';

/** Two blocks each, so four to a segment of this log. */
const RECORDS = 10;

async function written({ synced, seed = 1 }) {
  const story = new Story({ seed });
  await session(story, async (log) => {
    for (const sequence of upTo(RECORDS)) {
      log.append(record(sequence));
      if (sequence === synced) await log.sync();
    }
  });
  const files = story.machine('a').disk.folder(FOLDER).files.entries;
  const segments = [...files].filter(([name]) => name.endsWith('.log')).map(([, inode]) => inode);
  return { story, files, segments };
}

test('a log that is cut at any point keeps the whole records before the cut', async () => {
  for (let cut = 0; cut < RECORDS * 2 * BLOCK; cut += 1531) {
    const { story, segments } = await written({ synced: 0 });
    segments[Math.floor(cut / (8 * BLOCK))].truncate(cut % (8 * BLOCK));
    expect(await session(story, contents), `cut at ${cut}`).toEqual(upTo(Math.floor(cut / (2 * BLOCK))));
  }
});

test('damage to any synced block is reported as damage, and never ends the log', async () => {
  for (let block = 0; block < 18; block++) {
    for (const hasMaps of [true, false]) {
      const { story, files, segments } = await written({ synced: 9 });
      segments[block >> 3].flipBit((block % 8) * BLOCK + (block % 3) * 15);
      if (!hasMaps) for (const name of files.keys()) if (name.endsWith('.map')) files.delete(name);
      const expected = upTo(RECORDS);
      const hasSpareHeader = hasMaps && block < 16;
      if (block % 2 === 1 || !hasSpareHeader) expected[block >> 1] = block % 2 === 1 ? 'bad' : 'gap';
      expect(await session(story, contents), `block ${block}, maps ${hasMaps}`).toEqual(expected);
    }
  }
});

test('a damaged map costs nothing', async () => {
  const { story, files } = await written({ synced: 9 });
  for (const [name, inode] of files) if (name.endsWith('.map')) inode.flipBit(70);
  expect(await session(story, contents)).toEqual(upTo(RECORDS));
});

test('a power cut keeps every synced record, and leaves the log suspect', async () => {
  const tails = new Set();
  for (let seed = 0; seed < 40; seed++) {
    const { story } = await written({ synced: 5, seed });
    story.machine('a').powerCut([0, 0.9, 0.97, 1][seed % 4]);
    const [values, suspect] = await session(story, async (log) => [await contents(log), log.suspect]);
    expect([values, suspect]).toEqual([upTo(Math.max(5, values.length)), true]);
    tails.add(values.length);
  }
  expect(tails.size).toBeGreaterThan(2);
});

test('a log stays suspect through further starts', async () => {
  const { story } = await written({ synced: 5 });
  story.machine('a').powerCut(0);
  await session(story, (log) => log.close());
  expect(await session(story, (log) => log.suspect)).toBe(true);
});

test('a log that was closed is not suspect after a reboot, and misses a deleted segment', async () => {
  const { story, files } = await written({ synced: 0 });
  await session(story, (log) => log.close());
  story.machine('a').powerCut();
  expect(await session(story, (log) => log.close().then(() => log.suspect))).toBe(false);
  story
    .machine('a')
    .disk.folder(FOLDER)
    .files.overwrite(
      [...files.keys()].find((name) => name.endsWith('.2.log')),
      undefined,
    );
  expect(await session(story, (log) => log.gaps)).toEqual([{ first: 9, last: 10 }]);
});

test('records behind a torn one do not come back', async () => {
  const { story, segments } = await written({ synced: 0 });
  segments[0].flipBit(3 * BLOCK);
  await session(story, (log) => log.append(record(2, { data: filled(77) })));
  expect(await session(story, contents)).toEqual([1, 77]);
});

test('records whose sync failed are made durable by a restart without a reboot', async () => {
  const { story, segments } = await written({ synced: 4 });
  for (const inode of segments) inode.finishSync(inode.startSync(), false);
  await session(story, (log) => log.sync());
  story.machine('a').powerCut(0);
  expect(await session(story, contents)).toEqual(upTo(RECORDS));
});

test('a mark that moves in a log with a gap frees no dirty segment', async () => {
  const { story, segments } = await written({ synced: 9 });
  segments[2].flipBit(30);
  await session(story, (log) => {
    log.pool.resize(0);
    return log.advanceMark(1, []);
  });
  expect(await session(story, contents)).toEqual([...upTo(8, 2), 'gap', 10]);
});

test('a map that outlives its segment is not taken for that of the next one', async () => {
  const { story, files } = await written({ synced: 4 });
  for (const name of [...files.keys()]) if (/\.[12]\.log$/.test(name)) files.delete(name);
  await session(story, (log) => log.append(record(5, { epoch: 2, data: filled(77) })));
  const found = await session(story, async (log) => [log.tail, (await log.readHeaders(5))[0].epoch]);
  expect(found).toEqual([5, 2]);
});

test.each([
  [3, true],
  [19, false],
])('with unsynced block %d damaged and no reboot, the log is suspect: %s', async (block, suspect) => {
  const { story, segments } = await written({ synced: 0 });
  segments[block >> 3].flipBit((block % 8) * BLOCK);
  expect(await session(story, (log) => log.suspect)).toBe(suspect);
});

test('stale records in a reused segment are ignored', async () => {
  const { story } = await written({ synced: 10 });
  await session(story, async (log) => {
    await log.advanceMark(8, []);
    for (const sequence of upTo(13, 11)) log.append(record(sequence));
    expect(log.pool.all().length).toBe(3);
  });
  expect(await session(story, contents)).toEqual(upTo(13, 9));
});

test("a client's copy of another log's header is not taken for a record", async () => {
  const other = await written({ synced: 0, seed: 2 });
  const stolen = Buffer.alloc(2 * BLOCK);
  other.segments[0].image.read(2 * BLOCK, stolen);
  const story = new Story();
  await session(story, (log) => log.append(record(1, { data: stolen })));
  expect(await session(story, (log) => log.tail)).toBe(1);
});

test('a stale version of a block that ends in its own CRC32C is told from the new one', () => {
  const [stale, fresh] = [1, 2].map((value) => {
    const block = filled(value);
    block.writeUInt32LE(crc32c(block.subarray(0, -4)), BLOCK - 4);
    return block;
  });
  expect(crc32c(stale)).toBe(crc32c(fresh));
  expect(badBlocks({ header: record(1, { data: fresh }).header, data: [stale] })).toEqual([0]);
});

test('a gap is closed by a patch', async () => {
  const { story, segments } = await written({ synced: 9 });
  segments[2].flipBit(30);
  await session(story, (log) => log.patch([record(9)]));
  await session(story, (log) => log.append(record(11)));
  expect(await session(story, contents)).toEqual(upTo(11));
});

test('on a real disk, a cut log is recovered and a cut catalog is refused', async () => {
  const host = { disk: systemDisk, clock: systemClock, random: systemRandom };
  const [path, copy] = [scratchFolder(), scratchFolder()];
  const log = await openLog(host, path);
  await expect(openLog(host, path)).rejects.toMatchObject({ code: 'LOCKED' });
  for (const sequence of upTo(RECORDS)) log.append(record(sequence));
  log.abandon();
  await log.data.close();
  cpSync(path, copy, { recursive: true });

  truncateSync(
    join(
      path,
      readdirSync(path).find((name) => name.endsWith('.1.log')),
    ),
    5 * BLOCK + 1,
  );
  const recovered = await openLog(host, path);
  expect(await contents(recovered)).toEqual(upTo(6));
  await recovered.close().then(() => recovered.data.close());

  // LevelDB drops the damaged end of its journal without a word.
  const journal = join(
    copy,
    'catalog',
    readdirSync(join(copy, 'catalog')).find((name) => name.endsWith('.log')),
  );
  writeFileSync(journal, readFileSync(journal).subarray(0, -10));
  await expect(openLog(host, copy)).rejects.toMatchObject({ code: 'DAMAGED' });
  rmSync(join(copy, 'catalog'), { recursive: true });
  await expect(openLog(host, copy)).rejects.toMatchObject({ code: 'DAMAGED' });
});

test('a log that was dropped refuses to be read, and does not pass for an empty one', async () => {
  await new Story().offline('a', async ({ host }) => {
    const log = await openLog(host, FOLDER);
    log.append(record(1));
    await log.retire({ keep: false });
    await expect(log.readRecords(1, 0)).rejects.toMatchObject({ code: 'CLOSED' });
    await expect(log.readHeaders(1)).rejects.toMatchObject({ code: 'CLOSED' });
  });
});
