import { rethrowBug } from '../errors.js';

/** Runs steps one at a time, in order. A step that fails holds no later one up. Callers bound how many wait. */
export class Mutex {
  /** Settles once the steps so far are over. */
  constructor(public last: Promise<unknown> = Promise.resolve()) {}

  take<T>(step: () => Promise<T> | T): Promise<T> {
    const result = this.last.then(step);
    this.last = result.catch(rethrowBug);
    return result;
  }
}
