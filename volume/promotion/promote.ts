// The one way from a newly won epoch to the right to serve, or to a flushed source. Every start, takeover, failover
// and handover takes it: fence the replicas, complete the log, fence the source, and serve or flush.
//
//   last replicator   record          this process    the log
//   this folder       owned, taking   new             is completed from the replicas, and replayed
//   this folder       owned, taking   has served      goes on
//   this folder       settled         has served      goes on from the final stamp
//   any               settled         new             is set aside: people may have used the source since
//   another           owned, taking   a standby       is completed from the other replicas, and served
//   another           owned, taking   new             is set aside for a copy of the replicas' log, which is served
//   another           owned, taking   a replica       is flushed, with those of the other replicas
//
// A host that cannot make a whole copy flushes too. The lineage ends, unless the disk is still what clients were told.
import type { Lease } from '../../heartbeat/lease.js';
import { copiesToConsult, isKeptByOwner, isSettled } from '../../heartbeat/volume-record.js';
import { consult, type Consultation, type OwnCopy } from '../../replica/copies.js';
import { copyStateOf } from '../../replica/replica-log.js';
import type { FenceCommand } from '../../sources/fence-command.js';
import type { Cache } from '../../src/cache/cache.js';
import { DROP_ADVICE, RECOVER_ADVICE } from '../../src/control/status.js';
import { assert, BelayError, toError } from '../../src/errors.js';
import type { Dialer } from '../../src/net/open-rpc.js';
import type { SourceFacts } from '../../src/source/connector.js';
import { checkFingerprint } from '../../src/source/fingerprint.js';
import { shellWord } from '../../src/util/shell-word.js';
import { type CacheFolder, isSameSource } from '../folder/cache-folder.js';
import { completeCopy, completeOwnLog, NotYet } from './complete-log.js';
import { fenceFormerOwner } from './fence.js';
import { openClaimed, takeOver, type TakeoverParts } from './takeover.js';

export type PromotionStep =
  | 'fencing the replicas'
  | 'completing the log'
  | 'fencing the former owner'
  | 'flushing'
  | 'opening the cache'
  | 'confirming the in-sync replicas';

/** Whose log a promotion ends with: the folder's own, another replicator's, or none, as the source has every write. */
export type Promoted = 'continued' | 'adopted' | 'settled';

/** A node that means to serve the volume. */
interface Owner {
  readonly folder: CacheFolder;
  /** The cache that this process has served from, if any. */
  readonly served: Cache | undefined;
  readonly facts: SourceFacts;
  readonly mayDiscard: boolean;
  /** An operator has started it in place of the last replicator, and so says that its log is gone. */
  readonly isReplacement: boolean;
  /** A standby that was in sync a moment ago, so that nobody has had the time to use the source. */
  readonly followsAtOnce: boolean;
}

export interface PromotionParts extends TakeoverParts {
  readonly dialer: Dialer;
  readonly fenceCommand: FenceCommand | undefined;
  /** Left out by a replica, which only flushes. */
  readonly owner?: Owner;
  /** A replica's own copy of the log. */
  readonly own?: OwnCopy;
  onStep(step: PromotionStep): void;
}

/** After a rejection, resign. */
export async function promote(parts: PromotionParts): Promise<Promoted> {
  const { host, lease, owner } = parts;
  const { record } = lease;
  const isMine = owner?.folder.servedLast(record) === true;
  if (owner?.served) {
    assert(isMine, 'rule 9: a log goes on only while no other replicator has owned the volume');
    await resume(lease, owner.served);
    return 'continued';
  }
  if (owner && mayHaveChanged(parts, owner)) await owner.folder.lineage.end();
  if (!isSettled(record)) {
    const own = owner ? copyIn(owner.folder, record.volumeId) : parts.own;
    const replicas = await consult(parts.dialer, host.clock, lease, own);
    try {
      if (owner && isMine && (await continueLog(parts, owner, replicas))) return 'continued';
      await owner?.folder.lineage.end();
      await fence(parts, replicas);
      if (owner && !isMine && (await adoptLog(parts, owner, replicas))) return 'adopted';
      await flush(parts, replicas);
    } finally {
      replicas.close();
    }
  }
  assert(isSettled(lease.record), 'rule 8: a new log begins only after a release or a takeover');
  await owner?.folder.startLog(record.volumeId, isMine ? lease.record.final?.sequence : undefined);
  if (owner?.followsAtOnce && !isMine && record.state === 'released')
    await owner.folder.lineage.adopt(record);
  return 'settled';
}

