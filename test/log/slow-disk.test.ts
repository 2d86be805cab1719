import { expect, test } from 'vitest';
import { CountedBacklog } from '../../src/system/io/backlog.js';
import { BLOCK } from '../support/story.js';
import { circle } from '../volume/circle.js';

/** Puts the disk under a log behind by so many blocks. */
function fallBehind(log, kind, blocks) {
  const backlogs = { log: new CountedBacklog(0), fills: new CountedBacklog(0) };
  log.home.data.folder.backlogs = backlogs;
  backlogs[kind].bytes = blocks * BLOCK;
  return backlogs[kind];
}

test('while the cache disk is behind, writes wait and reads go on', async () => {
  const { story, served } = await circle();
  await served.write(1, 1);
  const backlog = fallBehind(served.replicator.context.folder.log, 'log', 1);
  const write = served.beginWrite(2, 2);
  await story.wait(5000);
  expect([write.outcome, await served.read(1)]).toEqual(['waiting', [1]]);
  backlog.done(BLOCK);
  await story.wait(50);
  expect(write.outcome).toBe('done');
});

test('a replica whose disk is behind acknowledges as much as that disk takes', async () => {
  const { story, served, r1 } = await circle();
  await served.write(0, 1, { fua: true });
  const { log } = [...r1.target.held.values()][0].replicaLog;
  const backlog = fallBehind(log, 'log', 100);
  const writes = [];
  for (const block of [1, 2]) {
    writes.push(served.beginWrite(block, 2));
    await story.wait(10);
  }
  const seen = [];
  for (const blocks of [0, 98, 2]) {
    backlog.done(blocks * BLOCK);
    await story.wait(20);
    seen.push(writes.filter(({ outcome }) => outcome === 'done').length);
  }
  expect([seen, served.inSync()]).toEqual([[0, 1, 2], [r1.address]]);
});

test('write-back waits for the fills that it causes', async () => {
  const { story, served } = await circle();
  await served.write(1, 1, { fua: true });
  const backlog = fallBehind(served.replicator.context.folder.log, 'fills', 1);
  const drain = served.begin(() => served.replicator.drain());
  await story.wait(500);
  expect(story.onSource(1)).toEqual([0]);
  backlog.done(BLOCK);
  await story.wait(500);
  expect([story.onSource(1), drain.outcome]).toEqual([[1], 'done']);
});
