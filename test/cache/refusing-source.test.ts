// A fault of one block holds up only that block.
import { expect, test } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { MIB } from '../../src/util/units.js';
import { BLOCK, Story } from '../support/story.js';

/** Returns what heals it. */
function spoil(story, block, defect = 'write') {
  story.source.medium.badBlocks.set(block, defect);
  return () => story.source.medium.badBlocks.clear();
}

test.each([[[]], [['r:1']]])(
  'with the replicas %j, a bad block stays dirty and the rest goes on',
  async (replicas) => {
    const story = new Story();
    const heal = spoil(story, 5);
    if (replicas.length > 0) await story.replica('r');
    const served = await story.serve('a', { replicas });
    const { sessions } = story.source.totals;
    await served.write(0, 1, { blocks: 16, fua: true });
    // Several times what the log holds.
    for (let round = 2; round < 60; round++) await served.write(32, round, { blocks: 16, fua: true });
    await expect(served.drain()).rejects.toThrow(
      /refuses 4 KiB of dirty data, at byte 20480.*Repair the source/,
    );
    expect([story.onSource(4, 5, 6, 32), await served.read(5)]).toEqual([[1, 0, 1, 59], [1]]);
    expect(served.status()).toMatchObject({
      dirtyBytes: BLOCK,
      refusedBytes: BLOCK,
      problem: expect.stringMatching(/byte 20480/),
    });
    expect(story.source.totals.sessions).toBe(sessions);

    served.kill();
    const restarted = await story.serve('a', { replicas });
    expect(await restarted.read(5)).toEqual([1]);
    await expect(restarted.drain()).rejects.toThrow(/byte 20480/);
    heal();
    await story.until(() => restarted.status().dirtyBytes === 0);
    expect([story.onSource(5), restarted.status().problem]).toEqual([[1], undefined]);
  },
);

test('a drain tries a refused block again before it reports it', async () => {
  const story = new Story();
  const heal = spoil(story, 5);
  const served = await story.serve('a');
  await served.write(5, 1);
  story.source.onRequest = () => void (served.status().refusedBytes > 0 && heal());
  await served.drain();
  expect(story.onSource(5)).toEqual([1]);
});

test('a bad block inside a trimmed range reads as zeros, and the rest is zeroed', async () => {
  const story = new Story();
  story.source.poke(0, Buffer.alloc(64 * BLOCK, 9));
  const heal = spoil(story, 5);
  const served = await story.serve('a');
  await served.run(() => served.device.trim(0, 64 * BLOCK));
  await expect(served.drain()).rejects.toThrow(/byte 20480/);
  expect([story.onSource(4, 5, 6, 63), await served.read(5)]).toEqual([[0, 9, 0, 0], [0]]);
  heal();
  await served.drain();
  expect(story.onSource(5)).toEqual([0]);
});

test('a bad block that only a flush reports is found', async () => {
  const story = new Story();
  spoil(story, 5, 'flush');
  const served = await story.serve('a');
  await served.write(0, 1, { blocks: 16 });
  await expect(served.drain()).rejects.toThrow(/byte 20480/);
  expect(served.status().dirtyBytes).toBe(BLOCK);
});

test('write-through does not acknowledge a block that the source refuses', async () => {
  const story = new Story();
  spoil(story, 5);
  const served = await story.serve('a', {
    mode: 'write-through',
    ioTimeoutMs: 5000,
  });
  await expect(served.write(5, 1)).rejects.toThrow(/byte 20480/);
  await served.write(6, 2);
  expect([story.onSource(5, 6), served.status().unprotected]).toEqual([[0, 2], true]);
});

test('the volume counts as unprotected while a refused block is on its host alone', async () => {
  const story = new Story();
  spoil(story, 5);
  const replica = await story.replica('r');
  await story.witness('w');
  const served = await story.serve('a', {
    replicas: ['r:1'],
    witnesses: ['w:1'],
  });
  await served.write(5, 1, { fua: true });
  replica.kill();
  await story.wait(20_000);
  served.kill();
  await expect(story.serve('b', { replicas: ['r:1'], witnesses: ['w:1'] })).rejects.toThrow();
  expect((await story.inspect('a')).volumes[0].unprotected).toBe(true);
});

