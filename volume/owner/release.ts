import type { Lease } from '../../heartbeat/lease.js';
import { settledAs } from '../../heartbeat/volume-record.js';
import type { Cache } from '../../src/cache/cache.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import type { Waiters } from '../../src/util/waiters.js';
import type { Circle } from './circle.js';
import type { VolumeContext } from './context.js';

export interface ReleaseParts {
  readonly context: VolumeContext;
  readonly cache: Cache;
  readonly waiters: Waiters;
  circle(this: void): Circle | undefined;
  /** Rejects once the circle has stalled for too long. */
  until(this: void, isMet: () => boolean): Promise<void>;
}

/** Drains, and records that the volume is released. Later requests fail with `closed`. */
export async function release(
  { context, cache, circle, waiters, until }: ReleaseParts,
  closed: Error,
): Promise<Lease> {
  const { log, link } = cache;
  while (!cache.isIdle || log.mark < log.tail) {
    await cache.drain();
    await waiters.until(() => cache.isIdle || log.mark < log.tail);
  }
  // Nothing is dirty, so a source that is away is no reason to keep the volume.
  if (!context.settings.readOnly && !link.failure) await link.release();
  else if (link.fence !== 'lease' && link.failure)
    context.host.logger.warn(`The source keeps its fence, because ${link.problem}`);
  await until(() => cache.leasedEpoch() !== 0 && circle()!.stopSteering());
  const { lease } = circle()!;
  cache.fail(closed);
  if (log.mark < log.tail) throw new BelayError('IO', 'a client wrote while the volume was being released');
  const final = { epoch: lease.epoch, sequence: log.tail };
  let isConfirmed = false;
  lease
    .change({ ...settledAs('released', final), lineage: context.folder.lineageEpochIn(lease.epoch) })
    .then(() => (isConfirmed = true), rethrowBug)
    .finally(() => waiters.check());
  await until(() => isConfirmed || lease.endReason !== undefined);
  if (!isConfirmed) throw lease.endReason!;
  return lease;
}
