// Brings a folder's log up to the in-sync replicas' history: its own log, a standby's copy, or a new copy.
import type { Lease } from '../../heartbeat/lease.js';
import { copiesToConsult, isInSync } from '../../heartbeat/volume-record.js';
import type { Consultation, History } from '../../replica/copies.js';
import { MAX_FETCH_BLOCKS } from '../../replica/mirror-protocol.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { DROP_ADVICE } from '../../src/control/status.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import type { Log } from '../../src/log/log.js';
import type { WholeRecord } from '../../src/log/record.js';
import type { CacheFolder } from '../folder/cache-folder.js';

/** Not now: the message says what is waited for. */
export class NotYet extends BelayError {
  constructor(message: string) {
    super('UNREACHABLE', message);
  }
}

/** The replicas may be ahead, after a power cut, and may have what was damaged here. False if the log is given up. */
export async function completeOwnLog(
  lease: Lease,
  folder: CacheFolder,
  { history, wholeCount, absent }: Consultation,
  mayDiscard: boolean,
): Promise<boolean> {
  const mayLackWrites = folder.log!.suspect && wholeCount < copiesToConsult(lease.record);
  if (mayLackWrites && absent) {
    throw new NotYet(
      `this host was rebooted, and replicas may hold writes that it lost. Waiting for ${absent}. ${DROP_ADVICE}`,
    );
  }
  if (mayLackWrites) await folder.lineage.end();
  await fillGaps(folder, history);
  const gap = folder.log!.gaps.at(0);
  if (gap && absent)
    throw new NotYet(`record ${gap.first} of the cache is damaged. Waiting for ${absent}. ${DROP_ADVICE}`);
  if (gap && mayDiscard) return false;
  if (gap) {
    throw new BelayError(
      'DAMAGED',
      `record ${gap.first} in ${folder.data.folder.path} is damaged, no replica has it, and nothing says which blocks ` +
        'it wrote. `belay recover --force` flushes the rest; --discard-dirty sets it all aside.',
    );
  }
  await pullTail(lease, folder, history);
  return true;
}

/** Makes the folder's log a whole copy of another replicator's. Returns what prevents that, if anything. */
export async function completeCopy(
  lease: Lease,
  folder: CacheFolder,
  history: History,
): Promise<string | undefined> {
  const { record } = lease;
  if (isInSync(record, folder.data.id)) {
    // The record counts on this log, so no part of a new copy may take its place.
    if (folder.log?.volumeId !== record.volumeId) return 'its copy is gone';
  } else {
    const usedBlocks = Math.max(...history.copies.map(({ state }) => state.usedBlocks));
    if (!folder.hasRoomFor(usedBlocks * BLOCK_BYTES)) return 'its log is too small';
    const isBegun = folder.isCopy && folder.log?.volumeId === record.volumeId;
    if (!isBegun || !(await isPrefix(folder.log!, history))) await folder.startCopy(record, history.mark);
  }
  await fillGaps(folder, history);
  if (folder.log!.gaps.length > 0) return 'a record is damaged in every copy';
  try {
    await pullTail(lease, folder, history);
  } catch (error) {
    if (!(error instanceof NotYet)) throw error;
    return error.message;
  }
}

/** No stamp is used twice, so one shared stamp means a shared history up to it. */
async function isPrefix(log: Log, history: History): Promise<boolean> {
  if (log.mark > history.mark || log.tail <= history.mark || log.gaps.length > 0) return false;
  return (await history.headers(log.tail)).at(0)?.epoch === log.layout.epochOf(log.tail);
}

async function fillGaps(folder: CacheFolder, history: History): Promise<void> {
  const log = folder.log!;
  if (history.mark > log.mark) await log.advanceMark(history.mark, history.samples);
  if (log.gaps.length === 0) return;
  for (const { first, last } of log.gaps) {
    for (let next = Math.max(first, log.mark + 1); next <= last;) {
      const records = (await history.records(next, MAX_FETCH_BLOCKS)).slice(0, last - next + 1);
      if (records.length === 0) break;
      for (const record of records) await history.repair(record);
      await log.patch(records);
      next += records.length;
    }
  }
  await folder.reopenLog();
}

async function pullTail(lease: Lease, folder: CacheFolder, history: History): Promise<void> {
  const log = folder.log!;
  const fetch = (first: number): Promise<WholeRecord[]> => {
    const fetching = history.records(first, MAX_FETCH_BLOCKS);
    fetching.catch(rethrowBug);
    return fetching;
  };
  for (let fetching = fetch(log.tail + 1); log.tail < history.tail;) {
    const records = await fetching;
    if (lease.endReason) throw lease.endReason;
    // A replica's gap was synced there, and so may have been acknowledged.
    if (records.length === 0)
      throw new NotYet(
        `record ${log.tail + 1} is damaged on the replicas, and missing here. Start the replicator that had it last. If that is gone, stop a replica and accept the loss with \`belay recover --force\` on its folder.`,
      );
    // The next ones cross the network while these are checked and logged.
    fetching = fetch(log.tail + 1 + records.length);
    for (const record of records) {
      await history.repair(record);
      if (!log.append(record, true))
        throw new NotYet(`the file system of ${folder.data.folder.path} is full. Free some space.`);
    }
    if (log.isDiskBehind) await log.sync();
    else log.requestSync();
  }
  await log.sync();
}
