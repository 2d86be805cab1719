import { hasCode, rethrowBug } from '../../src/errors.js';
import { type Answer, malformed, type Method, type Rpc, WithBody } from '../../src/net/rpc.js';
import { type Range, widen } from '../../src/util/spans.js';
import type { LockServer } from './lock-server.js';
import * as share from './protocol.js';
import { applyChange } from './route.js';
import type { Sharer } from './sharer.js';

/** Answers a sharer that has joined. */
export function serveSharer(lockServer: LockServer, sharer: Sharer, rpc: Rpc): void {
  const { cache } = lockServer;
  const serve = <Request, Reply>(
    called: Method<Request, Reply>,
    handle: (request: Request, body: Buffer) => Promise<Answer<Reply>> | Answer<Reply>,
  ): void =>
    rpc.serve(called, async (request, body) => {
      try {
        return await handle(request, body);
      } catch (error) {
        rethrowBug(error);
        if (!lockServer.hasEnded) throw error;
        // The sharer tries again at the next owner, once it has been told where that is.
        await lockServer.waiters.until(() => false).catch(() => rpc.close());
        throw error;
      }
    });
  const checked = (range: Range, maxBytes = Infinity, limit = cache.info.sizeBytes): number => {
    const lengthBytes = range.end - range.start;
    if (lengthBytes <= 0 || lengthBytes > maxBytes || range.end > limit) throw malformed('range');
    return lengthBytes;
  };

  serve(share.HEARTBEAT, () => lockServer.heartbeat(sharer));
  serve(share.CHECK_SOURCE, async () => {
    // A source that either host cannot reach now is no evidence, and sharing does not need it.
    await lockServer.circle?.probeSource(rpc).catch((error: unknown) => {
      rethrowBug(error);
      if (hasCode(error, 'FOREIGN')) throw error;
    });
  });
  serve(share.RESYNC, () => {
    if (sharer.hasResynced) throw malformed('second settle');
    lockServer.resync(sharer);
    sharer.hasResynced = true;
  });
  serve(share.BORROW, async (wanted) => {
    checked(wanted, Infinity, widen({ start: 0, end: cache.info.sizeBytes }).end);
    if (wanted.level === share.NONE || !sharer.hasResynced) throw malformed('request for a lock');
    await lockServer.tree.borrow(sharer, wanted);
  });
  serve(share.READ, async (range) => {
    const data = Buffer.allocUnsafe(checked(range, share.PIECE_BYTES));
    await cache.read(range.start, data);
    return new WithBody(true as const, [data]);
  });
  serve(share.EXTENTS, async (range) =>
    (await cache.extents(range.start, checked(range))).slice(0, share.MAX_EXTENTS),
  );
  serve(share.WRITE, async ({ number, ...change }, body) => {
    const isData = change.kind === 'data';
    if (checked(change) !== body.length && isData) throw malformed('write');
    while (lockServer.isPaused || lockServer.isClosed)
      await lockServer.waiters.until(() => !lockServer.isPaused && !lockServer.isClosed);
    if (rpc.endReason) throw rpc.endReason;
    if (!sharer.held.allows({ ...change, level: share.WRITE_LOCK })) throw malformed('write without a lock');
    if (sharer.applied !== undefined) sharer.applied = number;
    sharer.writesInFlight++;
    try {
      await applyChange(cache, { ...change, data: isData ? body : undefined });
      return lockServer.isMirroring;
    } catch (error) {
      sharer.applied = undefined;
      throw error;
    } finally {
      if (--sharer.writesInFlight === 0) lockServer.waiters.check();
    }
  });
  serve(share.COMMIT, ({ everyHost }) => lockServer.commit(everyHost, sharer));
  serve(share.DRAIN, () => lockServer.drain());
  serve(share.LEAVE, () => {
    lockServer.resync(sharer);
    // Hanging up is the answer.
    lockServer.drop(sharer);
  });
}