/** It counts if the record has this folder among the in-sync replicas. Completing the log may open it anew. */
function copyIn(folder: CacheFolder, volumeId: string): OwnCopy {
  return {
    id: folder.data.id,
    state: () => (folder.log?.volumeId === volumeId ? copyStateOf(folder.log) : undefined),
    log: () => ({
      readHeaders: (first) => folder.log!.readHeaders(first),
      readRecords: (...request) => folder.log!.readRecords(...request),
    }),
  };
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

async function continueLog(parts: PromotionParts, owner: Owner, replicas: Consultation): Promise<boolean> {
  const { lease, source } = parts;
  const { folder, facts, mayDiscard } = owner;
  parts.onStep('completing the log');
  if (!(await completeOwnLog(lease, folder, replicas, mayDiscard))) return false;
  const objection = folder.isDirty && folder.objectionTo(lease.record, source.uri, facts);
  if (objection) throw objection;
  await dropStaleFingerprint(lease, folder);
  return true;
}

/** False if the log must be flushed instead. */
async function adoptLog(parts: PromotionParts, { folder }: Owner, replicas: Consultation): Promise<boolean> {
  const { host, lease } = parts;
  const { record } = lease;
  if (record.inSync.length === 0) return false;
  parts.onStep('completing the log');
  const obstacle = await completeCopy(lease, folder, replicas.history);
  if (obstacle) {
    host.logger.warn(`This host flushes the dirty data of ${record.name} before it serves: ${obstacle}`);
    return false;
  }
  assert(
    folder.log!.tail >= replicas.history.tail,
    'rule 8: a promoted log has every record of the replicas',
  );
  await dropStaleFingerprint(lease, folder);
  await claimSource(parts, folder);
  if (replicas.wholeCount >= copiesToConsult(record)) await folder.lineage.adopt(record);
  host.logger.warn(
    `Taking ${record.name} over from ${record.replicator?.host} in epoch ${lease.epoch}, with ${folder.describeSize()} of log.`,
  );
  return true;
}

/** The fingerprint says nothing once others may have written to the source. */
async function dropStaleFingerprint({ record }: Lease, folder: CacheFolder): Promise<void> {
  if (!folder.isDirty || record.state === 'taking-over') await folder.log!.advanceMark(folder.log!.mark, []);
}

/** Comes before the record names this host: if it cannot use the source, a replica must still flush. */
async function claimSource(parts: PromotionParts, folder: CacheFolder): Promise<void> {
  const { source, memory } = parts;
  const { index, log } = await folder.indexLog();
  const session = await openClaimed(parts);
  try {
    const clean = log.samples.filter(({ block }) => index.find(block) < 0);
    await checkFingerprint(session, source.uri, clean);
    // The claim stays, so that the source goes on refusing the former owner.
    await session.close();
  } catch (error) {
    memory.pace.sessionEnded(error);
    session.destroy(toError(error));
    throw error;
  }
}

/** Makes sure that the replicas have all that is needed, and that the former owner writes no more. */
async function fence(parts: PromotionParts, replicas: Consultation): Promise<void> {
  const { lease, source, owner } = parts;
  const { record } = lease;
  parts.memory.enter(lease);
  if (owner && record.inSync.length > 0 && !isSameSource(record.source, source.uri, owner.facts)) {
    throw new BelayError(
      'FOREIGN',
      `the volume ${record.name} has dirty data for ${record.source.uri}, not ${source.uri}. If the disk has moved, stop a replica and run \`belay recover FOLDER --source ${shellWord(source.uri)}\` there. If it is another disk, choose another --name.`,
    );
  }
  checkEnough(parts, replicas);
  parts.onStep('fencing the former owner');
  // The folder's lock has stopped this host's own former process, and the command would cut this host off.
  const hasStopped = record.replicator?.id === record.owner || record.handedTo !== undefined;
  if (!hasStopped) await fenceFormerOwner(lease, parts.fenceCommand);
}

async function flush(parts: PromotionParts, replicas: Consultation): Promise<void> {
  const { host, lease, owner } = parts;
  const { record } = lease;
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
  // With the old replicator's log gone, rebooted replicas are the best copies left.
  if (wholeCount >= needed || (owner?.isReplacement && absent === '')) return;
  if (absent) {
    const have = `${wholeCount} of the ${needed} whole copies that it needs`;
    throw new NotYet(
      `the takeover has ${have}. Bring back ${absent}. ${owner ? DROP_ADVICE : RECOVER_ADVICE}`,
    );
  }
  const orElse = owner ? 'restart this host with --take-over.' : 'start a new one or run `belay recover`.';
  throw new NotYet(
    `${history.copies.length - wholeCount} in-sync replicas were rebooted, and may lack writes that were not flushed. ` +
      `Restart the replicator or, if its cache is gone, ${orElse}`,
  );
}
