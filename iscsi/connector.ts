import { toError } from '../src/errors.js';
import type { Claim, SessionOptions, SourceConnector, SourceSession } from '../src/source/connector.js';
import { sessionIdOf, SideSessions } from './former-owners.js';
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

export type { IscsiOptions } from './options.js';

/** Takes `iscsi://[USER[%PASSWORD]@]HOST[:PORT]/TARGET/LUN[?ARGUMENTS]`, or throws BAD_SETTING. */
export function iscsiConnector(uri: string, options: IscsiOptions = {}): SourceConnector {
  return new IscsiConnector(parseLunUri(uri, options), options);
}

class IscsiConnector implements SourceConnector {
  readonly uri: string;
  // These hold passwords, so they stay out of whatever prints or serializes a connector.
  readonly #place: LunUri;
  readonly #options: IscsiOptions;
  private readonly floors = new EpochFloors();
  private hasWarned = false;

  constructor(place: LunUri, options: IscsiOptions) {
    this.uri = place.uri;
    this.#place = place;
    this.#options = options;
  }

  async open({ claim, check, maySend, maxSilenceMs }: SessionOptions = {}): Promise<SourceSession> {
    const timing = timingOf(this.#options, maxSilenceMs);
    const place = { ...this.#place, portal: await choosePortal(this.#place, timing) };
    const sessionId = claim && sessionIdOf(keyOf(claim), place.lun);
    const tasks = new TaskQueue(await logIn(place, timing, sessionId), maySend);
    try {
      const unit = await findUnit(tasks, place.targetName, place.lun);
      const disk = await describeDisk(unit);
      await checkReady(unit);
      check?.(factsOf(disk));
      const reservation = claim && (await this.reserve(place, unit, claim));
      const mode = await readMode(unit);
      return new IscsiSession({ unit, disk, mode, reservation, pollMs: this.#options.pollMs ?? 5000 });
    } catch (error) {
      tasks.connection.destroy(toError(error));
      throw error;
    }
  }

  private async reserve(place: LunUri, unit: LogicalUnit, claim: Claim): Promise<Reservation | undefined> {
    const { logger } = this.#options;
    const reservation = new Reservation(unit, claim, this.floors);
    if (await reservation.acquire(new SideSessions(place, unit, logger))) return reservation;
    if (!this.hasWarned) {
      logger?.warn(
        `${unit.name} has no persistent reservations, so only the lease stops a former owner's writes.`,
      );
    }
    this.hasWarned = true;
    return undefined;
  }
}
