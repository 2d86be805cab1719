/** Stable codes: scripts and peers match on these, never on messages. */
export type ErrorCode =
  | 'BAD_SETTING' // a flag, file or URI is wrong
  | 'INVALID' // a request is misaligned or out of range
  | 'READ_ONLY'
  | 'NO_SPACE'
  | 'UNSUPPORTED'
  | 'IO'
  | 'DAMAGED' // a checksum failed, and no good copy was found
  | 'TIMEOUT'
  | 'UNREACHABLE' // no connection could be made, or it was lost; trying again may help
  | 'PROTOCOL' // the other side broke the protocol
  | 'DENIED' // credentials or policy
  | 'NOT_FOUND' // no such export, target, LUN or volume
  | 'ADDRESS_IN_USE'
  | 'LOCKED'
  | 'FOREIGN' // a folder or source belongs to another volume
  | 'NEWER_FORMAT'
  | 'OWNED' // another replicator has the volume
  | 'FENCED' // a newer epoch exists
  | 'NO_LEASE'
  | 'CLOSED';

/** An operating error. Its message names the cause and the way out, and holds no secret. */
export class BelayError extends Error {
  override readonly name = 'BelayError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** Matches belay's codes and the operating system's. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

/** For `catch`: an error with one of these codes becomes undefined, and any other is thrown again. */
export function ignoring(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
  };
}

export function isOutOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT');
}

const SHORTAGES = [
  ['file descriptors', /\bE[MN]FILE\b|too many open files/i],
  // A source's own ENOMEM, which an NBD reply can carry, is not this machine's.
  [
    'memory',
    /^ENOMEM |\bENOMEM:|\b(spawn|connect|listen) ENOMEM\b|\bENOBUFS\b|allocation.failed|(cannot|could not|failed to) allocate|out of memory|failed to map segment/i,
  ],
  ['processes or threads', /\b(spawn|fork)\b.*\bEAGAIN\b|\bERR_WORKER_INIT_FAILED\b/],
] as const;
export type Shortage = (typeof SHORTAGES)[number][0];

/** What the machine has run out of, if that is the cause. V8, LevelDB and the loader say so only in words. */
export function shortageOf(error: unknown): Shortage | undefined {
  if (!(error instanceof Error)) return undefined;
  const said = `${'code' in error ? String(error.code) : ''} ${error.message}`;
  return SHORTAGES.find(([, pattern]) => pattern.test(said))?.[0] ?? shortageOf(error.cause);
}

const SHORTAGE_ADVICE: Record<Shortage, string> = {
  'file descriptors': 'Raise the limit on open files (`ulimit -n`, or LimitNOFILE in the unit).',
  memory: 'Free some, raise the limit on it, or lower --cache-size.',
  'processes or threads': 'Raise the limit on them (`ulimit -u`, or TasksMax in the unit).',
};

export function adviceOn(shortage: Shortage): string {
  return `This process is short of ${shortage}. ${SHORTAGE_ADVICE[shortage]}`;
}

/** The message, and for a shortage its name and the way out. */
export function explain(error: unknown): string {
  const shortage = shortageOf(error);
  const message = messageOf(error);
  return !shortage || message.includes(adviceOn(shortage))
    ? message
    : `${message.replace(/\.$/, '')}. ${adviceOn(shortage)}`;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

/** A bug, not an operating error: whoever catches errors to retry must let this one through. */
class BrokenInvariant extends Error {
  override readonly name = 'BrokenInvariant';
}

export function assert(holds: unknown, rule: string): asserts holds {
  if (!holds) throw new BrokenInvariant(rule);
}

export function rethrowBug(error: unknown): void {
  if (error instanceof BrokenInvariant || error instanceof TypeError || error instanceof RangeError)
    throw error;
}

/** For a setting that cannot be used. */
export function refuse(message: string): never {
  throw new BelayError('BAD_SETTING', message);
}
