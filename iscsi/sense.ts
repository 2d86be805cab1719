import { BelayError, type ErrorCode } from '../src/errors.js';

export const STATUS = {
  good: 0x00,
  check: 0x02,
  busy: 0x08,
  conflict: 0x18,
  full: 0x28,
  aborted: 0x40,
} as const;

export const KEY = {
  recovered: 0x1,
  notReady: 0x2,
  illegal: 0x5,
  attention: 0x6,
  protected: 0x7,
  aborted: 0xb,
} as const;

/** Why a command ended in CHECK CONDITION. */
export interface Sense {
  readonly key: number;
  /** The additional sense code, then its qualifier. */
  readonly code: number;
  /** It concerns an earlier command, which had been answered as good. */
  readonly isDeferred: boolean;
}

export function parseSense(bytes: Buffer): Sense {
  const format = bytes[0] & 0x7f;
  const [keyAt, codeAt] = format >= 0x72 ? [1, 2] : [2, 12];
  return {
    key: bytes[keyAt] & 0xf,
    code: (bytes[codeAt] << 8) | bytes[codeAt + 1],
    isDeferred: format === 0x71 || format === 0x73,
  };
}

/** Becoming ready, busy with an operation, or allocating space. */
const PASSING_CODES = [0x0401, 0x0407, 0x0414];
const IN_TRANSITION = 0x040a;
/** The ALUA states in which a port does no I/O. */
const PORT_STATES = new Map([
  [IN_TRANSITION, 'changing its state'],
  [0x040b, 'on standby'],
  [0x040c, 'unavailable'],
  [0x0412, 'offline'],
]);
const ASC = { notReady: 0x04, writeProtected: 0x27, noMedium: 0x3a } as const;

export function isInTransition({ key, code }: Sense): boolean {
  return key === KEY.notReady && code === IN_TRANSITION;
}

export function isWorthRetrying({ key, code }: Sense): boolean {
  return (
    key === KEY.attention || key === KEY.aborted || (key === KEY.notReady && PASSING_CODES.includes(code))
  );
}

export function senseError(subject: string, sense: Sense): BelayError {
  const [code, why] = meaningOf(sense);
  const numbers = [sense.key, sense.code >> 8, sense.code & 0xff].map((part) =>
    part.toString(16).padStart(2, '0'),
  );
  return new BelayError(code, `${subject} failed: ${why} (sense ${numbers.join('/')}).`);
}

function meaningOf({ key, code }: Sense): [ErrorCode, string] {
  const asc = code >> 8;
  if (code === 0x2707) return ['NO_SPACE', "the LUN's pool is full"];
  if (key === KEY.protected || asc === ASC.writeProtected) return ['READ_ONLY', 'the LUN is read-only'];
  if (key === KEY.notReady && PORT_STATES.has(code)) {
    const wayOut = "Make it active, or add the target's other portals to the URI with portal=HOST";
    return ['UNREACHABLE', `this port is ${PORT_STATES.get(code)}. ${wayOut}`];
  }
  // LIO reports its disk's errors as "not ready" too, with another code.
  if (key === KEY.notReady && (asc === ASC.notReady || asc === ASC.noMedium))
    return ['UNREACHABLE', 'the LUN is not ready. Bring it online on the target'];
  if (key !== KEY.illegal)
    return ['IO', 'the target reports an I/O error. Its disk may be bad or full, and its log may say which'];
  if (code === 0x2500)
    return ['NOT_FOUND', 'the target has no such LUN. `belay discover` lists those it has'];
  if (code === 0x2100) return ['INVALID', 'the range is outside the LUN'];
  if ([0x2000, 0x2400, 0x2600].includes(code)) return ['UNSUPPORTED', 'the target does not support it'];
  return ['IO', 'the target refuses it'];
}