test('a takeover flushes the rest, names the bad block, and finishes once that is mended', async () => {
  const story = new Story();
  const heal = spoil(story, 5);
  const replica = await story.replica('r');
  const served = await story.serve('a', { replicas: ['r:1'] });
  await served.write(0, 1, { blocks: 16, fua: true });
  served.kill();
  await story.wait(30_000);
  expect([story.onSource(4, 5, 6), replica.volume().problem]).toEqual([
    [1, 0, 1],
    expect.stringMatching(/byte 20480/),
  ]);
  expect(story.source.totals.writtenBlocks).toBeLessThan(32);
  heal();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(5)).toEqual([1]);
});

test('a recovery keeps the log of a refused block, and sets it aside under --force', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(0, 1, { blocks: 16, fua: true });
  served.kill();
  spoil(story, 5);
  await expect(story.recover('a')).rejects.toThrow(/byte 20480.*log is kept/);
  expect(story.onSource(4, 5, 6)).toEqual([1, 0, 1]);
  expect(await story.recover('a', { force: true })).toMatchObject({ lostBytes: BLOCK });
  expect((await story.inspect('a')).logs).toMatchObject([{ setAside: true }]);
});

test('a sampled block that cannot be read keeps nobody from the source', async () => {
  const story = new Story();
  const first = await story.serve('a');
  await first.write(40, 1, { fua: true });
  first.kill();
  spoil(story, 0, 'read');
  const replica = await story.replica('r');
  const served = await story.serve('a', { replicas: ['r:1'] });
  expect(served.inSync()).toEqual(['r:1']);
  served.kill();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(40)).toEqual([1]);
});

/** Its first blocks need new space. There is none until as many blocks from `roomAt` on have been trimmed. */
function fill(story, roomAt) {
  story.source.medium.space = { unallocated: new Set(Array(roomAt).keys()), freeBlocks: 0 };
}

test.each([1, 100])('a trim makes room on a full source for %d older blocks', async (blocks) => {
  const story = new Story({ sizeBytes: 4 * MIB });
  fill(story, 900);
  const served = await story.serve('a', { writebackDelayMs: 100, cacheBytes: 2 * MIB });
  await served.write(0, 1, { blocks, fua: true });
  await story.wait(10_000);
  expect([served.status().problem, await served.read(500)]).toEqual([
    expect.stringMatching(/Give the source room/),
    [0],
  ]);
  await served.run(() => served.device.trim(900 * BLOCK, blocks * BLOCK));
  await story.until(() => served.status().dirtyBytes === 0);
  expect([story.onSource(0, blocks - 1), story.source.totals.sessions]).toEqual([[1, 1], 2]);
});

test('a takeover sends a trim ahead to a full source', async () => {
  const story = new Story({ sizeBytes: 64 * MIB });
  fill(story, 8192);
  const replica = await story.replica('r', { capacityBytes: 64 * MIB });
  const served = await story.serve('a', { replicas: ['r:1'], cacheBytes: 64 * MIB });
  for (let mib = 4; mib < 22; mib++) await served.write(256 * mib, 1, { blocks: 256 });
  await served.run(() => served.device.trim(8192 * BLOCK, 18 * MIB));
  served.kill();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(1024, 22 * 256 - 1)).toEqual([1, 1]);
});

test('dirty data is served over a source that is read-only for a while, and then drained', async () => {
  const story = new Story();
  const first = await story.serve('a');
  await first.write(1, 1, { fua: true });
  first.kill();
  story.source.medium.isReadOnly = true;
  const served = await story.serve('a', { writebackDelayMs: 100 });
  await story.wait(5000);
  expect([await served.read(1, 100), served.status().problem]).toEqual([
    [1, 0],
    expect.stringMatching(/writable again/),
  ]);
  story.source.medium.isReadOnly = false;
  await story.until(() => served.status().dirtyBytes === 0);
  expect(story.onSource(1)).toEqual([1]);
});

test.each([false, true])(
  'a forced recovery leaves out only a block that a flush reports, where a failed FUA ends the session: %s',
  async (fuaIsFlush) => {
    const story = new Story();
    const served = await story.serve('a');
    await served.write(0, 1, { blocks: 16, fua: true });
    served.kill();
    spoil(story, 5, 'flush');
    story.source.fuaIsFlush = fuaIsFlush;
    expect(await story.recover('a', { force: true })).toMatchObject({ lostBytes: BLOCK });
    story.source.restart(0);
    expect(story.onSource(0, 4, 5, 6, 15)).toEqual([1, 1, 0, 1, 1]);
  },
);

test('write-back finds a bad block although each failed FUA ends the session', async () => {
  const story = new Story();
  spoil(story, 5, 'flush');
  story.source.fuaIsFlush = true;
  const served = await story.serve('a', { writebackDelayMs: 100 });
  await served.write(0, 1, { blocks: 16, fua: true });
  await story.wait(60_000);
  story.source.restart(0);
  expect([served.status().dirtyBytes, story.onSource(0, 4, 5, 6, 15)]).toEqual([BLOCK, [1, 1, 0, 1, 1]]);
});

