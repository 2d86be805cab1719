// The planned ways for an owner to give its volume up: a release, a restart, and the last step of either handover.
import type { Lease } from '../heartbeat/lease.js';
import { settledAs, type VolumeRecord } from '../heartbeat/volume-record.js';
import { BelayError, messageOf, rethrowBug } from '../src/errors.js';
import { within } from '../src/host/clock.js';
import { warmSeal } from './owner/assembly.js';
import type { Circle } from './owner/circle.js';
import { handoverTo } from './owner/failover.js';
import type { Replicator } from './replicator.js';

/** A planned restart drains for so long, and keeps the volume for so long. */
const RESTART_DRAIN_MS = 300;
const RESTART_MS = 30_000;

/** Drains, releases the volume and ends the role. `stoppedSharersIn` is a lease whose sharers have all let go. */
export async function releaseVolume(
  replicator: Replicator,
  stoppedSharersIn?: Lease,
  isRestart = false,
): Promise<void> {
  const { context, role, waiters } = replicator;
  const cache = replicator.cache!;
  const closed = new BelayError('CLOSED', 'the volume is being released');
  const { log, link } = cache;
  while (!cache.isIdle || log.mark < log.tail) {
    await cache.drain();
    await waiters.until(() => cache.isIdle || log.mark < log.tail);
  }
  // Nothing is dirty, so a source that is away is no reason to keep the volume.
  if (!context.settings.readOnly && !link.failure) await link.release();
  else if (link.fence !== 'lease' && link.failure)
    context.host.logger.warn(`The source keeps its fence, because ${link.problem}`);
  await replicator.until(() => cache.leasedEpoch() !== 0 && role.circle!.stopSteering());
  const { lease } = role.circle!;
  cache.fail(closed);
  if (log.mark < log.tail) throw new BelayError('IO', 'a client wrote while the volume was being released');
  const final = { epoch: lease.epoch, sequence: log.tail };
  let isConfirmed = false;
  lease
    .change({ ...settledAs('released', final), lineage: context.folder.lineage.startIn(lease.epoch) })
    .then(() => (isConfirmed = true), rethrowBug)
    .finally(() => waiters.check());
  await replicator.until(() => isConfirmed || lease.endReason !== undefined);
  if (!isConfirmed) throw lease.endReason!;
  const resigning = isRestart
    ? lease.reserve(RESTART_MS)
    : lease.resign(lease === stoppedSharersIn ? false : undefined);
  const ending = cache.end(closed, context.settings.keepWarm ? warmSeal(lease.record) : undefined);
  role.apply({ is: 'end', why: { state: 'stopped', reason: closed } });
  await Promise.all([resigning, ending]);
}

/** Ends the role, and has the voters keep the volume for the next start. What is not drained at once stays dirty. */
export async function stopForRestart(replicator: Replicator): Promise<void> {
  const { role, context, cache } = replicator;
  await within(context.host.clock, RESTART_DRAIN_MS, cache!.drain()).catch(rethrowBug);
  if (!context.folder.isDirty) return releaseVolume(replicator, undefined, true);
  await cache!.flush();
  const reason = new BelayError('CLOSED', 'the volume is being restarted');
  const reserving = role.lease?.reserve(RESTART_MS);
  role.apply({ is: 'end', why: { state: 'stopped', reason } });
  await reserving;
}

/** A handover's point of no return: this host's cache serves no more. Undefined if `record` has not gone through. */
export function decideHandover<T>(
  { role, context }: Replicator,
  record: () => Promise<T>,
): Promise<T | void> {
  const { host, settings } = context;
  const late = (): Error => new BelayError('TIMEOUT', 'the voters did not confirm it');
  role.apply({ is: 'hand-over' });
  return within(host.clock, 2 * settings.heartbeatTimeoutMs, record(), late).catch((error) => {
    rethrowBug(error);
    host.logger.warn(
      `The handover is in doubt, so the record will say who owns the volume: ${messageOf(error)}`,
    );
  });
}

/** Records a handover to a standby. This host is a replica before the standby looks for one. */
export async function passToStandby(
  { context, cache, hooks }: Replicator,
  id: string,
  { lease }: Circle,
  changes?: Partial<VolumeRecord>,
): Promise<void> {
  const closed = new BelayError('CLOSED', 'the volume was handed over');
  cache!.fail(closed);
  await lease.change({
    ...handoverTo(id, lease.record, context.folder.lineage.startIn(lease.epoch)),
    ...changes,
  });
  lease.end(closed);
  await cache!.end(closed);
  await hooks.standby?.reclaim(cache!.dirty);
  await lease.passTo(id);
}
