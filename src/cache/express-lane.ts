import type { Epoch, Sequence } from '../log/record.js';
import { Budget } from '../source/pace.js';
import type { CacheContext } from './context.js';
import type { RefusedBlocks } from './refused-blocks.js';

/** Clients and the backlog take turns on the source, of about this length. */
export const TURN_MS = 250;
const FIRST_TURN_REQUESTS = 8;
const CLOSED_MS = 5000;

/** The records after `from`, up to `upTo`, are flushed on the source, though older ones are not. */
export interface Overtaking {
  readonly epoch: Epoch;
  readonly from: Sequence;
  readonly upTo: Sequence;
}

/**
 * Lets the writes of a degraded volume go to the source ahead of the older dirty data. Write-back sends them, and
 * then leaves their blocks out of the backlog. If anything goes wrong, it falls back to the order of the log.
 */
export class ExpressLane {
  /** How much of the backlog fits one turn. */
  readonly turn = new Budget(FIRST_TURN_REQUESTS, TURN_MS);
  private overtaking: Overtaking | undefined;
  private sentUpTo: Sequence = 0;
  private closed: { readonly mark: Sequence; readonly untilMs: number } | undefined;

  constructor(
    private readonly context: CacheContext,
    private readonly refused: RefusedBlocks,
  ) {}

  get isAllowed(): boolean {
    const { host, dirty, replication } = this.context;
    const { closed, refused } = this;
    if (closed && (dirty.log.mark === closed.mark || host.clock.nowMs() < closed.untilMs)) return false;
    return replication.terms.mayOvertake && refused.count === 0 && !refused.isSourceFull;
  }

  /** Until the mark has passed all that went ahead, the source is no disk that ever existed. */
  get isOutOfOrder(): boolean {
    return this.sentUpTo > this.context.dirty.log.mark;
  }

  /** Whoever finds none may send the backlog whole, so one that has ended never comes back. */
  current(): Overtaking | undefined {
    const { dirty, replication } = this.context;
    const { epoch, upTo = 0 } = this.overtaking ?? {};
    if (epoch !== replication.terms.epoch || dirty.log.mark >= upTo || !this.isAllowed)
      this.overtaking = undefined;
    return this.overtaking;
  }

  /** No write that waits for its answer may have a record up to `from`. */
  open(from: Sequence): void {
    const { dirty, replication } = this.context;
    if (!this.current() && this.isAllowed && from > dirty.log.mark)
      this.overtaking = { epoch: replication.terms.epoch, from, upTo: from };
  }

  /** Whether a reply may go without the backlog. A flush still needs that to be synced here. */
  covers(sequence: Sequence): boolean {
    return sequence <= (this.current()?.upTo ?? 0) && sequence <= this.context.replication.durable();
  }

  /** Call it before the first of them is sent. */
  sending(upTo: Sequence): void {
    this.sentUpTo = Math.max(this.sentUpTo, upTo);
  }

  /** False if `before` has ended meanwhile. */
  flushed(before: Overtaking, upTo: Sequence): boolean {
    if (this.current() !== before) return false;
    this.overtaking = { ...before, upTo };
    return true;
  }

  /** It stays closed until the backlog has made progress, which a write that always fails would prevent. */
  close(): void {
    const { host, dirty } = this.context;
    this.overtaking = undefined;
    this.closed = { mark: dirty.log.mark, untilMs: host.clock.nowMs() + CLOSED_MS };
  }
}
