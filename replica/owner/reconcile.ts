// Once an epoch is won, this brings the local log in line with the record.
//
//   last replicator   record          this process    the log
//   this folder       owned, taking   new             is completed from the replicas, and replayed
//   this folder       owned, taking   has served      goes on
//   this folder       settled         has served      goes on from the final stamp
//   this folder       settled         new             is set aside: people may have used the source since
//   another           any             new             is set aside, after a takeover if none has finished
//
// It also ends the lineage, unless the disk is still what this folder's clients were told that it is.
import type { Tenure } from '../../heartbeat/tenure.js';
import { copiesToConsult, isKeptByOwner, isSettled } from '../../heartbeat/volume-record.js';
import { DONE } from '../../src/block-device.js';
import type { Cache } from '../../src/dirty/cache.js';
import { BelayError } from '../../src/errors.js';
import type { Host } from '../../src/host.js';
import type { SourceConnector, SourceFacts } from '../../src/source/connector.js';
import { consult, type History } from '../mirror/copies.js';
import { MAX_FETCH_BLOCKS } from '../mirror/protocol.js';
import { type FenceCommand, fenceFormerOwner } from '../rescue/fence.js';
import { takeOver, type TakeoverMemory } from '../rescue/takeover.js';
import { DROP_ADVICE } from '../status.js';
import { type CacheFolder, isSameSource } from './cache-folder.js';
import { NotYet } from './candidacy.js';

export interface ReconcileParts {
  readonly host: Host;
  readonly tenure: Tenure;
  readonly folder: CacheFolder;
  readonly source: SourceConnector;
  readonly facts: SourceFacts;
  readonly discardDirty: boolean;
  readonly fenceCommand: FenceCommand | undefined;
  readonly memory: TakeoverMemory;
}

/** For a process that has served: its log has all that any replica has. */
export async function resume({ record }: Tenure, cache: Cache): Promise<void> {
  const { log } = cache.dirty;
  await cache.writeBack.idle();
  if (record.state === 'owned') return;
  if (isSettled(record)) cache.clean.invalidateAll();
  const flushed = isSettled(record) ? Math.min(log.tail, record.final?.sequence ?? 0) : 0;
  await cache.dirty.advanceMark(Math.max(log.mark, flushed), []);
}

/** For a new process. Returns whether it carries on its own log. */
export async function reconcile(parts: ReconcileParts): Promise<boolean> {
  const { tenure, folder } = parts;
  const isMine = folder.servedLast(tenure.record);
  if (mayHaveChanged(parts)) await folder.endLineage();
  if (!isSettled(tenure.record)) {
    if (isMine && (await completeLog(parts))) return true;
    await folder.endLineage();
    await settle(parts);
  }
  await folder.startLog(tenure.record.volumeId, isMine ? tenure.record.final?.sequence : undefined);
  return false;
}

function mayHaveChanged({ tenure: { record }, folder, source, facts }: ReconcileParts): boolean {
  if (!folder.isLastReplicator(record) || record.sharing) return true;
  if (folder.objectionTo(record, source.uri, facts)) return true;
  // Otherwise, what a reboot or a takeover drops from the log was never acknowledged.
  if (!folder.mayLead) return false;
  return (
    folder.log?.suspect === true || (isSettled(record) && folder.hasRecordsAfter(record.final?.sequence))
  );
}

async function settle(parts: ReconcileParts): Promise<void> {
  const { host, tenure, source, facts, folder, memory } = parts;
  const { record } = tenure;
  // The folder's lock has stopped this host's own former process, and the command would cut this host off.
  const fenceCommand = record.replicator?.id === folder.data.id ? () => DONE : parts.fenceCommand;
  if (record.inSync.length > 0) {
    if (!isSameSource(record.source, source.uri, facts)) {
      throw new BelayError(
        'FOREIGN',
        `the volume ${record.name} has dirty data for ${record.source.uri}, not ${source.uri}. If the disk has moved, stop a replica and run \`belay recover FOLDER --source ${source.uri}\` there. If it is another disk, choose another --name.`,
      );
    }
    return takeOver({
      host,
      dialer: host.transport,
      tenure,
      source,
      fenceCommand,
      memory,
      trustsRebooted: true,
    });
  }
  await fenceFormerOwner(tenure, fenceCommand);
  if (record.unprotected || isKeptByOwner(record)) {
    host.logger.warn(
      `Giving up whatever dirty data the replicator on ${record.replicator?.host} held, as --discard-dirty allows.`,
    );
  }
  await tenure.change({ state: 'taken-over', final: undefined, unprotected: false });
}

/** The replicas may be ahead, after a power cut, and may have what was damaged here. False if the log is given up. */
async function completeLog(parts: ReconcileParts): Promise<boolean> {
  const { host, tenure, folder, source, facts } = parts;
  const { record } = tenure;
  const { history, wholeCount, absent, close } = await consult(host.transport, host.clock, tenure);
  try {
    if (folder.log!.suspect && absent && wholeCount < copiesToConsult(record)) {
      throw new NotYet(
        `this host was rebooted, and replicas may hold writes that it lost. Waiting for ${absent}. ${DROP_ADVICE}`,
      );
    }
    if (folder.log!.suspect && wholeCount < copiesToConsult(record)) await folder.endLineage();
    if (history.mark > folder.log!.mark) await folder.log!.advanceMark(history.mark, history.samples);
    if (folder.log!.gaps.length > 0) await fillGaps(folder, history);
    const gap = folder.log!.gaps.at(0);
    if (gap && absent)
      throw new NotYet(`record ${gap.first} of the cache is damaged. Waiting for ${absent}. ${DROP_ADVICE}`);
    if (gap && parts.discardDirty) return false;
    if (gap) {
      throw new BelayError(
        'DAMAGED',
        `record ${gap.first} in ${folder.data.folder.path} is damaged, no replica has it, and nothing says which blocks ` +
          'it wrote. `belay recover --force` flushes the rest; --discard-dirty sets it all aside.',
      );
    }
    await pullTail(folder, history);
  } finally {
    close();
  }
  const log = folder.log!;
  const objection = folder.isDirty && folder.objectionTo(record, source.uri, facts);
  if (objection) throw objection;
  // The samples say nothing once others may have written to the source.
  if (!folder.isDirty || record.state === 'taking-over') await log.advanceMark(log.mark, []);
  return true;
}

async function fillGaps(folder: CacheFolder, history: History): Promise<void> {
  const log = folder.log!;
  for (const { first, last } of log.gaps) {
    for (let next = Math.max(first, log.mark + 1); next <= last;) {
      const records = (await history.records(next, MAX_FETCH_BLOCKS)).slice(0, last - next + 1);
      if (records.length === 0) break;
      for (const record of records) await history.mend(record);
      await log.patch(records);
      next += records.length;
    }
  }
  await folder.reopenLog();
}

async function pullTail(folder: CacheFolder, history: History): Promise<void> {
  const log = folder.log!;
  while (log.tail < history.tail) {
    const records = await history.records(log.tail + 1, MAX_FETCH_BLOCKS);
    // A replica's gap was synced there, and so may have been acknowledged.
    if (records.length === 0)
      throw new NotYet(
        `record ${log.tail + 1} is damaged on the replicas, and missing here. Run \`belay recover --force\` on one.`,
      );
    for (const record of records) {
      await history.mend(record);
      if (!log.append(record, true))
        throw new NotYet(`the file system of ${folder.data.folder.path} is full. Free some space.`);
    }
  }
  await log.sync();
}
