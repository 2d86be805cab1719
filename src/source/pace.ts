// Slow is not dead. These learn how much a source can do between two flushes, and how long it may be silent.
import { assert, hasCode } from '../errors.js';

/** A round is some writes and their flush. Reads may queue behind it, and a lost connection repeats it. */
const ROUND_MS = 4000;
const MAX_GROWTH = 4;
/** Giving up on a connection is the riskier choice: a write that it carried may still land. */
const MIN_SILENCE_MS = 30_000;
/** About a second of a hard disk's seeks. */
const FIRST_REQUESTS = 128;
/** About as many as a failed flush may have covered. */
const SINGLE_ROUNDS = 4;
/** 1 GiB. */
const FIRST_ZERO_BLOCKS = 2 ** 18;

/** How much work of one kind fits a round. */
export class Budget {
  limit: number;
  /** What a round takes however small it is. Smaller rounds would only pay it more often. */
  private fixedMs = 0;
  private last = { work: 0, tookMs: 0 };

  constructor(
    private readonly firstLimit: number,
    private readonly roundMs = ROUND_MS,
  ) {
    this.limit = firstLimit;
  }

  observe(work: number, tookMs: number): void {
    if (work === 0) return;
    const gainedNothing = work <= this.last.work / 2 && tookMs > this.last.tookMs * 0.75;
    const cannotShrink = this.limit <= 1 || work > 4 * this.limit;
    this.fixedMs = gainedNothing || cannotShrink ? tookMs : Math.min(this.fixedMs, tookMs);
    this.last = { work, tookMs };
    const fits = (work * Math.max(this.roundMs, 2 * this.fixedMs)) / Math.max(tookMs, 1);
    this.limit = Math.ceil(fits < work ? fits : Math.max(this.limit, Math.min(fits, MAX_GROWTH * work)));
    assert(this.limit >= 1, 'rule 11: however slow the source is, a round makes progress');
  }

  shrink(): void {
    this.limit = Math.ceil(Math.min(this.limit, this.firstLimit) / MAX_GROWTH);
  }
}

/** What is known of one source's speed. It outlasts connections. */
export class SourcePace {
  /** Counts seeks, and MiB. */
  readonly requests = new Budget(FIRST_REQUESTS);
  readonly zeroBlocks = new Budget(FIRST_ZERO_BLOCKS);
  private singleRoundsLeft = 0;
  private learnedSilenceMs = 0;

  constructor(private readonly ioTimeoutMs: () => number = () => 0) {}

  readonly maxSilenceMs = (): number => Math.max(MIN_SILENCE_MS, this.ioTimeoutMs(), this.learnedSilenceMs);

  get writesSingly(): boolean {
    return this.singleRoundsLeft > 0;
  }

  /** One block at a time, with FUA. That finds a block which only a flush reports, and no error voids other writes. */
  writeSingly(): void {
    this.singleRoundsLeft = SINGLE_ROUNDS;
  }

  flushed(work: { readonly requests: number; readonly zeroBlocks: number }, tookMs: number): void {
    this.singleRoundsLeft = Math.max(0, this.singleRoundsLeft - 1);
    this.requests.observe(work.requests, tookMs);
    // A few zeros among much data say nothing of how quick zeroing is.
    if (work.requests === 0) this.zeroBlocks.observe(work.zeroBlocks, tookMs);
    this.learnedSilenceMs = Math.max(4 * tookMs, 0.9 * this.learnedSilenceMs);
  }

  /** An error voids the whole round, so a source that fails now and then needs short ones. */
  writeFailed(): void {
    if (this.requests.limit === 1) this.writeSingly();
    this.requests.shrink();
  }

  /** After a timeout the next try asks for less and waits longer, so whatever answers at all gets through. */
  sessionEnded(reason: unknown): void {
    if (hasCode(reason, 'TIMEOUT')) this.learnedSilenceMs = 2 * this.maxSilenceMs();
    else if (hasCode(reason, 'IO', 'NO_SPACE')) this.writeSingly();
    else return;
    this.requests.shrink();
    this.zeroBlocks.shrink();
  }
}
