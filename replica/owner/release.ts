import type { Tenure } from '../../heartbeat/tenure.js';
import { settledAs } from '../../heartbeat/volume-record.js';
import type { Cache } from '../../src/dirty/cache.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import type { Logger } from '../../src/host.js';
import type { SourceLink } from '../../src/source/link.js';
import type { Waiters } from '../../src/waiters.js';
import type { PresentCircle } from './present-circle.js';

export interface ReleaseParts {
  readonly logger: Logger;
  readonly cache: Cache;
  readonly link: SourceLink;
  readonly present: PresentCircle;
  readonly readOnly: boolean;
  readonly waiters: Waiters;
  /** Rejects once the circle has stalled for too long. */
  until(this: void, isMet: () => boolean): Promise<void>;
}

/** Drains, and records that the volume is released. Later requests fail with `closed`. */
export async function release(parts: ReleaseParts, closed: Error): Promise<Tenure> {
  const { cache, link, present, waiters, until } = parts;
  const { log } = cache.dirty;
  while (!cache.isIdle || log.mark < log.tail) {
    await cache.drain();
    await waiters.until(() => cache.isIdle || log.mark < log.tail);
  }
  // Nothing is dirty, so a source that is away is no reason to keep the volume.
  if (!parts.readOnly && !link.failure) await link.release();
  else if (link.fence !== 'lease' && link.failure)
    parts.logger.warn(`The source keeps its fence, because ${link.problem}`);
  await until(() => present.leasedEpoch() !== 0 && present.circle!.stopSteering());
  const { tenure } = present.circle!;
  cache.fail(closed);
  link.close(closed);
  if (log.mark < log.tail) throw new BelayError('IO', 'a client wrote while the volume was being released');
  const final = { epoch: tenure.epoch, sequence: log.tail };
  let isConfirmed = false;
  tenure
    .change(settledAs('released', final))
    .then(() => (isConfirmed = true), rethrowBug)
    .finally(() => waiters.check());
  await until(() => isConfirmed || tenure.endReason !== undefined);
  if (!isConfirmed) throw tenure.endReason!;
  return tenure;
}
