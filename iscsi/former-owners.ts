import { createHash } from 'node:crypto';
import { BelayError, hasCode, ignoring, messageOf, rethrowBug } from '../src/errors.js';
import { within } from '../src/host/clock.js';
import type { Logger } from '../src/host/host.js';
import { logIn, LoginPutOff, sessionIdFrom } from './login.js';
import { RESERVE_OUT, reserveOut, testUnitReady } from './scsi.js';
import { TaskQueue } from './tasks.js';
import { LogicalUnit } from './unit.js';
import type { LunUri, Portal } from './uri.js';

const MAX_WAIT_MS = 5000;
const MAX_ATTEMPTS = 4;
const OTHER_PORTAL_TIMEOUT_MS = 2000;
const FINISHED = new BelayError('CLOSED', 'The side session has done its work.');

/** It follows from the key, so that whoever reads the key can end the session. */
export function sessionIdOf(key: bigint, lun: number): Buffer {
  return sessionIdFrom(createHash('sha256').update(`${key}/${lun}`).digest());
}

/** Deals with former owners through short sessions beside the claiming one. */
export class FormerOwners {
  // It holds passwords, so it stays out of whatever prints a session.
  readonly #uri: LunUri;

  constructor(
    uri: LunUri,
    private readonly claimant: LogicalUnit,
    private readonly logger: Logger | undefined,
  ) {
    this.#uri = uri;
  }

  /**
   * Ends the session that was opened with this key. A target ends a session when another logs in to its portal
   * group with the same initiator name and session id.
   */
  async expel(key: bigint): Promise<void> {
    const { portal, portals, lun } = this.#uri;
    const sessionId = sessionIdOf(key, lun);
    await this.visit(sessionId, "end a former owner's session", (tasks) => tasks.leave(FINISHED));
    const others = portals.filter((other) => other !== portal);
    await Promise.all(others.map((other) => this.expelAt(other, sessionId)));
  }

  /** Works in the session that belongs to this key. A target that refuses it gets a warning. */
  actAs(key: bigint, purpose: string, work: (unit: LogicalUnit) => Promise<void>): Promise<void> {
    return this.visit(sessionIdOf(key, this.#uri.lun), purpose, async (tasks) => {
      await work(new LogicalUnit(tasks, this.claimant.address, this.claimant.name));
      await tasks.leave(FINISHED);
    });
  }

  /** Releases the reservation in the place of that session, if it still has it. */
  releaseFor(key: bigint): Promise<void> {
    return this.actAs(key, "release a former owner's reservation", async (unit) => {
      // A conflict means that another claim has removed the key.
      await unit.run(reserveOut(RESERVE_OUT.release, key)).catch(ignoring('FOREIGN'));
    });
  }

  /**
   * Waits for the commands that the target has already started. A client that has stopped reading can hold this
   * up for ever, so it is bounded and has its own session.
   */
  waitOut(): Promise<void> {
    return this.visit(undefined, "wait for a former owner's commands", async (tasks) => {
      const barrier = tasks.submit(this.claimant.address, { ...testUnitReady(), isOrdered: true });
      const late = (): Error => new Error(`Commands were still running after ${MAX_WAIT_MS / 1000} s.`);
      await within(tasks.connection.timing.clock, MAX_WAIT_MS, barrier, late);
      await tasks.leave(FINISHED);
    });
  }

  /** A dead portal must not hold the claim up. The reservation still fences it. */
  private async expelAt(portal: Portal, sessionId: Buffer): Promise<void> {
    const { tasks, name } = this.claimant;
    const timing = { clock: tasks.connection.timing.clock, timeoutMs: OTHER_PORTAL_TIMEOUT_MS };
    try {
      await (await logIn({ ...this.#uri, portal }, timing, sessionId)).connection.logOut(FINISHED);
    } catch (error) {
      rethrowBug(error);
      this.logger?.warn(
        `Could not end a former owner's session on another port of ${name}. ${messageOf(error)}`,
      );
    }
  }

  private async visit(
    sessionId: Buffer | undefined,
    purpose: string,
    work: (tasks: TaskQueue) => Promise<void>,
  ): Promise<void> {
    const { tasks: own, name } = this.claimant;
    for (let attempt = 1; ; attempt++) {
      if (!own.checkLease()) throw own.connection.reason!;
      let tasks: TaskQueue | undefined;
      try {
        tasks = new TaskQueue(await logIn(this.#uri, own.connection.timing, sessionId));
        return await work(tasks);
      } catch (error) {
        rethrowBug(error);
        if (error instanceof LoginPutOff || !hasCode(error, 'UNREACHABLE', 'TIMEOUT')) {
          // A refusal would only come again, and the reservation still fences.
          return this.logger?.warn(`Could not ${purpose} on ${name}. ${messageOf(error)}`);
        }
        // Two claims that expel one owner end each other's side sessions.
        if (attempt === MAX_ATTEMPTS || hasCode(error, 'TIMEOUT')) throw error;
      } finally {
        tasks?.connection.destroy(FINISHED);
      }
    }
  }
}
