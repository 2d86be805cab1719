import { randomBytes } from 'node:crypto';
import { BelayError, toError } from '../src/errors.js';
import { formatAddress } from '../src/net/address.js';
import { CHAP_ALGORITHMS, ChapAnswer, checkCredentials } from './chap.js';
import { Connection, EXCHANGE_TAG, type Timing } from './connection.js';
import { answerTo, offerOf, termsOf, type Terms } from './negotiation.js';
import { AT, EMPTY, IMMEDIATE, newHeader, OP, violation, type Pdu } from './pdu.js';
import { encodeKeys, gatherText, type Keys } from './text.js';
import { parsePortal, type Access, type Portal } from './uri.js';

const STAGE = { security: 0, operational: 1, fullFeature: 3 } as const;
const STATUS_CLASS = { success: 0, redirect: 1, targetError: 3 } as const;
const TRANSIT = 0x80;
const CONTINUE = 0x40;
const MAX_REDIRECTS = 8;
const MAX_ROUNDS = 16;

export interface LoggedIn {
  readonly connection: Connection;
  readonly terms: Terms;
}

/** With the initiator's name, it names a session: a second login under both ends the first. */
export function sessionIdFrom(bytes: Buffer): Buffer {
  const RANDOM_FORMAT = 0x80;
  return Buffer.concat([Buffer.of(RANDOM_FORMAT), bytes.subarray(0, 5)]);
}

/** Always starts at the given portal, which is right after temporary and permanent redirects alike. */
export async function logIn(
  access: Access,
  timing: Timing,
  sessionId = sessionIdFrom(randomBytes(5)),
): Promise<LoggedIn> {
  checkCredentials(access.credentials);
  let { portal } = access;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const connection = await Connection.open(portal, timing);
    const deadline = timing.clock.after(timing.timeoutMs, () => connection.timeOut());
    try {
      return { connection, terms: await new Login(connection, access, sessionId).run() };
    } catch (error) {
      connection.destroy(toError(error));
      if (!(error instanceof Redirect)) throw error;
      portal = error.portal;
    } finally {
      deadline.cancel();
    }
  }
  throw new BelayError(
    'UNREACHABLE',
    `iSCSI portal ${formatAddress(access.portal)} redirected the login more than ${MAX_REDIRECTS} times. Look for a loop among its portals.`,
  );
}

/** The target answered, but is busy or has no room for another session. */
export class LoginPutOff extends BelayError {}

class Redirect extends Error {
  constructor(readonly portal: Portal) {
    super('redirected');
  }
}

/** The conversation on one connection. */
class Login {
  private stage: number = STAGE.security;
  private rounds = 0;
  private readonly offered = new Set<string>();
  private readonly said = new Map<string, string>();
  /** Answers to the target's own keys, which go with the next request. */
  private owed: Keys = {};

  constructor(
    private readonly connection: Connection,
    private readonly access: Access,
    private readonly sessionId: Buffer,
  ) {}

  async run(): Promise<Terms> {
    await this.authenticate();
    while (this.stage === STAGE.security) await this.say({}, STAGE.operational);
    let keys = offerOf(this.access);
    for (; this.stage === STAGE.operational; keys = {}) await this.say(keys, STAGE.fullFeature);
    const terms = termsOf(this.said, this.access);
    this.connection.useDigests(terms);
    return terms;
  }

  private async authenticate(): Promise<void> {
    const { initiatorName, targetName, credentials } = this.access;
    const introduction: Keys = {
      InitiatorName: initiatorName,
      ...(targetName ? { TargetName: targetName, SessionType: 'Normal' } : { SessionType: 'Discovery' }),
    };
    if (!credentials.user || !credentials.password) {
      await this.say({ ...introduction, AuthMethod: 'None' }, STAGE.operational);
      if ((this.said.get('AuthMethod') ?? 'None') !== 'None') throw this.unauthenticated();
      return;
    }
    await this.say({ ...introduction, AuthMethod: 'CHAP,None' });
    if (this.said.get('AuthMethod') !== 'CHAP') {
      if (credentials.targetUser !== undefined) throw this.unproven();
      return;
    }
    await this.say({ CHAP_A: CHAP_ALGORITHMS });
    const answer = new ChapAnswer(this.said, credentials);
    await this.say(answer.keys, STAGE.operational);
    if (!answer.isSatisfiedBy(this.said)) throw this.unproven();
  }

