import { DONE } from '../../src/block-device.js';
import { addWork, NO_WORK, type Work } from '../../src/cache/plan-parts.js';
import { rethrowBug } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';
import type { SourceSession } from '../../src/source/connector.js';
import type { SourcePace } from '../../src/source/pace.js';

const MIN_OVERLAPPED_REQUESTS = 64;

/**
 * Flushes a source after each round of writes, while the next round is sent. Its methods are called when no write
 * is in flight, since a flush counts only if no write beside it has failed.
 */
export class Rounds<Cursor> {
  private work = NO_WORK;
  private sent: Cursor | undefined;
  private startMs: number;
  private flushing = DONE;
  private flushingUpTo: Cursor | undefined;

  constructor(
    private readonly session: SourceSession,
    private readonly pace: SourcePace,
    private readonly clock: Clock,
    private readonly writes: { readonly failure: Error | undefined },
    private readonly onFlushed: (cursor: Cursor) => void,
  ) {
    this.startMs = clock.nowMs();
  }

  /** How much more the present round takes. Never nothing. */
  get room(): Work {
    const { requests, zeroBlocks } = this.pace;
    return {
      requests: Math.max(1, requests.limit - this.work.requests),
      zeroBlocks: Math.max(1, zeroBlocks.limit - this.work.zeroBlocks),
    };
  }

  /** The work up to `cursor` has been sent. */
  async add(work: Work, cursor: Cursor): Promise<void> {
    const { requests, zeroBlocks } = (this.work = addWork(this.work, work));
    this.sent = cursor;
    if (requests >= this.pace.requests.limit || zeroBlocks >= this.pace.zeroBlocks.limit) await this.flush();
  }

  /** Waits for the last flush, and starts the next. */
  async flush(): Promise<void> {
    const { clock, pace, work } = this;
    // Writes may have waited behind the last flush, so the longer of the two times counts, not their sum.
    const sendingMs = clock.nowMs() - this.startMs;
    await this.awaitFlush();
    if (this.writes.failure || this.sent === undefined) return;
    const startMs = (this.startMs = clock.nowMs());
    this.flushingUpTo = this.sent;
    [this.work, this.sent] = [NO_WORK, undefined];
    this.flushing = this.session
      .flush()
      .then(() => pace.flushed(work, Math.max(sendingMs, clock.nowMs() - startMs)));
    this.flushing.catch(rethrowBug);
    // A source that needs the smallest rounds has no time for two at once.
    if (pace.writesSingly || pace.requests.limit < MIN_OVERLAPPED_REQUESTS) await this.awaitFlush();
  }

  /** Flushes what is left, which reaches `end`. */
  async finish(end?: Cursor): Promise<void> {
    this.sent = end;
    await this.flush();
    await this.awaitFlush();
  }

  private async awaitFlush(): Promise<void> {
    await this.flushing;
    if (this.flushingUpTo !== undefined && !this.writes.failure) this.onFlushed(this.flushingUpTo);
    this.flushingUpTo = undefined;
  }
}