test('refused blocks that fail again, one a session, do not hold up a small log', async () => {
  const story = new Story();
  story.source.fuaIsFlush = true;
  const served = await story.serve('a', { writebackDelayMs: 100, cacheBytes: MIB / 2 });
  for (let block = 0; block < 7; block++) {
    spoil(story, block, 'flush');
    await served.write(block, 1, { fua: true });
    await story.until(() => served.status().refusedBytes > block * BLOCK);
  }
  await served.write(20, 2, { fua: true });
  await expect(served.drain()).rejects.toThrow(/refuses 28 KiB/);
  story.source.restart(0);
  expect(story.onSource(20)).toEqual([2]);
  await story.until(() => !served.status().sourceConnected);
  expect(served.status().problem).toMatch(/not available.*Also, the source refuses 28 KiB/);
});

/** 100 dirty blocks, for which the source has had no room for a while. */
async function overFullSource() {
  const story = new Story({ sizeBytes: 4 * MIB });
  fill(story, 900);
  const served = await story.serve('a', { writebackDelayMs: 100, cacheBytes: 2 * MIB });
  await served.write(0, 1, { blocks: 100, fua: true });
  await story.wait(10_000);
  return { story, served };
}

test('a trim frees the dirty data that a full source refuses', async () => {
  const { story, served } = await overFullSource();
  await served.run(() => served.device.trim(0, 100 * BLOCK));
  await story.until(() => served.status().dirtyBytes === 0);
  expect([story.onSource(0, 99), story.source.totals.writtenBlocks]).toEqual([[0, 0], 0]);
});

test('a trim that was sent ahead to a full source, and timed out, is sent again', async () => {
  const { story, served } = await overFullSource();
  let dropped;
  story.source.queue.speed = { extraMs: (request) => (request === dropped ? 31_000 : 0) };
  story.source.onRequest = (request) => {
    if (dropped || request.kind !== 'zero') return;
    dropped = request;
    throw new BelayError('IO', 'this answer comes too late');
  };
  await served.run(() => served.device.trim(900 * BLOCK, 100 * BLOCK));
  await story.wait(100_000);
  expect([story.source.totals.timeouts, served.status().dirtyBytes]).toEqual([1, 0]);
  expect(story.onSource(0, 99)).toEqual([1, 1]);
});

test('degraded write-through answers a superseded write only once its block is on the source', async () => {
  const story = new Story({ sizeBytes: 16 * MIB });
  story.source.queue.speed = { blockMs: 5 };
  const replica = await story.replica('r', { capacityBytes: 64 * MIB });
  await story.witness('w');
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'], cacheBytes: 64 * MIB });
  replica.kill();
  const first = served.beginWrite(5, 1);
  // More than one window lies between the two writes.
  for (let count = 0; count < 900; count++) {
    if (count % 20 === 0) await story.wait(1);
    served.beginWrite(100 + 2 * count, 3);
  }
  await story.wait(1);
  served.beginWrite(5, 2);
  await story.until(() => first.outcome !== 'waiting');
  story.source.restart(0);
  expect([first.outcome, story.onSource(5)[0] > 0]).toEqual(['done', true]);
});

test('a flush fails while a refused block that it covers is on one host alone', async () => {
  const story = new Story();
  spoil(story, 5);
  const replica = await story.replica('r');
  await story.witness('w');
  const served = await story.serve('a', { replicas: ['r:1'], witnesses: ['w:1'], replication: 'async' });
  await served.write(1, 1, { fua: true });
  replica.kill();
  await served.write(5, 1);
  await story.until(() => served.status().refusedBytes > 0);
  await expect(served.flush()).rejects.toMatchObject({ code: 'IO' });
});

test('a source that fails every 53rd write is drained', async () => {
  const story = new Story({ sizeBytes: 16 * MIB });
  let writes = 0;
  story.source.onRequest = ({ kind }) => {
    if (kind === 'write' && ++writes % 53 === 0) throw new BelayError('IO', 'the source failed');
  };
  const served = await story.serve('a', { cacheBytes: 64 * MIB });
  const blocks = Array.from({ length: 200 }, (_, index) => 2 * index);
  for (const block of blocks) await served.write(block, 1);
  await served.drain();
  story.source.restart(0);
  expect(story.onSource(...blocks)).not.toContain(0);
});
