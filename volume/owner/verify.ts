import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import { describeLost } from '../../src/cache/lost-blocks.js';
import type { Progress, VerifyReport } from '../../src/control/status.js';
import { messageOf, rethrowBug } from '../../src/errors.js';
import { type Clock, sleep } from '../../src/host/clock.js';
import { badBlocks, type Sequence, type WholeRecord } from '../../src/log/record.js';
import type { Sender } from './sender.js';

const STEP_BLOCKS = 512;
const MAX_PROBLEMS = 100;

/** Compares the dirty records with each in-sync replica, and the read cache with the source. Repairs what it can. */
export async function verify(
  clock: Clock,
  cache: Cache,
  senders: readonly Sender[],
  onProgress: (progress: Progress) => void,
): Promise<VerifyReport> {
  const { log, clean } = cache;
  const problems: string[] = [];
  const note = (problem: string): unknown => problems.length < MAX_PROBLEMS && problems.push(problem);
  const reachable = new Set(senders);
  const repairedBefore = cache.figures().counters.repairedBlocks;
  let repairedElsewhere = 0;
  let doneBytes = 0;
  const totalBytes = log.usedBlocks * BLOCK_BYTES + clean.stats().cachedBytes;

  const compare = async (sender: Sender, records: WholeRecord[]): Promise<void> => {
    let theirs: WholeRecord[] = [];
    for (const { header } of records.filter(({ header }) => header.sequence <= sender.written)) {
      const { sequence } = header;
      if (!sender.log) throw new Error(sender.problem ?? 'it is not connected');
      if (theirs.length === 0) theirs = await sender.log.readRecords(sequence, STEP_BLOCKS);
      const copy = theirs.shift();
      const wrongBlocks = copy?.header.bytes.equals(header.bytes)
        ? badBlocks(copy).length
        : 1 + header.blockCount;
      if (wrongBlocks === 0 || sequence <= log.mark) continue;
      const isRepaired = await sender.repair(sequence);
      if (isRepaired) repairedElsewhere += wrongBlocks;
      note(
        `Record ${sequence} was damaged on ${sender.node.address}, and ${isRepaired ? 'was' : 'could not be'} repaired.`,
      );
    }
  };

  for (let next: Sequence = log.mark + 1, { tail } = log; next <= tail; next = Math.max(next, log.mark + 1)) {
    // Records that are in memory come without a pause, and clients and heartbeats need one.
    await sleep(clock, 0);
    const records = await log.readRecords(next, STEP_BLOCKS);
    const damaged =
      records.length === 0
        ? [next]
        : records.filter((record) => badBlocks(record).length > 0).map(({ header }) => header.sequence);
    for (const sequence of damaged) {
      if (sequence <= log.mark) continue;
      note(
        `Record ${sequence} was damaged in the cache, and ${(await cache.repair(sequence)) === 'repaired' ? 'was' : 'could not be'} repaired.`,
      );
    }
    for (const sender of reachable) {
      await compare(sender, records).catch((error: unknown) => {
        rethrowBug(error);
        reachable.delete(sender);
        note(`${sender.node.address} could not be checked: ${messageOf(error)}`);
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
