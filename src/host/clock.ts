import { BelayError } from '../errors.js';

export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Monotonic. Timeouts and leases use this alone. */
  nowMs(): number;
  /** For people only: it never orders anything. */
  wallMs(): number;
  /** A delay of 0 runs after the I/O that is ready now. */
  after(delayMs: number, run: () => void): Timer;
}

const timedOut = (): Error => new BelayError('TIMEOUT', 'it took too long');

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Settles as `work` does, or rejects with `late()` after the delay. The work itself goes on. */
export function within<T>(clock: Clock, delayMs: number, work: Promise<T>, late = timedOut): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(delayMs, () => reject(late()));
    work.finally(() => timer.cancel()).then(resolve, reject);
  });
}

/** Runs `run` every `periodMs` until cancelled. */
export function every(clock: Clock, periodMs: number, run: () => void): Timer {
  const tick = (): void => {
    timer = clock.after(periodMs, tick);
    run();
  };
  let timer = clock.after(periodMs, tick);
  return { cancel: () => timer.cancel() };
}
