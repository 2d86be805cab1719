// Clients may write anything, and so a copy of the very files that their writes are kept in.
import { cpSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { Journal } from '../../volume/shared/journal.js';
import { scratchFolder } from '../support/nbdkit.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';
import { contents, openLog, realHost, record, session, upTo } from './support.js';

const CAPACITY = 8 * 2 ** 20;
const filesOf = (story) => story.machine('a').disk.folder(FOLDER).files.entries;
const inLog = (story, work) =>
  story.offline('a', async ({ host }) => work(await openLog(host, FOLDER, CAPACITY)));

/** The first blocks of the log's file, as they are stored. */
function copyOf(log, blocks) {
  return log.pool.active.readBlocks(0, blocks);
}

/** By both ways to read, which must agree. */
async function dataOf(log, sequence) {
  const [{ data }] = await log.readRecords(sequence, 0);
  const blocks = Buffer.alloc(data[0].length);
  const start = log.layout.endOf(sequence - 1) + 1;
  for (let at = 0; at < blocks.length; at += BLOCK)
    await log.readBlocks(start + at / BLOCK, blocks.subarray(at, at + BLOCK));
  expect(blocks.equals(data[0])).toBe(true);
  return blocks;
}

test('a copy of the log, and a copy of that, read back as written after a kill', async () => {
  const story = new Story();
  const copies = await inLog(story, async (log) => {
    for (const sequence of upTo(2)) log.append(record(sequence));
    const first = await copyOf(log, 4);
    log.append(record(3, { data: first }));
    const second = await copyOf(log, 9);
    log.append(record(4, { data: second }));
    return [first, second];
  });
  for (const next of [5, 6]) {
    await inLog(story, async (log) => {
      expect([log.tail, log.gaps, log.suspect]).toEqual([next - 1, [], false]);
      expect([await dataOf(log, 3), await dataOf(log, 4)].map((data, at) => data.equals(copies[at]))).toEqual(
        [true, true],
      );
      log.append(record(next));
    });
  }
});

/** Records 1 to 4 are copied and then lost, so the copy holds records that the log would take next. */
async function withCopyOfLostRecords() {
  const story = new Story();
  const copy = await inLog(story, async (log) => {
    for (const sequence of upTo(4)) log.append(record(sequence));
    return copyOf(log, 8);
  });
  const segment = () => [...filesOf(story)].find(([name]) => name.endsWith('.log'))[1];
  segment().truncate(2 * BLOCK);
  return { story, copy, segment };
}

test('a copy behind a torn header brings back no record', async () => {
  const { story, copy, segment } = await withCopyOfLostRecords();
  await inLog(story, (log) => log.append(record(2, { epoch: 2, data: copy })));
  segment().write(2 * BLOCK, Buffer.alloc(BLOCK));
  expect(await inLog(story, contents)).toEqual([1]);
});

test('a copy behind a damaged header does not fill the gap', async () => {
  const { story, copy, segment } = await withCopyOfLostRecords();
  await inLog(story, async (log) => {
    log.append(record(2, { epoch: 2, data: copy }));
    await log.sync();
    log.append(record(3, { epoch: 2, data: filled(77) }));
  });
  segment().flipBit(2 * BLOCK + 30);
  expect(await inLog(story, contents)).toEqual([1, 'gap', 77]);
});

test('a copy that is left in a reused segment brings back no record', async () => {
  const story = new Story();
  const copy = await session(story, async (log) => {
    for (const sequence of upTo(8)) log.append(record(sequence));
    return copyOf(log, 8);
  });
  for (const name of [...filesOf(story).keys()]) if (/\.(log|map)$/.test(name)) filesOf(story).delete(name);
  await session(story, async (log) => {
    log.append(record(1, { epoch: 2, data: Buffer.concat([filled(0), copy.subarray(0, 6 * BLOCK)]) }));
    for (const sequence of upTo(5, 2)) log.append(record(sequence, { epoch: 2 }));
    await log.advanceMark(1, []);
    log.append(record(6, { epoch: 2 }));
  });
  expect(await session(story, contents)).toEqual(upTo(6, 2));
});

// Each holds records 1 and 2, a copy of those four blocks as record 3, and record 4. None is synced.
test.each([1, 2])('a version %d log that holds a copy of itself opens whole', async (version) => {
  const path = scratchFolder();
  cpSync(fileURLToPath(new URL(`../fixtures/log/${version}`, import.meta.url)), path, { recursive: true });
  const log = await openLog(realHost, path, CAPACITY);
  const copy = await copyOf(log, 4);
  expect(await contents(log)).toEqual([1, 2, copy[0], 4]);
  expect((await dataOf(log, 3)).equals(copy)).toBe(true);
  expect([log.usedBlocks, log.pool.active.usedBlocks]).toEqual([11, 11]);
  await log.close().then(() => log.data.close());
});

test("a sharer's journal that holds a copy of itself, cut anywhere, restores only what was written", async () => {
  const story = new Story();
  await story.offline('a', async ({ host }) => {
    const folder = await host.disk.openFolder(FOLDER);
    const journal = new Journal(folder, 'boot');
    const append = (start, data) =>
      journal.append('0123456789abcdef', 1, { start, end: start + data.length, kind: 'data', data });
    append(0, Buffer.from('first'));
    const file = folder.open(folder.list()[0]);
    const copy = Buffer.alloc(file.sizeBytes());
    await file.read(0, copy);
    append(512, Buffer.concat([copy, copy]));
    const whole = file.sizeBytes();
    for (let cut = whole; cut >= copy.length; cut--) {
      file.truncate(cut);
      const { changes } = await new Journal(folder, 'boot').restore();
      expect(changes.map(({ start }) => start)).toEqual(cut === whole ? [0, 512] : [0]);
    }
  });
});
