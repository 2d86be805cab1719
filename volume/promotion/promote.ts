// The one way from a newly won epoch to the right to serve, or to a flushed source. Every start, takeover and
// handover takes it: fence the replicas, complete the log, fence the source, flush.
//
//   last replicator   record          this process    the log
//   this folder       owned, taking   new             is completed from the replicas, and replayed
//   this folder       owned, taking   has served      goes on
//   this folder       settled         has served      goes on from the final stamp
//   this folder       settled         new             is set aside: people may have used the source since
//   another           any             new             is set aside, after a takeover if none has finished
//   another           owned, taking   a replica       is flushed, with those of the other replicas
//
// It also ends the lineage, unless the disk is still what this folder's clients were told that it is.
import type { Lease } from '../../heartbeat/lease.js';
import { copiesToConsult, isKeptByOwner, isSettled } from '../../heartbeat/volume-record.js';
import { consult, type Consultation, type History } from '../../replica/copies.js';
import { MAX_FETCH_BLOCKS } from '../../replica/mirror-protocol.js';
import type { FenceCommand } from '../../sources/fence-command.js';
import type { Cache } from '../../src/cache/cache.js';
import { DROP_ADVICE } from '../../src/control/status.js';
import { assert, BelayError } from '../../src/errors.js';
import type { Dialer } from '../../src/net/open-rpc.js';
import type { SourceFacts } from '../../src/source/connector.js';
import { type CacheFolder, isSameSource } from '../folder/cache-folder.js';
import { fenceFormerOwner } from './fence.js';
import { takeOver, type TakeoverParts } from './takeover.js';

export type PromotionStep =
  | 'fencing the replicas'
  | 'completing the log'
  | 'fencing the former owner'
  | 'flushing'
  | 'opening the cache'
  | 'confirming the in-sync replicas';

/** Not now: the message says what is waited for. */
export class NotYet extends BelayError {
  constructor(message: string) {
    super('UNREACHABLE', message);
  }
}

/** A node that means to serve the volume. */
interface Owner {
  readonly folder: CacheFolder;
  /** The cache that this process has served from, if any. */
  readonly served: Cache | undefined;
  readonly facts: SourceFacts;
  readonly mayDiscard: boolean;
}

export interface PromotionParts extends TakeoverParts {
  readonly dialer: Dialer;
  readonly fenceCommand: FenceCommand | undefined;
  /** Left out by a replica, which only flushes. */
  readonly owner?: Owner;
  /** A replica's own copy of the log. */
  readonly own?: Parameters<typeof consult>[3];
  onStep(step: PromotionStep): void;
}

/** Returns whether the owner's log goes on. Otherwise the source holds every write. After a rejection, resign. */
export async function promote(parts: PromotionParts): Promise<boolean> {
  const { host, lease, owner } = parts;
  const isMine = owner?.folder.servedLast(lease.record) === true;
  if (owner?.served) {
    assert(isMine, 'rule 9: a log goes on only while no other replicator has owned the volume');
    await resume(lease, owner.served);
    return true;
  }
  if (owner && mayHaveChanged(parts, owner)) await owner.folder.endLineage();
  if (!isSettled(lease.record)) {
    const replicas = await consult(parts.dialer, host.clock, lease, parts.own);
    try {
      if (owner && isMine && (await completeLog(parts, owner, replicas))) return true;
      await owner?.folder.endLineage();
      await flushFormerOwner(parts, replicas);
    } finally {
      replicas.close();
    }
  }
  assert(isSettled(lease.record), 'rule 8: a new log begins only after a release or a takeover');
  await owner?.folder.startLog(lease.record.volumeId, isMine ? lease.record.final?.sequence : undefined);
  return false;
}

/** For a process that has served: its log has all that any replica has. */
async function resume({ record }: Lease, cache: Cache): Promise<void> {
  await cache.writeBackIdle();
  if (record.state === 'owned') return;
  if (isSettled(record)) cache.clean.invalidateAll();
  await cache.markClean(isSettled(record) ? Math.min(cache.log.tail, record.final?.sequence ?? 0) : 0);
}

