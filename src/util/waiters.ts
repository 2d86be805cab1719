import { rethrowBug } from '../errors.js';

export interface Deferred<T = void> {
  readonly promise: Promise<T>;
  readonly resolve: (value: T) => void;
  readonly reject: (error: Error) => void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: Error) => void;
  const promise = new Promise<T>((onMet, onFailed) => {
    resolve = onMet;
    reject = onFailed;
  });
  return { promise, resolve, reject };
}

interface Waiter {
  readonly isMet: () => boolean;
  readonly outcome: Deferred;
  /** Returns the error to give up with, once it is time. */
  readonly overdue: (() => Error | undefined) | undefined;
}

/** Waits for conditions. Whoever changes what they look at calls `check`. Callers bound how many wait. */
export class Waiters {
  private waiting: Waiter[] = [];
  private failure: Error | undefined;

  get isEmpty(): boolean {
    return this.waiting.length === 0;
  }

  until(isMet: () => boolean, overdue?: Waiter['overdue']): Promise<void> {
    const outcome = deferred();
    if (this.failure) outcome.reject(this.failure);
    else if (isMet()) outcome.resolve();
    else this.waiting.push({ isMet, outcome, overdue });
    return outcome.promise;
  }

  /** Settles as `work` does, unless the wait fails or is overdue first. The work itself goes on. */
  async during<T>(work: Promise<T>, overdue?: Waiter['overdue']): Promise<T> {
    let isOver = false;
    void work.catch(rethrowBug).then(() => {
      isOver = true;
      this.check();
    });
    await this.until(() => isOver, overdue);
    return work;
  }

  check(): void {
    const { waiting } = this;
    let kept = 0;
    for (const waiter of waiting) {
      if (waiter.isMet()) waiter.outcome.resolve();
      else waiting[kept++] = waiter;
    }
    // Setting the length would call out of compiled code.
    while (waiting.length > kept) waiting.pop();
  }

  expire(): void {
    this.waiting = this.waiting.filter(({ overdue, outcome }) => {
      const error = overdue?.();
      if (error) outcome.reject(error);
      return !error;
    });
  }

  /** Rejects all who wait, now or later. */
  fail(error: Error): void {
    this.failure ??= error;
    for (const { outcome } of this.waiting.splice(0)) outcome.reject(error);
  }
}
