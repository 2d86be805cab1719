import { expect, test } from 'vitest';
import { GIB, KIB, MIB, TIB } from '../../src/util/units.js';
import { BLOCK, filled, FOLDER, Story } from '../support/story.js';

test('nothing is written back before the delay, and all of it after', async () => {
  const story = new Story();
  const served = await story.serve('a', { writebackDelayMs: 30_000 });
  await served.write(3, 7, { fua: true });
  await story.wait(29_000);
  expect([story.onSource(3), served.status().dirtyBytes]).toEqual([[0], BLOCK]);
  await story.wait(2000);
  expect([story.onSource(3), served.status().dirtyBytes]).toEqual([[7], 0]);
});

test('scattered and repeated writes to neighbouring blocks become one request', async () => {
  const story = new Story();
  const served = await story.serve('a', { cacheBytes: 16 * MIB });
  for (const block of [5, 2, 7, 3, 2, 6, 4, 5]) await served.write(block, block);
  const { flush } = story.source.counts;
  await served.drain();
  expect(story.source.counts).toMatchObject({ write: 1, flush: flush + 1 });
  expect(story.onSource(2, 3, 4, 5, 6, 7)).toEqual([2, 3, 4, 5, 6, 7]);
});

test.each([
  [
    'flush',
    [
      [1, 0],
      [1, 2],
      [3, 2],
    ],
  ],
  [
    'any',
    [
      [3, 0],
      [3, 2],
    ],
  ],
])(
  'with no replica and --writeback-order %s, the source passes through these states',
  async (writebackOrder, states) => {
    const story = new Story();
    story.source.latencyMs = 0;
    const served = await story.serve('a', { writebackOrder, cacheBytes: 16 * MIB });
    for (const [block, value] of [
      [0, 1],
      [9, 2],
      [0, 3],
    ])
      await served.write(block, value, { fua: true });
    const seen = [];
    story.source.onChange = () => seen.push(story.onSource(0, 9));
    await served.drain();
    expect(seen.length).toBe(states.length);
    if (writebackOrder === 'flush') expect(seen).toEqual(states);
    expect(seen.at(-1)).toEqual([3, 2]);
  },
);

test('write-through answers only when the source has flushed', async () => {
  const story = new Story();
  const served = await story.serve('a', { mode: 'write-through' });
  await served.write(1, 9);
  story.source.restart(0);
  expect(story.onSource(1)).toEqual([9]);
});

test.each([
  ['write-back', 0],
  ['write-around', 1],
])('in %s, reading what was written back takes %d source reads', async (mode, reads) => {
  const story = new Story();
  const served = await story.serve('a', { mode });
  await served.write(40, 9);
  await served.drain();
  const before = story.source.counts.read;
  expect(await served.read(40)).toEqual([9]);
  expect(story.source.counts.read - before).toBe(reads);
});

test('a full cache holds writers for as long as the source is down, and fails none', async () => {
  const story = new Story();
  const served = await story.serve('a', { cacheBytes: 256 * KIB });
  story.source.fault = 'down';
  const write = served.begin((device) => device.write(0, filled(5, 200)));
  await story.wait(60_000);
  expect([write.outcome, served.status().problem]).toEqual([
    'waiting',
    expect.stringContaining('source is not available'),
  ]);
  story.source.fault = 'none';
  await story.until(() => write.outcome === 'done');
  expect(await served.read(0, 199)).toEqual([5, 5]);
});

test('a read miss outlasts a short outage, and fails after the I/O timeout of a long one', async () => {
  const story = new Story();
  const served = await story.serve('a');
  const read = (block) => served.begin((device) => device.read(block * BLOCK, Buffer.alloc(BLOCK)));
  story.source.fault = 'down';
  const early = read(50);
  await story.wait(20_000);
  const late = read(150);
  await story.wait(6000);
  story.source.fault = 'none';
  await story.wait(3000);
  expect([early.outcome, late.outcome]).toEqual(['TIMEOUT', 'done']);
});

test('write-back that a restarted source forgot is sent again', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(1, 4);
  story.source.onChange = () => {
    story.source.onChange = undefined;
    story.world.scheduler.after(0, () => story.source.restart(0));
  };
  await served.drain();
  story.source.restart(0);
  expect([story.onSource(1), story.source.counts.write]).toEqual([[4], 2]);
});

