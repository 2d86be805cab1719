import type { Backlog } from '../../host/disk.js';
import { type Deferred, deferred } from '../../util/waiters.js';

export class CountedBacklog implements Backlog {
  bytes = 0;
  private step: Deferred | undefined;

  constructor(private readonly allowedBytes: number) {}

  get excessBytes(): number {
    return Math.max(0, this.bytes - this.allowedBytes);
  }

  progress(): Promise<void> {
    return (this.step ??= deferred()).promise;
  }

  done(bytes: number): void {
    this.bytes -= bytes;
    this.step?.resolve();
    this.step = undefined;
  }
}
