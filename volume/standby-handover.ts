// A planned switch to a standby, on the owner. The standby has the log already, and is promoted as in a failover.
//
//   step      clients   if it fails
//   prepare   run       nothing has changed
//   seal      are gone  they may come back
//   record    are gone  either host is promoted from a whole log
import { inSyncStandbys } from '../heartbeat/volume-record.js';
import type { Cache } from '../src/cache/cache.js';
import { BelayError } from '../src/errors.js';
import { sleep } from '../src/host/clock.js';
import { decideHandover, passToStandby } from './departure.js';
import type { Circle } from './owner/circle.js';
import type { Sender } from './owner/sender.js';
import type { Replicator } from './replicator.js';
import { lacksLease, lockedOut } from './shared/handover.js';
import type { HandoverReport } from './sharing.js';

const POLL_MS = 2;

/** With one standby in sync, `to` may be left out. */
export async function handOverToStandby(
  replicator: Replicator,
  to: string | undefined,
  dismissClients: () => Promise<void>,
): Promise<HandoverReport> {
  const { context, role } = replicator;
  const standby = replicator.hooks.standby!;
  const { host, settings } = context;
  const { cache, circle } = role;
  if (!cache || !circle?.leasedEpoch()) throw lacksLease();
  const sender = chooseStandby(circle, to);
  const { id, address } = sender.node;
  let startMs: number;
  try {
    cache.pauseWriteBack('unless-pressed');
    await cache.flush();
    await dismissClients();
    startMs = host.clock.nowMs();
    while (!isSealed(cache, circle, sender)) {
      if (host.clock.nowMs() - startMs > settings.ioTimeoutMs)
        throw new BelayError(
          'TIMEOUT',
          'the handover was called off, because requests or write-back did not end.',
        );
      await sleep(host.clock, POLL_MS);
    }
  } catch (error) {
    cache.pauseWriteBack('none');
    throw error;
  }
  circle.stopSteering();
  await decideHandover(replicator, () => passToStandby(replicator, id, circle));
  await replicator.close();
  role.apply({ is: 'step-down' });
  const isDecided = (): boolean => (standby.record?.replicator?.epoch ?? 0) > circle.lease.epoch;
  while (!isDecided() && !role.ending && host.clock.nowMs() - startMs < 2 * settings.ioTimeoutMs)
    await sleep(host.clock, 10 * POLL_MS);
  const owner = standby.record?.replicator;
  if (!isDecided() || owner?.id !== id) {
    const outcome = isDecided() ? `${owner?.host} owns the volume` : 'no host owns the volume yet';
    throw new BelayError('UNREACHABLE', `the handover was interrupted, and ${outcome}. Nothing is lost.`);
  }
  host.logger.info(`Handed the volume over to ${address}.`);
  return { owner: address, movedBytes: 0, pausedMs: Math.round(host.clock.nowMs() - startMs), standby: true };
}

function chooseStandby(circle: Circle, to: string | undefined): Sender {
  const addresses = inSyncStandbys(circle.lease.record).map(({ address }) => address);
  const chosen = addresses.filter((address) =>
    [undefined, address, address.replace(/:\d+$/, '')].includes(to),
  );
  const sender = chosen.length === 1 ? circle.senderAt(chosen[0]) : undefined;
  if (!sender?.isLive) {
    const listed =
      addresses.length > 0 ? `Name one of these with --to: ${addresses.join(', ')}.` : 'None is.';
    throw new BelayError('NOT_FOUND', `the new owner must be a standby that is in sync. ${listed}`);
  }
  if (sender.isLockedOut) throw lockedOut(chosen[0]);
  return sender;
}

/** Takes a step toward the moment in which nothing is under way, and the whole log is durable wherever it counts. */
function isSealed(cache: Cache, circle: Circle, sender: Sender): boolean {
  const { log } = cache;
  if (circle.leasedEpoch() === 0 || !circle.quorum.senders.includes(sender))
    throw new BelayError('NO_LEASE', 'the handover was called off, because the circle has changed.');
  cache.pauseWriteBack(cache.isIdle ? 'all' : 'unless-pressed');
  const isDurable = Math.min(log.durable, circle.quorum.durable(), sender.durable) >= log.tail;
  if (!isDurable) cache.dirty.requestSync(log.tail);
  return isDurable && cache.isIdle && !cache.writeBackIdle() && !circle.isChanging;
}
