import type { Extent } from '../../src/block-device.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { ShareContext } from './context.js';
import type { Root } from './lock-server.js';
import { Holdings, Locks, type Pin } from './locks.js';
import type { Sink } from './outbox.js';
import { applyChange, type Change, type Route } from './route.js';
import type { Holder } from './sharing-tree.js';
import type { Range } from './spans.js';

const RETRY_MS = 100;

/** The way of the owner's own clients. They take locks like any sharer's, and the cache checks the lease. */
export class LocalRoute implements Route {
  readonly locks: Locks;
  /** New requests wait. */
  private isHolding = false;
  isClosed = false;

  private constructor(private readonly root: Root) {
    const holder: Holder = {
      id: '',
      held: new Holdings(),
      recall: (kept) => this.locks.recall(kept),
      grant: (lock) => {
        this.locks.grant(lock);
        return true;
      },
    };
    root.tree.holders.add(holder);
    this.locks = new Locks({
      mayStart: () => !this.isHolding,
      borrow: (wanted: Pin) => root.tree.borrow(holder, wanted),
    });
  }

  /** First puts what this host retained as a sharer into its own log. */
  static async open({ volume, outbox }: ShareContext, root: Root): Promise<LocalRoute> {
    const own = root.members.get(outbox.session ?? '');
    own?.extendLease(Infinity);
    outbox.enter({ session: own?.id, since: root.sharing.since });
    const sink: Sink = {
      apply: (change) => applyChange(root.cache, change).then(() => true),
      commit: () => root.cache.flush(),
    };
    while (!(await outbox.repeat(sink).then(() => true, rethrowBug))) {
      if (root.hasEnded) throw new BelayError('CLOSED', 'the volume is closed');
      await sleep(volume.host.clock, RETRY_MS);
    }
    outbox.useSession(undefined);
    if (own) {
      root.settle(own);
      root.drop(own);
    }
    return new LocalRoute(root);
  }

  holdRequests(isHolding: boolean): void {
    this.isHolding = isHolding;
    this.locks.check();
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.root.cache.read(offset, target);
  }

  change(change: Change): Promise<void> {
    return applyChange(this.root.cache, change);
  }

  flush(everyHost: boolean): Promise<void> {
    return this.root.commit(everyHost);
  }

  async drain(): Promise<void> {
    try {
      await this.root.drain();
    } catch (error) {
      // After a handover, the next owner goes on with it.
      if (this.isHolding) await this.root.waiters.until(() => !this.isHolding);
      throw error;
    }
  }

  extents({ start, end }: Range): Promise<Extent[]> {
    return this.root.cache.extents(start, end - start);
  }

  prefetch({ start, end }: Range): Promise<void> {
    return this.root.cache.prefetch(start, end - start);
  }

  close(): void {
    this.isClosed = true;
    this.locks.close();
  }
}
