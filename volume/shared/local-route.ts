import type { Extent } from '../../src/block-device.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Range } from '../../src/util/spans.js';
import type { ShareContext } from './context.js';
import type { LockServer } from './lock-server.js';
import { LockRanges, Locks, type Pin } from './locks.js';
import type { Sink } from './outbox.js';
import { applyChange, type Change, type Route } from './route.js';
import type { LockHolder } from './sharing-tree.js';

const RETRY_MS = 100;

/** The way of the owner's own clients. They take locks like any sharer's, and the cache checks the lease. */
export class LocalRoute implements Route {
  readonly locks: Locks;
  /** New requests wait. */
  private isPaused = false;
  isClosed = false;

  private constructor(private readonly lockServer: LockServer) {
    const holder: LockHolder = {
      id: '',
      held: new LockRanges(),
      recall: (kept) => this.locks.recall(kept),
      grant: (lock) => {
        this.locks.grant(lock);
        return true;
      },
    };
    lockServer.tree.holders.add(holder);
    this.locks = new Locks({
      mayStart: () => !this.isPaused,
      borrow: (wanted: Pin) => lockServer.tree.borrow(holder, wanted),
    });
  }

  /** First puts what this host retained as a sharer into its own log. */
  static async open({ volume, outbox }: ShareContext, lockServer: LockServer): Promise<LocalRoute> {
    const own = lockServer.sessions.get(outbox.session ?? '');
    own?.extendLease(Infinity);
    outbox.enter({ session: own?.id, since: lockServer.sharing.since });
    const sink: Sink = {
      apply: (change) => applyChange(lockServer.cache, change).then(() => true),
      commit: () => lockServer.cache.flush(),
    };
    while (!(await outbox.repeat(sink).then(() => true, rethrowBug))) {
      if (lockServer.hasEnded) throw new BelayError('CLOSED', 'the volume is closed');
      await sleep(volume.host.clock, RETRY_MS);
    }
    outbox.useSession(undefined);
    if (own) {
      lockServer.resync(own);
      lockServer.drop(own);
    }
    return new LocalRoute(lockServer);
  }

  pauseRequests(isPaused: boolean): void {
    this.isPaused = isPaused;
    this.locks.check();
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.lockServer.cache.read(offset, target);
  }

  change(change: Change): Promise<void> {
    return applyChange(this.lockServer.cache, change);
  }

  flush(everyHost: boolean): Promise<void> {
    return this.lockServer.commit(everyHost);
  }

  async drain(): Promise<void> {
    try {
      await this.lockServer.drain();
    } catch (error) {
      // After a handover, the next owner goes on with it.
      if (this.isPaused) await this.lockServer.waiters.until(() => !this.isPaused);
      throw error;
    }
  }

  extents({ start, end }: Range): Promise<Extent[]> {
    return this.lockServer.cache.extents(start, end - start);
  }

  prefetch({ start, end }: Range): Promise<void> {
    return this.lockServer.cache.prefetch(start, end - start);
  }

  close(): void {
    this.isClosed = true;
    this.locks.close();
  }
}
