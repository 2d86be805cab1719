import { BelayError } from '../errors.js';
import type { Clock } from '../host/clock.js';

/**
 * Decides when a waiting request gives up. Only a stall counts against --io-timeout: a request that waits for
 * work that is going on, such as write-back that makes room, waits as long as that takes.
 */
export class IoDeadline {
  private circleStall: Stall | undefined;
  private sourceStall: Stall | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: () => number,
  ) {}

  /** Each argument says what is wrong, if anything. */
  observe(circle: string | undefined, source: string | undefined): void {
    const nowMs = this.clock.nowMs();
    const follow = (stall: Stall | undefined, cause: string | undefined): Stall | undefined =>
      cause === undefined ? undefined : { cause, sinceMs: stall?.sinceMs ?? nowMs };
    this.circleStall = follow(this.circleStall, circle);
    this.sourceStall = follow(this.sourceStall, source);
  }

  /** The error for a request that has waited since `startMs`, once it is overdue. */
  overdue(startMs: number, needsSource: boolean): BelayError | undefined {
    for (const stall of [this.circleStall, needsSource ? this.sourceStall : undefined]) {
      if (stall && this.clock.nowMs() - Math.max(startMs, stall.sinceMs) >= this.timeoutMs()) {
        return new BelayError('TIMEOUT', `gave up after ${this.timeoutMs() / 1000} s: ${stall.cause}`);
      }
    }
    return undefined;
  }
}

interface Stall {
  readonly cause: string;
  readonly sinceMs: number;
}
