// Waking a sleeping process costs more than serving a cached request, so the event loop stays awake briefly
// after one. That pays only while the next request comes soon and no other process wants the core. So
// polling runs in trials, and after a bad trial it rests, for twice as long each time.
import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import type { Clock } from '../host/clock.js';
import { systemClock } from '../system/clock.js';

const POLL_MS = 0.2;
const TRIAL_REQUESTS = 256;
const MAX_MISSES = TRIAL_REQUESTS / 8;
const MAX_WAITING_SHARE = 0.2;
const MIN_REST_MS = 10;
const MAX_REST_MS = 1000;

export class Poller {
  private spinning = false;
  private untilMs = 0;
  private restUntilMs = 0;
  private restMs = MIN_REST_MS;
  private requests = 0;
  private misses = 0;
  private trialStartMs = 0;
  private waitedAtStartMs = 0;

  /** `waitedMs` tells how long this thread has been ready to run, in all, without a core. */
  constructor(
    private readonly clock: Clock,
    private readonly waitedMs: () => number,
  ) {}

  keepPolling(): void {
    const nowMs = this.clock.nowMs();
    if (nowMs < this.restUntilMs) return;
    if (this.requests++ === 0) {
      this.trialStartMs = nowMs;
      this.waitedAtStartMs = this.waitedMs();
    } else if (this.requests === TRIAL_REQUESTS || this.misses > MAX_MISSES) {
      return this.judge(nowMs);
    }
    this.untilMs = nowMs + POLL_MS;
    if (this.spinning) return;
    this.spinning = true;
    this.clock.after(0, this.spin);
  }

  private readonly spin = (): void => {
    this.spinning = this.clock.nowMs() < this.untilMs;
    if (this.spinning) this.clock.after(0, this.spin);
    else this.misses++;
  };

  private judge(nowMs: number): void {
    const crowded = this.waitedMs() - this.waitedAtStartMs > MAX_WAITING_SHARE * (nowMs - this.trialStartMs);
    if (crowded || this.misses > MAX_MISSES) {
      this.restUntilMs = nowMs + this.restMs;
      this.restMs = Math.min(2 * this.restMs, MAX_REST_MS);
    } else {
      this.restMs = Math.max(this.restMs / 2, MIN_REST_MS);
    }
    this.requests = this.misses = 0;
  }
}

function runQueueWaitMs(): number {
  try {
    return Number(readFileSync('/proc/thread-self/schedstat', 'utf8').split(' ')[1]) / 1e6;
  } catch {
    // Not Linux: misses alone decide.
    return 0;
  }
}

const poller =
  availableParallelism() > 1 && process.env.BELAY_POLL !== '0'
    ? new Poller(systemClock, runQueueWaitMs)
    : undefined;

/** Call after sending something whose answer should come within microseconds. */
export function keepPolling(): void {
  poller?.keepPolling();
}