test('a drain fails while the source reports errors, and the data stays dirty', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(1, 4);
  story.source.fault = 'eio';
  await expect(served.drain()).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('I/O error'),
  });
  story.source.fault = 'none';
  await served.drain();
  expect(story.onSource(1)).toEqual([4]);
});

test('--writeback-rate caps a drain', async () => {
  const story = new Story();
  const served = await story.serve('a', { cacheBytes: 4 * MIB, writebackRate: 100 * KIB });
  for (let block = 0; block < 200; block += 4) await served.write(block, 1, { blocks: 2 });
  const startMs = story.world.nowMs;
  await served.drain();
  expect(story.world.nowMs - startMs).toBeGreaterThan(3800);
  expect(story.world.nowMs - startMs).toBeLessThan(4400);
});

test('trimming 2 TiB takes a few log blocks, and reads go on meanwhile', async () => {
  const story = new Story({ sizeBytes: 2 * TIB });
  const served = await story.serve('a');
  const last = (2 * TIB) / BLOCK - 1;
  await served.write(last, 3);
  await served.run(() =>
    Promise.all(Array.from({ length: 1024 }, (_, piece) => served.device.trim(piece * 2 * GIB, 2 * GIB))),
  );
  await served.write(77, 8);
  expect(served.status().logUsedBytes).toBeLessThanOrEqual(8 * BLOCK);
  expect(await served.read(last, 77, 78)).toEqual([0, 8, 0]);
  await served.drain();
  expect(story.onSource(last, 77)).toEqual([0, 8]);
});

test('partial writes to one block at once all take effect', async () => {
  const story = new Story();
  const served = await story.serve('a');
  const sector = (index) => served.device.write(BLOCK + index * 512, Buffer.alloc(512, index + 1));
  await served.run(() => Promise.all([0, 1, 2, 3, 4, 5, 6, 7].map(sector)));
  expect([...(await served.readBytes(BLOCK, BLOCK)).filter((_, at) => at % 512 === 0)]).toEqual([
    1, 2, 3, 4, 5, 6, 7, 8,
  ]);
});

test('a partial write does not undo a whole one that overtook it', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.run(() =>
    Promise.all([served.device.write(0, Buffer.alloc(512, 1)), served.device.write(0, filled(2))]),
  );
  expect((await served.readBytes(512, BLOCK - 512)).every((byte) => byte === 2)).toBe(true);
});

test('block status shows dirty data and dirty zeros', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.run(() => served.device.zero(0, 8 * BLOCK, { mayPunch: true }));
  await served.write(2, 1);
  expect(await served.run(() => served.device.extents(100, 8 * BLOCK - 100))).toEqual([
    { lengthBytes: 2 * BLOCK - 100, hole: true, zero: true },
    { lengthBytes: BLOCK, hole: false, zero: false },
    { lengthBytes: 5 * BLOCK, hole: true, zero: true },
  ]);
});

test('a file system that fills later holds writers back, and loses nothing', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(0, 1, { fua: true });
  story.machine('a').disk.fault = 'full';
  const write = served.begin((device) => device.write(BLOCK, filled(2, 60)));
  await story.wait(40_000);
  expect([write.outcome, await served.read(0)]).toEqual(['waiting', [1]]);
  story.machine('a').disk.fault = 'none';
  await story.until(() => write.outcome === 'done');
  await served.stop();
  expect(story.onSource(0, 1, 60)).toEqual([1, 2, 2]);
});

test('the hot list warms a restarted cache, from the source', async () => {
  const story = new Story();
  const first = await story.serve('a');
  await first.read(64);
  await first.stop();
  story.source.poke(64 * BLOCK, filled(6));
  const second = await story.serve('a');
  await story.wait(2000);
  const before = story.source.counts.read;
  expect([await second.read(64), story.source.counts.read]).toEqual([[6], before]);
});

test('a read-only volume refuses changes and leaves the source unclaimed', async () => {
  const story = new Story();
  const reader = await story.serve('a', { readOnly: true });
  await expect(reader.write(0, 1)).rejects.toMatchObject({ code: 'READ_ONLY' });
  await expect(reader.run(() => reader.device.trim(0, BLOCK))).rejects.toMatchObject({ code: 'READ_ONLY' });
  await story.serve('b');
  expect(
    [...story.machine('a').disk.folder(FOLDER).files.entries.keys()].filter((file) => file.endsWith('.log')),
  ).toEqual([]);
});
