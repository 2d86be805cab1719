import { hasCode, rethrowBug } from '../../src/errors.js';
import { malformed, type Method, type Rpc, WithBody } from '../../src/net/rpc.js';
import type { Root } from './lock-server.js';
import * as share from './protocol.js';
import { applyChange } from './route.js';
import type { Member } from './sharer.js';
import { type Range, widen } from './spans.js';

/** Answers a sharer that has joined. */
export function serveMember(root: Root, member: Member, rpc: Rpc): void {
  const { cache } = root;
  const serve = <Request, Reply>(
    called: Method<Request, Reply>,
    handle: (request: Request, body: Buffer) => Promise<Reply | WithBody<Reply>> | Reply,
  ): void =>
    rpc.serve(called, async (request, body) => {
      try {
        return await handle(request, body);
      } catch (error) {
        rethrowBug(error);
        if (!root.hasEnded) throw error;
        // The sharer tries again at the next owner, once it has been told where that is.
        await root.waiters.until(() => false).catch(() => rpc.close());
        throw error;
      }
    });
  const checked = (range: Range, maxBytes = Infinity, limit = cache.info.sizeBytes): number => {
    const lengthBytes = range.end - range.start;
    if (lengthBytes <= 0 || lengthBytes > maxBytes || range.end > limit) throw malformed('range');
    return lengthBytes;
  };

  serve(share.PULSE, () => root.pulse(member));
  serve(share.CHECK_SOURCE, async () => {
    // A source that either host cannot reach now is no evidence, and sharing does not need it.
    await root.circle?.probeSource(rpc).catch((error: unknown) => {
      rethrowBug(error);
      if (hasCode(error, 'FOREIGN')) throw error;
    });
    return true as const;
  });
  serve(share.SETTLE, () => {
    if (member.isSettled) throw malformed('second settle');
    root.settle(member);
    return (member.isSettled = true as const);
  });
  serve(share.BORROW, async (wanted) => {
    checked(wanted, Infinity, widen({ start: 0, end: cache.info.sizeBytes }).end);
    if (wanted.level === share.NONE || !member.isSettled) throw malformed('request for a lock');
    await root.tree.borrow(member, wanted);
    return true as const;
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
    while (root.isHolding || root.isClosed) await root.waiters.until(() => !root.isHolding && !root.isClosed);
    if (rpc.endReason) throw rpc.endReason;
    if (!member.held.allows({ ...change, level: share.WRITE_LOCK })) throw malformed('write without a lock');
    if (member.applied !== undefined) member.applied = number;
    member.writesInFlight++;
    try {
      await applyChange(cache, { ...change, data: isData ? body : undefined });
      return root.isMirroring;
    } catch (error) {
      member.applied = undefined;
      throw error;
    } finally {
      if (--member.writesInFlight === 0) root.waiters.check();
    }
  });
  serve(share.COMMIT, ({ everyHost }) => root.commit(everyHost, member).then(() => true as const));
  serve(share.DRAIN, () => root.drain().then(() => true as const));
  serve(share.LEAVE, () => {
    root.settle(member);
    // Hanging up is the answer.
    root.drop(member);
    return true as const;
  });
}
