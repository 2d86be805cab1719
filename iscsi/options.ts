import type { Clock } from '../src/host/clock.js';
import type { Logger } from '../src/host/host.js';
import { systemClock } from '../src/system/clock.js';
import type { Timing } from './connection.js';
import type { UriOptions } from './uri.js';

export interface IscsiOptions extends UriOptions {
  /** How long the target may be silent, unless a session is given `maxSilenceMs`. 30 s if absent. */
  readonly timeoutMs?: number;
  /** How often a session checks its LUN's size and reservation. 5 s if absent. */
  readonly pollMs?: number;
  readonly logger?: Logger;
  /** @internal */
  readonly clock?: Clock;
}

export function timingOf(options: IscsiOptions, maxSilenceMs?: () => number): Timing {
  const { clock = systemClock, timeoutMs = 30_000 } = options;
  return {
    clock,
    get timeoutMs(): number {
      return maxSilenceMs?.() ?? timeoutMs;
    },
  };
}
