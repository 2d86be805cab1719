import { DONE } from '../../src/block-device.js';
import { EVERYTHING, overlaps, type Range, Spans, widen } from '../../src/util/spans.js';
import { Waiters } from '../../src/util/waiters.js';
import type { LockRanges, Pin } from './locks.js';
import { type Level, NONE, READ_LOCK, WRITE_LOCK } from './protocol.js';

/** A lock covers as many of these regions, around what was asked for, as nobody else uses. */
const GRANT_REGIONS = [64, 8];
/** A host whose locks are in more pieces gives them all back. */
const MAX_SPANS = 2 ** 14;
/** Each takes a call, so a loan in more pieces is not returned: its lender borrows again what it needs. */
const MAX_RETURNED_SPANS = 64;

/** A host, as the owner's account of locks sees it. */
export interface LockHolder {
  /** Empty for the owner itself. */
  readonly id: string;
  readonly held: LockRanges;
  /** Resolves once it keeps no more than that: it has said so, has started afresh, or has lost its lease. */
  recall(kept: Pin): Promise<void>;
  /** False if it cannot be told now. */
  grant(lock: Pin): boolean;
}

/**
 * The owner's account of who may read and write what: any number of readers, or one writer.
 *
 * A write lock that is taken from a sharer is that sharer's loan, and goes back to it when the borrower is gone.
 * The loans make a tree with the owner at its root. Only the root knows it, and writes go straight to the root,
 * so the death of an inner host costs the hosts below it nothing.
 */
export class SharingTree {
  readonly holders = new Set<LockHolder>();
  /** The ids from below the root down to the writer, each followed by a slash. */
  private readonly paths = new Spans<string>();
  /** Requests that overlap are decided in the order in which they came. */
  private readonly queue: Range[] = [];
  private readonly turns = new Waiters();

  constructor(private readonly regionBytes: number) {}

  async borrow(holder: LockHolder, wanted: Pin): Promise<void> {
    const { level } = wanted;
    const range = widen(wanted, this.regionBytes);
    const isSplintered = holder.held.all.length > MAX_SPANS;
    await this.exclusively(isSplintered ? { ...EVERYTHING } : range, async (turn) => {
      // One that was expelled while it waited would never answer a recall.
      if (!this.holders.has(holder)) return;
      if (isSplintered) await this.takeBack([holder], { ...EVERYTHING, level: NONE });
      await this.takeBack(this.rivals(holder, range, level), { ...range, level: besides(level) });
      const isFree = (wider: Range): boolean =>
        this.rivals(holder, wider, level).length === 0 &&
        !this.queue.some((other) => other !== turn && overlaps(other, wider));
      const wider = GRANT_REGIONS.map((regions) => widen(range, regions * this.regionBytes)).find(isFree);
      this.give(holder, { ...(wider ?? range), level });
    });
  }

  /** The holder has no lock any more. Those below it move up, and what it had borrowed goes back. */
  cutOut(holder: LockHolder): void {
    const step = `${holder.id}/`;
    const borrowed = this.paths.all.filter(({ value }) => value.endsWith(step));
    holder.held.clear();
    const goesBack = borrowed.length <= MAX_RETURNED_SPANS;
    this.paths.update(EVERYTHING, (path) =>
      !goesBack && path?.endsWith(step) ? undefined : path?.replace(step, '') || undefined,
    );
    for (const { start, end, value } of goesBack ? borrowed : []) {
      const lock: Pin = { start, end, level: WRITE_LOCK };
      const lender = [...this.holders].find(({ id }) => id !== '' && value.endsWith(`${id}/${step}`));
      const isFree = lender && !this.queue.some((other) => overlaps(other, lock));
      if (!isFree || this.rivals(lender, lock, WRITE_LOCK).length > 0 || !this.give(lender, lock))
        this.paths.update(lock, () => undefined);
    }
  }

  lendersOf(holder: LockHolder): LockHolder[] {
    const lendsTo = ({ id }: LockHolder): boolean =>
      id !== '' && this.paths.some(EVERYTHING, (path) => path.includes(`${id}/${holder.id}/`));
    return [...this.holders].filter(lendsTo);
  }

  close(reason: Error): void {
    this.turns.fail(reason);
  }

  private async exclusively(range: Range, work: (turn: Range) => Promise<void>): Promise<void> {
    const { queue } = this;
    const before = queue.filter((other) => overlaps(other, range));
    queue.push(range);
    try {
      await (before.length > 0 ? this.turns.until(() => !before.some((one) => queue.includes(one))) : DONE);
      await work(range);
    } finally {
      queue.splice(queue.indexOf(range), 1);
      this.turns.check();
    }
  }

  private rivals(holder: LockHolder, range: Range, level: Level): LockHolder[] {
    return [...this.holders].filter((other) => other !== holder && other.held.exceeds(range, besides(level)));
  }

  private async takeBack(holders: readonly LockHolder[], kept: Pin): Promise<void> {
    await Promise.all(holders.map((holder) => holder.recall(kept).then(() => holder.held.lower(kept))));
  }

  private give(holder: LockHolder, lock: Pin): boolean {
    if (!holder.grant(lock)) return false;
    holder.held.raise(lock);
    const step = `${holder.id}/`;
    // The paths only say where a lock goes next, so forgetting them is safe.
    if (this.paths.all.length > MAX_SPANS) this.paths.clear();
    this.paths.update(lock, (path = '') => {
      if (holder.id === '') return undefined;
      if (lock.level === READ_LOCK) return path.endsWith(step) ? path : undefined;
      return path.split(step)[0] + step;
    });
    return true;
  }
}

/** What others may keep while one holds `level`. */
function besides(level: Level): Level {
  return level === WRITE_LOCK ? NONE : READ_LOCK;
}
