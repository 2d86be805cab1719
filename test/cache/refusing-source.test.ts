// A fault of one block holds up only that block.
import { expect, test } from 'vitest';
import { BelayError } from '../../src/errors.js';
import { MIB } from '../../src/units.js';
import { changes, covers, scripted } from '../support/scripted-source.js';
import { BLOCK, Story } from '../support/story.js';

/** Block 5 takes no writes until `heal` is called. */
function withBadBlock(story) {
  let isBad = true;
  const source = scripted(story.source, (request) =>
    isBad && changes(request) && covers(request, 5) ? 'IO' : 0,
  );
  return Object.assign(source, { heal: () => (isBad = false) });
}

test.each([[[]], [['r:1']]])(
  'with the replicas %j, a bad block stays dirty and the rest goes on',
  async (replicas) => {
    const story = new Story();
    const source = withBadBlock(story);
    if (replicas.length > 0) await story.replica('r');
    const served = await story.serve('a', { source, replicas });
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
    expect(source.counts.open).toBe(2);

    served.kill();
    const restarted = await story.serve('a', { source, replicas });
    expect(await restarted.read(5)).toEqual([1]);
    await expect(restarted.drain()).rejects.toThrow(/byte 20480/);
    source.heal();
    await story.until(() => restarted.status().dirtyBytes === 0);
    expect([story.onSource(5), restarted.status().problem]).toEqual([[1], undefined]);
  },
);

test('a bad block inside a trimmed range reads as zeros, and the rest is zeroed', async () => {
  const story = new Story();
  story.source.poke(0, Buffer.alloc(64 * BLOCK, 9));
  const source = withBadBlock(story);
  const served = await story.serve('a', { source });
  await served.run(() => served.device.trim(0, 64 * BLOCK));
  await expect(served.drain()).rejects.toThrow(/byte 20480/);
  expect([story.onSource(4, 5, 6, 63), await served.read(5)]).toEqual([[0, 9, 0, 0], [0]]);
  source.heal();
  await served.drain();
  expect(story.onSource(5)).toEqual([0]);
});

test('a bad block that only a flush reports is found', async () => {
  const story = new Story();
  let isLost = false;
  const source = scripted(story.source, (request) => {
    const isHit = changes(request) && covers(request, 5);
    if (isHit && request.fua) return 'IO';
    const fails = request.call === 'flush' && isLost;
    isLost = isHit || (isLost && !fails);
    return fails ? 'IO' : 0;
  });
  const served = await story.serve('a', { source });
  await served.write(0, 1, { blocks: 16 });
  await expect(served.drain()).rejects.toThrow(/byte 20480/);
  expect(served.status().dirtyBytes).toBe(BLOCK);
});

test('write-through does not acknowledge a block that the source refuses', async () => {
  const story = new Story();
  const served = await story.serve('a', {
    source: withBadBlock(story),
    mode: 'write-through',
    ioTimeoutMs: 5000,
  });
  await expect(served.write(5, 1)).rejects.toThrow(/byte 20480/);
  await served.write(6, 2);
  expect([story.onSource(5, 6), served.status().unprotected]).toEqual([[0, 2], true]);
});

