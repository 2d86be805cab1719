import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import { describeLost } from '../../src/cache/lost-blocks.js';
import type { Progress, VerifyReport } from '../../src/control/status.js';
import { messageOf, rethrowBug } from '../../src/errors.js';
import { type Clock, sleep } from '../../src/host/clock.js';
import { badBlocks, type Sequence, type WholeRecord } from '../../src/log/record.js';
import type { Feed } from './sender.js';

const STEP_BLOCKS = 512;
const MAX_PROBLEMS = 100;

/** Compares the dirty records with each in-sync replica, and the read cache with the source. Repairs what it can. */
export async function verify(
  clock: Clock,
  cache: Cache,
  feeds: readonly Feed[],
  onProgress: (progress: Progress) => void,
): Promise<VerifyReport> {
  const { log, clean } = cache;
  const problems: string[] = [];
  const note = (problem: string): unknown => problems.length < MAX_PROBLEMS && problems.push(problem);
  const reachable = new Set(feeds);
  const repairedBefore = cache.figures().counters.repairedBlocks;
  let repairedElsewhere = 0;
  let doneBytes = 0;
  const totalBytes = log.usedBlocks * BLOCK_BYTES + clean.stats().cachedBytes;

  const compare = async (feed: Feed, records: WholeRecord[]): Promise<void> => {
    let theirs: WholeRecord[] = [];
    for (const { header } of records.filter(({ header }) => header.sequence <= feed.written)) {
      const { sequence } = header;
      if (!feed.log) throw new Error(feed.problem ?? 'it is not connected');
      if (theirs.length === 0) theirs = await feed.log.readRecords(sequence, STEP_BLOCKS);
      const copy = theirs.shift();
      const wrongBlocks = copy?.header.bytes.equals(header.bytes)
        ? badBlocks(copy).length
        : 1 + header.blockCount;
      if (wrongBlocks === 0 || sequence <= log.mark) continue;
      const isRepaired = await feed.repair(sequence);
      if (isRepaired) repairedElsewhere += wrongBlocks;
      note(
        `Record ${sequence} was damaged on ${feed.seat.address}, and ${isRepaired ? 'was' : 'could not be'} repaired.`,
      );
    }
  };

  for (let next: Sequence = log.mark + 1, { tail } = log; next <= tail; next = Math.max(next, log.mark + 1)) {
    // Records that are in memory come without a pause, and clients and pulses need one.
    await sleep(clock, 0);
    const records = await log.readRecords(next, STEP_BLOCKS);
    const damaged =
      records.length === 0
        ? [next]
        : records.filter((record) => badBlocks(record).length > 0).map(({ header }) => header.sequence);
    for (const sequence of damaged) {
      if (sequence <= log.mark) continue;
      note(
        `Record ${sequence} was damaged in the cache, and ${(await cache.mend(sequence)) === 'mended' ? 'was' : 'could not be'} repaired.`,
      );
    }
    for (const feed of reachable) {
      await compare(feed, records).catch((error: unknown) => {
        rethrowBug(error);
        reachable.delete(feed);
        note(`${feed.seat.address} could not be checked: ${messageOf(error)}`);
      });
    }
    next += Math.max(1, records.length);
    for (const { header } of records) doneBytes += (1 + header.blockCount) * BLOCK_BYTES;
    onProgress({ doneBytes: Math.min(doneBytes, totalBytes), totalBytes });
  }
  const { checkedBytes, staleBlocks } = await clean.verify((done) =>
    onProgress({ doneBytes: Math.min(doneBytes + done, totalBytes), totalBytes }),
  );
  if (staleBlocks > 0)
    note(
      `${staleBlocks} cached blocks differed from the source, and were dropped. Something else may be writing to it.`,
    );
  const lost = cache.lostBlocks();
  if (lost.length > 0) note(`${describeLost(lost)}.`);
  return {
    checkedBytes: doneBytes + checkedBytes,
    repairedBlocks: cache.figures().counters.repairedBlocks - repairedBefore + repairedElsewhere,
    problems,
  };
}
