import type { Clock } from '../host/clock.js';
import { deferred } from './waiters.js';

/** The pauses between tries. Each is twice as long as the one before, up to a limit. */
export class Backoff {
  isCancelled = false;
  /** The next pause. */
  delayMs: number;
  private wake: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly firstMs: number,
    private readonly maxMs: number,
  ) {
    this.delayMs = firstMs;
  }

  /** Resolves when the next try is due, or to false if there is to be none. */
  async wait(): Promise<boolean> {
    if (this.isCancelled) return false;
    const due = deferred();
    const timer = this.clock.after(this.take(), due.resolve);
    this.wake = due.resolve;
    await due.promise;
    timer.cancel();
    return !this.isCancelled;
  }

  /** The next pause, for a caller that does its own waiting. */
  take(): number {
    const { delayMs } = this;
    this.delayMs = Math.min(2 * delayMs, this.maxMs);
    return delayMs;
  }

  reset(): void {
    this.delayMs = this.firstMs;
  }

  /** Ends the pause, if there is one now. */
  hurry(): void {
    this.wake?.();
  }

  cancel(): void {
    this.isCancelled = true;
    this.hurry();
  }
}
