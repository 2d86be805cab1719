import { explain, hasCode, rethrowBug, shortageOf, toError } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';
import { systemClock } from '../src/system/clock.js';
import { Backoff } from '../src/util/backoff.js';
import { MissingMount } from './folder-guard.js';

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 4000;

/** No setting is to blame for these. */
export function isMachineLate(error: unknown): boolean {
  return error instanceof MissingMount || shortageOf(error) !== undefined;
}

/** A source that is down looks like one that is mistyped, unless it has worked before. */
export function isSourceLate(error: unknown): boolean {
  return hasCode(error, 'UNREACHABLE', 'TIMEOUT', 'NOT_FOUND');
}

/** Paces the tries of one start, and logs each new cause once. */
export class Retry extends Backoff {
  /** What the last try failed for. */
  cause: string | undefined;

  constructor(private readonly logger: Logger) {
    super(systemClock, FIRST_DELAY_MS, MAX_DELAY_MS);
  }

  after(error: Error): Promise<boolean> {
    const cause = explain(error);
    if (cause !== this.cause) this.logger.warn(`Waiting to start: ${cause}`);
    this.cause = cause;
    return this.wait();
  }
}

/** Throws if it is a bug. A failed allocation is none, though it is a RangeError. */
export function operatingError(error: unknown): Error {
  if (!shortageOf(error)) rethrowBug(error);
  return toError(error);
}
