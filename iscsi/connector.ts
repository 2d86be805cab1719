import { toError } from '../src/errors.js';
import type { Claim, SessionOptions, SourceConnector, SourceSession } from '../src/source/connector.js';
import { FormerOwners, sessionIdOf } from './former-owners.js';
import { describeDisk, readMode } from './inquiry.js';
import { logIn } from './login.js';
import { findUnit } from './lun-address.js';
import { timingOf, type IscsiOptions } from './options.js';
import { checkReady, choosePortal } from './portals.js';
import { keyOf } from './reservation-key.js';
import { EpochFloors, Reservation } from './reservation.js';
import { factsOf, IscsiSession } from './session.js';
import { TaskQueue } from './tasks.js';
import type { LogicalUnit } from './unit.js';
import { parseLunUri, type LunUri } from './uri.js';

/** Takes `iscsi://[USER[%PASSWORD]@]HOST[:PORT]/TARGET/LUN[?ARGUMENTS]`, or throws BAD_SETTING. */
export function iscsiConnector(uri: string, options: IscsiOptions = {}): SourceConnector {
  // The URI and the options hold passwords. In a closure, nothing that prints a connector can reach them.
  const given = parseLunUri(uri, options);
  const floors = new EpochFloors();
  let hasWarned = false;

  async function reserve(place: LunUri, unit: LogicalUnit, claim: Claim): Promise<Reservation | undefined> {
    const { logger } = options;
    const reservation = new Reservation(unit, claim, floors, new FormerOwners(place, unit, logger));
    if (await reservation.acquire()) return reservation;
    if (!hasWarned) {
      logger?.warn(
        `${unit.name} has no persistent reservations, so only the lease stops a former owner's writes.`,
      );
    }
    hasWarned = true;
    return undefined;
  }

  async function open({ claim, check, maySend, maxSilenceMs }: SessionOptions = {}): Promise<SourceSession> {
    const timing = timingOf(options, maxSilenceMs);
    // The passwords may have been renewed.
    const parsed = parseLunUri(uri, options);
    const place = { ...parsed, portal: await choosePortal(parsed, timing) };
    const sessionId = claim && sessionIdOf(keyOf(claim), place.lun);
    const tasks = new TaskQueue(await logIn(place, timing, sessionId), maySend);
    try {
      const unit = await findUnit(tasks, place.targetName, place.lun);
      const disk = await describeDisk(unit);
      await checkReady(unit);
      check?.(factsOf(disk));
      const reservation = claim && (await reserve(place, unit, claim));
      return new IscsiSession(unit, disk, await readMode(unit), reservation, options.pollMs ?? 5000);
    } catch (error) {
      tasks.connection.destroy(toError(error));
      throw error;
    }
  }

  return { uri: given.uri, open };
}
