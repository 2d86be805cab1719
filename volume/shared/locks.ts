import { BelayError, rethrowBug } from '../../src/errors.js';
import { overlaps, type Range, Spans } from '../../src/util/spans.js';
import { Waiters } from '../../src/util/waiters.js';
import { type Level, NONE } from './protocol.js';

const MAX_OPEN_BORROWS = 16;

/** A request that is under way, and the lock that it rests on. */
export interface Pin extends Range {
  readonly level: Level;
}

/** The request has had no effect, and is tried again on the next route. */
export class RouteLost extends BelayError {
  constructor() {
    super('UNREACHABLE', 'the way to the owner of the volume has changed');
  }
}

export interface Lender {
  /** False makes new requests wait. */
  mayStart(): boolean;
  /** The lock arrives through `grant`, before this settles. */
  borrow(wanted: Pin): Promise<unknown>;
}

/** What one host may read and write, by the owner's account or by its own. */
export class LockRanges extends Spans<Level> {
  allows({ start, end, level }: Pin): boolean {
    return level === NONE || this.covers({ start, end }, (held) => held >= level);
  }

  exceeds(range: Range, level: Level): boolean {
    return this.some(range, (held) => held > level);
  }

  raise(lock: Pin): void {
    this.update(lock, (held = NONE) => Math.max(held, lock.level) as Level);
  }

  lower(lock: Pin): void {
    this.update(lock, (held = NONE) => (Math.min(held, lock.level) as Level) || undefined);
  }
}

/** One host's locks on one route. A lock stays until it is recalled, and a recall waits for its requests. */
export class Locks {
  readonly held = new LockRanges();
  private readonly pins = new Set<Pin>();
  private readonly starting = new Waiters();
  private readonly finishing = new Waiters();
  private openBorrows = 0;
  private isClosed = false;

  constructor(private readonly lender: Lender) {}

  get isIdle(): boolean {
    return this.pins.size === 0;
  }

  /** Undefined if it is pinned already. */
  pin(pin: Pin, overdue: () => Error | undefined): Promise<void> | undefined {
    if (this.take(pin)) return undefined;
    let isAsking = false;
    const isPinned = (): boolean => {
      if (this.take(pin)) return true;
      if (isAsking || this.openBorrows >= MAX_OPEN_BORROWS || this.held.allows(pin)) return false;
      isAsking = true;
      void this.borrow(pin, () => (isAsking = false));
      return false;
    };
    return this.starting.until(isPinned, overdue);
  }

  unpin(pin: Pin): void {
    this.pins.delete(pin);
    this.finishing.check();
  }

  /** Waiting requests take it in this turn, so each gets somewhere before the lock is recalled again. */
  grant(lock: Pin): void {
    this.held.raise(lock);
    this.starting.check();
  }

  /** Keeps at most `kept.level` in the range. Resolves once no request rests on more. */
  recall(kept: Pin): Promise<void> {
    this.held.lower(kept);
    const users = [...this.pins].filter((pin) => pin.level > kept.level && overlaps(pin, kept));
    return this.finishing.until(() => !users.some((pin) => this.pins.has(pin)));
  }

  /** When `mayStart` may have changed, and a few times a second. */
  check(): void {
    this.starting.check();
    this.starting.expire();
  }

  close(): void {
    this.isClosed = true;
    this.held.clear();
    this.starting.fail(new RouteLost());
    this.finishing.fail(new RouteLost());
  }

  private take(pin: Pin): boolean {
    if (this.isClosed || !this.held.allows(pin) || !this.lender.mayStart()) return false;
    this.pins.add(pin);
    return true;
  }

  private async borrow(pin: Pin, answered: () => void): Promise<void> {
    this.openBorrows++;
    const isGranted = await this.lender.borrow(pin).then(() => true, rethrowBug);
    this.openBorrows--;
    answered();
    // After a refusal, the next try waits for the next check.
    if (isGranted) this.starting.check();
  }
}