/** Whether the disk may differ from what this folder's clients last saw. */
function mayHaveChanged({ lease: { record }, source }: PromotionParts, { folder, facts }: Owner): boolean {
  if (!folder.isLastReplicator(record) || record.sharing) return true;
  if (folder.objectionTo(record, source.uri, facts)) return true;
  // If the replicas had every acknowledged write, a reboot or a takeover has dropped only unacknowledged ones.
  if (!folder.mayHoldOnlyCopy) return false;
  return (
    folder.log?.suspect === true || (isSettled(record) && folder.hasRecordsAfter(record.final?.sequence))
  );
}

async function flushFormerOwner(parts: PromotionParts, replicas: Consultation): Promise<void> {
  const { host, lease, source, owner } = parts;
  const { record } = lease;
  parts.memory.enter(lease);
  if (owner && record.inSync.length > 0 && !isSameSource(record.source, source.uri, owner.facts)) {
    throw new BelayError(
      'FOREIGN',
      `the volume ${record.name} has dirty data for ${record.source.uri}, not ${source.uri}. If the disk has moved, stop a replica and run \`belay recover FOLDER --source ${source.uri}\` there. If it is another disk, choose another --name.`,
    );
  }
  checkEnough(parts, replicas);
  parts.onStep('fencing the former owner');
  // The folder's lock has stopped this host's own former process, and the command would cut this host off.
  if (record.replicator?.id !== record.owner) await fenceFormerOwner(lease, parts.fenceCommand);
  parts.onStep('flushing');
  if (record.inSync.length > 0) return takeOver(parts, replicas);
  if (record.unprotected || isKeptByOwner(record)) {
    assert(owner?.mayDiscard, 'rule 10: dirty data is given up only with the discard flag');
    host.logger.warn(
      `Giving up whatever dirty data the replicator on ${record.replicator?.host} held, as --discard-dirty allows.`,
    );
  }
  await lease.change({ state: 'taken-over', final: undefined, unprotected: false });
}

/** Rule 8: the copies that were read must meet every acknowledged write. */
function checkEnough({ lease, owner }: PromotionParts, { history, wholeCount, absent }: Consultation): void {
  const needed = copiesToConsult(lease.record);
  // An operator who starts a new replicator has lost the old one's log, so rebooted replicas are the best copies left.
  if (wholeCount >= needed || (owner && absent === '')) return;
  if (absent) {
    const have = `${wholeCount} of the ${needed} whole copies that it needs`;
    throw new NotYet(`the takeover has ${have}. Bring back ${absent}. ${DROP_ADVICE}`);
  }
  throw new NotYet(
    `${history.copies.length - wholeCount} in-sync replicas were rebooted, and may lack writes that were not flushed. ` +
      'Restart the replicator or, if its cache is gone, start a new one or run `belay recover`.',
  );
}

/** The replicas may be ahead, after a power cut, and may have what was damaged here. False if the log is given up. */
async function completeLog(
  parts: PromotionParts,
  { folder, facts, mayDiscard }: Owner,
  { history, wholeCount, absent }: Consultation,
): Promise<boolean> {
  const { lease, source } = parts;
  const { record } = lease;
  parts.onStep('completing the log');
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
  if (gap && mayDiscard) return false;
  if (gap) {
    throw new BelayError(
      'DAMAGED',
      `record ${gap.first} in ${folder.data.folder.path} is damaged, no replica has it, and nothing says which blocks ` +
        'it wrote. `belay recover --force` flushes the rest; --discard-dirty sets it all aside.',
    );
  }
  await pullTail(folder, history);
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
      for (const record of records) await history.repair(record);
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
      await history.repair(record);
      if (!log.append(record, true))
        throw new NotYet(`the file system of ${folder.data.folder.path} is full. Free some space.`);
    }
  }
  await log.sync();
}