  /** One request and its reply. With `nextStage`, it offers to move on. */
  private async say(keys: Keys, nextStage?: number): Promise<void> {
    if (++this.rounds > MAX_ROUNDS) throw violation('its login has no end');
    for (const key of Object.keys(keys)) this.offered.add(key);
    const first = await this.request(encodeKeys({ ...this.owed, ...keys }), nextStage);
    const { header, pairs } = await gatherText(
      first,
      () => this.request(EMPTY),
      (header) => (header[AT.flags] & CONTINUE) !== 0,
    );
    this.owed = {};
    for (const [key, value] of pairs) {
      this.said.set(key, value);
      const answer = this.offered.has(key) ? undefined : answerTo(key);
      if (answer) this.owed[key] = answer;
    }
    if (header[36] !== STATUS_CLASS.success) throw this.failure(header[36], header[37]);
    if (!(header[AT.flags] & TRANSIT)) return;
    if ((header[AT.flags] & 3) !== nextStage) throw violation('it left a login stage unasked');
    this.stage = nextStage;
  }

  private request(data: Buffer, nextStage?: number): Promise<Pdu> {
    const flags = (this.stage << 2) | (nextStage === undefined ? 0 : TRANSIT | nextStage);
    const header = newHeader(OP.login | IMMEDIATE, flags, EXCHANGE_TAG);
    this.sessionId.copy(header, 8);
    return this.connection.exchange(header, data);
  }

  private get target(): string {
    const { targetName } = this.access;
    return `iSCSI ${targetName ? `target ${targetName} at` : 'portal'} ${this.connection.address}`;
  }

  private failure(statusClass: number, detail: number): Error {
    const { target } = this;
    const { initiatorName } = this.access;
    const status = `status ${statusClass}/${detail}`;
    if (statusClass === STATUS_CLASS.redirect) {
      const portal = parsePortal((this.said.get('TargetAddress') ?? '').replace(/,\w+$/, ''));
      return portal ? new Redirect(portal) : violation('it redirected the login to no address');
    }
    if (statusClass === STATUS_CLASS.targetError) {
      return new LoginPutOff(
        'UNREACHABLE',
        `${target} cannot take a login now (${status}). Try again later.`,
      );
    }
    switch (detail) {
      case 1:
        return this.unauthenticated();
      case 2:
        return new BelayError(
          'DENIED',
          `${target} forbids ${initiatorName}. Add that name to its access list.`,
        );
      case 3:
      case 4:
        return new BelayError(
          'NOT_FOUND',
          `There is no ${target}, or its access list hides it from this host and from ${initiatorName}. \`belay discover\` lists the targets.`,
        );
      default:
        return new BelayError('PROTOCOL', `${target} refused the login (${status}). Its log may say why.`);
    }
  }

  private unauthenticated(): BelayError {
    const { user, password, targetUser } = this.access.credentials;
    if (!user || !password) {
      const lacking = user ? `a password for user "${user}"` : 'a user and a password';
      return new BelayError('DENIED', `${this.target} asks for CHAP. Give this host ${lacking}.`);
    }
    const also = targetUser === undefined ? '' : ', and that it has an account of its own for mutual CHAP';
    return new BelayError(
      'DENIED',
      `${this.target} refused CHAP user "${user}". Check the name and password${also}.`,
    );
  }

  private unproven(): BelayError {
    return new BelayError(
      'DENIED',
      `${this.target} did not prove that it is "${this.access.credentials.targetUser}". Check the target's user and password.`,
    );
  }
}
