import { expect, test } from 'vitest';
import { MAX_RANGES } from '../../src/cache/dirty-index.js';
import { MAX_RECORD_EXTENTS } from '../../src/log/record.js';
import { GIB, MIB } from '../../src/util/units.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';
import { circle } from '../volume/circle.js';

/** Makes every read of the log block that is full of `value` fail, as a bad sector or a failed btrfs checksum does. */
function spoilSector(machine, value) {
  const page = Buffer.alloc(BLOCK);
  for (const { image, sizeBytes } of machine.disk.folder(FOLDER).files.entries.values()) {
    const read = image.read.bind(image);
    for (let at = 0; at < sizeBytes; at += BLOCK) {
      read(at, page);
      if (!page.equals(filled(value))) continue;
      image.read = (position, target) => {
        if (position <= at && at < position + target.length)
          throw Object.assign(new Error('EIO: i/o error, read'), { code: 'EIO' });
        read(position, target);
      };
    }
  }
}

test('a bad sector stops the start, and recover flushes all but that block by force', async () => {
  const story = new Story();
  const served = await story.serve('a', { cacheBytes: 16 * MIB });
  const data = Buffer.concat([1, 2, 3].map((value) => filled(value)));
  await served.run(() => served.device.write(BLOCK, data, { fua: true }));
  await served.write(4, 4, { fua: true });
  served.kill();
  spoilSector(story.machine('a'), 2);
  await expect(story.serve('a')).rejects.toThrow('belay inspect');
  await expect(story.recover('a')).rejects.toThrow('cannot be read');
  expect(await story.recover('a', { force: true })).toMatchObject({ lostBytes: BLOCK });
  expect(story.onSource(1, 2, 3, 4)).toEqual([1, 0, 3, 4]);
});

test('a replica with a bad sector in its log still votes, and is filled again', async () => {
  const { story, served, r1 } = await circle({ cacheBytes: 16 * MIB });
  await served.write(1, 1, { fua: true });
  r1.kill();
  spoilSector(story.machine('r1'), 1);
  const restarted = await story.replica('r1');
  expect(restarted.volume().problem).toMatch(/EIO/);
  await story.wait(5000);
  await served.write(2, 2);
  expect([served.inSync(), restarted.volume().problem]).toEqual([['r1:1'], undefined]);
});

test('a replica whose log could not be read at first takes over once it can', async () => {
  const { story, served, r1 } = await circle({ witnesses: 1, cacheBytes: 16 * MIB });
  await served.write(1, 1, { fua: true });
  for (const process of [served, r1]) process.kill();
  spoilSector(story.machine('r1'), 1);
  await story.replica('r1');
  await story.wait(20_000);
  expect(story.onSource(1)).toEqual([0]);
  for (const { image } of story.machine('r1').disk.folder(FOLDER).files.entries.values()) delete image.read;
  await story.wait(10_000);
  expect(story.onSource(1)).toEqual([1]);
});

test('however many blocks are lost, they can be overwritten', async () => {
  const story = new Story({ sizeBytes: GIB });
  const served = await story.serve('a', { cacheBytes: 16 * MIB });
  await served.run(async () => {
    for (let first = 0; first < MAX_RANGES; first += MAX_RECORD_EXTENTS) {
      const extents = Array.from({ length: MAX_RECORD_EXTENTS }, (_, at) => ({
        block: first + at,
        count: 1,
      }));
      served.device.dirty.append(1, 'lost', extents, []);
    }
  });
  const write = served.beginWrite(1, 1);
  await story.wait(20);
  expect([write.outcome, served.status().damagedBytes]).toEqual(['done', (MAX_RANGES - 1) * BLOCK]);
});

test('block status calls a lost block data, so that a copy fails and does not take it for zeros', async () => {
  const served = await new Story().serve('a');
  await served.run(async () => served.device.dirty.append(1, 'lost', [{ block: 0, count: 1 }], []));
  expect(await served.run(() => served.device.extents(0, BLOCK))).toEqual([
    { lengthBytes: BLOCK, hole: false, zero: false },
  ]);
});

test('a drain waits for the write that replaces a block which it found damaged', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(1, 7, { fua: true });
  await served.write(2, 2, { fua: true });
  story.damage('a', 7);
  const drain = served.begin(() => served.replicator.drain());
  await story.until(() => served.status().damagedBytes > 0);
  served.beginWrite(1, 8);
  await story.until(() => drain.outcome !== 'waiting');
  expect([drain.outcome, story.onSource(1, 2)]).toEqual(['done', [8, 2]]);
});

test('timers run while verify reads a log that is in memory', async () => {
  const story = new Story();
  const served = await story.serve('a');
  story.machine('a').disk.cachedShare = 1;
  await served.write(1, 1);
  let hasRun = false;
  const seen = [];
  await served.run(() => {
    served.process.host.clock.after(0, () => (hasRun = true));
    return served.replicator.verify(() => seen.push(hasRun));
  });
  expect(seen[0]).toBe(true);
});

test.each([
  ['a read', (served) => expect(served.read(1)).rejects.toThrow('damaged')],
  ['the scrub', (_, story) => story.wait(11_000)],
])('damage that %s finds in every copy shows in the status, with no drain', async (_, find) => {
  const { story, served } = await circle();
  await served.write(1, 7, { fua: true });
  for (const name of ['a', 'r1']) story.damage(name, 7);
  await find(served, story);
  await story.wait(1000);
  expect(served.status().damagedBytes).toBe(BLOCK);
});
