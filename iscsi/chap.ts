import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { BelayError, refuse } from '../src/errors.js';
import { violation } from './pdu.js';
import type { Keys } from './text.js';
import type { Credentials } from './uri.js';

// MD5 comes first: every target has it, and tgt takes 7 for SHA-1.
const HASHES = new Map([
  ['5', 'md5'],
  ['7', 'sha256'],
  ['8', 'sha3-256'],
  ['6', 'sha1'],
]);

export const CHAP_ALGORITHMS = [...HASHES.keys()].join(',');

/** Throws if the credentials could never do what they ask for. */
export function checkCredentials({ user, password, targetUser, targetPassword }: Credentials): void {
  if (targetUser === undefined) return;
  if (!user || !password || !targetPassword) {
    throw new BelayError(
      'DENIED',
      'Mutual CHAP needs a user, a password and a target password on this host. Give those that are missing.',
    );
  }
  // With one secret, the target could answer a challenge by having belay answer it.
  if (password === targetPassword) refuse('Mutual CHAP needs two different passwords. Change one of them.');
}

/** The answer to one challenge, with a challenge in return if the target must prove itself. */
export class ChapAnswer {
  readonly keys: Keys;
  private readonly expected: Buffer | undefined;

  constructor(
    asked: ReadonlyMap<string, string>,
    private readonly credentials: Credentials,
  ) {
    const { user = '', password = '', targetUser, targetPassword = '' } = credentials;
    const hash = HASHES.get(asked.get('CHAP_A') ?? '');
    const id = Number(asked.get('CHAP_I'));
    const challenge = decodeBinary(asked.get('CHAP_C'));
    if (!hash || !Number.isInteger(id) || id < 0 || id > 255 || challenge.length === 0) {
      throw violation('its CHAP challenge is malformed');
    }
    this.keys = { CHAP_N: user, CHAP_R: encodeBinary(respond(hash, id, password, challenge)) };
    if (targetUser === undefined) return;
    const [ownId] = randomBytes(1);
    const ownChallenge = randomBytes(hash === 'md5' ? 16 : 32);
    this.keys.CHAP_I = String(ownId);
    this.keys.CHAP_C = encodeBinary(ownChallenge);
    this.expected = respond(hash, ownId, targetPassword, ownChallenge);
  }

  isSatisfiedBy(reply: ReadonlyMap<string, string>): boolean {
    if (!this.expected) return true;
    const response = decodeBinary(reply.get('CHAP_R'));
    return (
      reply.get('CHAP_N') === this.credentials.targetUser &&
      response.length === this.expected.length &&
      timingSafeEqual(response, this.expected)
    );
  }
}

function respond(hash: string, id: number, secret: string, challenge: Buffer): Buffer {
  return createHash(hash).update(Buffer.of(id)).update(secret).update(challenge).digest();
}

function encodeBinary(bytes: Buffer): string {
  return `0x${bytes.toString('hex')}`;
}

/** Empty if it is malformed. */
function decodeBinary(text = ''): Buffer {
  const digits = text.slice(2);
  if (/^0x[0-9a-f]+$/i.test(text)) return Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex');
  return /^0b/i.test(text) ? Buffer.from(digits, 'base64') : Buffer.alloc(0);
}