test('the volume counts as unprotected while a refused block is on its host alone', async () => {
  const story = new Story();
  const replica = await story.replica('r');
  await story.witness('w');
  const served = await story.serve('a', {
    source: withBadBlock(story),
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
  const source = withBadBlock(story);
  const replica = await story.replica('r', { source });
  const served = await story.serve('a', { replicas: ['r:1'] });
  await served.write(0, 1, { blocks: 16, fua: true });
  served.kill();
  await story.wait(30_000);
  expect([story.onSource(4, 5, 6), replica.volume().problem]).toEqual([
    [1, 0, 1],
    expect.stringMatching(/byte 20480/),
  ]);
  expect(source.counts.writtenBlocks).toBeLessThan(32);
  source.heal();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(5)).toEqual([1]);
});

test('a recovery keeps the log of a refused block, and sets it aside under --force', async () => {
  const story = new Story();
  const served = await story.serve('a');
  await served.write(0, 1, { blocks: 16, fua: true });
  served.kill();
  const source = withBadBlock(story);
  await expect(story.recover('a', { through: source })).rejects.toThrow(/byte 20480.*log is kept/);
  expect(story.onSource(4, 5, 6)).toEqual([1, 0, 1]);
  expect(await story.recover('a', { through: source, force: true })).toMatchObject({ lostBytes: BLOCK });
  expect((await story.inspect('a')).logs).toMatchObject([{ setAside: true }]);
});

test('a sampled block that cannot be read keeps nobody from the source', async () => {
  const story = new Story();
  let isBad = false;
  const source = scripted(story.source, (request) =>
    isBad && request.call === 'read' && covers(request, 0) ? 'IO' : 0,
  );
  const first = await story.serve('a', { source });
  await first.write(40, 1, { fua: true });
  first.kill();
  isBad = true;
  const replica = await story.replica('r', { source });
  const served = await story.serve('a', { source, replicas: ['r:1'] });
  expect(served.inSync()).toEqual(['r:1']);
  served.kill();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(40)).toEqual([1]);
});

/** It has no room for writes until block 900 has been trimmed. */
function fullSource(story) {
  let isFull = true;
  return scripted(story.source, (request) => {
    if (request.call === 'zero' && covers(request, 900)) isFull = false;
    return isFull && request.call === 'write' ? 'NO_SPACE' : 0;
  });
}

test.each([1, 100])('a trim makes room on a full source for %d older blocks', async (blocks) => {
  const story = new Story({ sizeBytes: 4 * MIB });
  const source = fullSource(story);
  const served = await story.serve('a', { source, writebackDelayMs: 100, cacheBytes: 2 * MIB });
  await served.write(0, 1, { blocks, fua: true });
  await story.wait(10_000);
  expect([served.status().problem, await served.read(500)]).toEqual([
    expect.stringMatching(/Give the source room/),
    [0],
  ]);
  await served.run(() => served.device.trim(900 * BLOCK, BLOCK));
  await story.until(() => served.status().dirtyBytes === 0);
  expect([story.onSource(0, blocks - 1), source.counts.open]).toEqual([[1, 1], 2]);
});

test('a takeover sends a trim ahead to a full source', async () => {
  const story = new Story({ sizeBytes: 64 * MIB });
  const replica = await story.replica('r', { source: fullSource(story), capacityBytes: 64 * MIB });
  const served = await story.serve('a', { replicas: ['r:1'], cacheBytes: 64 * MIB });
  for (let mib = 4; mib < 22; mib++) await served.write(256 * mib, 1, { blocks: 256 });
  await served.run(() => served.device.trim(900 * BLOCK, BLOCK));
  served.kill();
  await story.until(() => replica.volume().state === 'taken-over');
  expect(story.onSource(1024, 22 * 256 - 1)).toEqual([1, 1]);
});

test('dirty data is served over a source that is read-only for a while, and then drained', async () => {
  const story = new Story();
  const first = await story.serve('a');
  await first.write(1, 1, { fua: true });
  first.kill();
  let isReadOnly = true;
  const connector = (process) => {
    const inner = story.source.connector(process);
    const open = async (options) => {
      const session = await inner.open(options);
      if (!isReadOnly) return session;
      const write = () => Promise.reject(new BelayError('READ_ONLY', 'The export is read-only.'));
      return Object.assign(session, { write, info: { ...session.info, readOnly: true } });
    };
    return { uri: inner.uri, open };
  };
  const served = await story.serve('a', { source: { connector }, writebackDelayMs: 100 });
  await story.wait(5000);
  expect([await served.read(1, 100), served.status().problem]).toEqual([
    [1, 0],
    expect.stringMatching(/writable again/),
  ]);
  isReadOnly = false;
  await story.until(() => served.status().dirtyBytes === 0);
  expect(story.onSource(1)).toEqual([1]);
});
