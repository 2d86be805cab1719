// Chooses among a target's portals, of which some may be dead, or on standby (ALUA).
import { BelayError, hasCode, ignoring, messageOf, rethrowBug } from '../src/errors.js';
import { within } from '../src/host/clock.js';
import { formatAddress } from '../src/net/address.js';
import type { Timing } from './connection.js';
import { logIn } from './login.js';
import { findUnit } from './lun-address.js';
import { testUnitReady } from './scsi.js';
import { TaskQueue } from './tasks.js';
import type { LogicalUnit } from './unit.js';
import type { LunUri, Portal } from './uri.js';

/** How long a portal may take before the next is tried beside it. */
const HEAD_START_MS = 1000;
const LOOKED = new BelayError('CLOSED', 'The portal has been looked at.');

/** Rejects if this port does no I/O now. One on standby still describes the LUN, and grants reservations. */
export async function checkReady(unit: LogicalUnit): Promise<void> {
  await unit.run(testUnitReady()).catch(ignoring('UNSUPPORTED', 'FOREIGN'));
}

/** The first portal, in the URI's order, through which the LUN is ready. */
export async function choosePortal(place: LunUri, timing: Timing): Promise<Portal> {
  const { portals } = place;
  if (portals.length === 1) return portals[0];
  const looks: Promise<Portal>[] = [];
  for (const portal of portals) {
    looks.push(lookThrough(portal, place, timing));
    const ready = await within(timing.clock, HEAD_START_MS, Promise.any(looks)).catch(() => {});
    if (ready) return ready;
  }
  return Promise.any(looks).catch(({ errors }: { errors: unknown[] }) => {
    errors.forEach(rethrowBug);
    // If any fault may pass, so may the whole.
    const worst = errors.find((error) => hasCode(error, 'UNREACHABLE', 'TIMEOUT')) ?? errors[0];
    const faults = errors.map((error, at) => `${formatAddress(portals[at])}: ${messageOf(error)}`);
    throw new BelayError(
      worst instanceof BelayError ? worst.code : 'UNREACHABLE',
      `No portal is ready. ${faults.join(' ')}`,
    );
  });
}

/** With a session id of its own, so that a look that comes late ends no other session. */
async function lookThrough(portal: Portal, place: LunUri, timing: Timing): Promise<Portal> {
  const tasks = new TaskQueue(await logIn({ ...place, portal }, timing));
  try {
    await checkReady(await findUnit(tasks, place.targetName, place.lun));
    return portal;
  } finally {
    await tasks.leave(LOOKED);
  }
}
