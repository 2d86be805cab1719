import { BelayError } from '../../src/errors.js';
import type { Epoch } from '../../src/log/record.js';
import type { Rpc } from '../../src/net/rpc.js';
import { EVERYTHING } from '../../src/util/spans.js';
import type { Waiters } from '../../src/util/waiters.js';
import { LockRanges, type Pin } from './locks.js';
import { GRANT, type Join, NO_TIMEOUT_MS, PUSH, READ_LOCK, RECALL, WRITE_LOCK } from './protocol.js';
import type { LockHolder } from './sharing-tree.js';

/** A sharer's session, as the owner sees it. It outlasts connections, and owners. */
export class Sharer implements LockHolder {
  readonly held = new LockRanges();
  host = '';
  address = '';
  rpc: Rpc | undefined;
  /** Names that connection. */
  ticket = '';
  /** The epoch that its connection was made in. */
  epoch: Epoch = 0;
  /** It has repeated its writes on this connection, and so may borrow. */
  hasResynced = false;
  /** From then on it has no lease. */
  lapseMs = Infinity;
  wasToldLazy = false;
  /** The number of its last write, if that one and all before it are applied or under way. */
  applied: number | undefined;
  writesInFlight = 0;
  /** How many wait for it. */
  demands = 0;
  /** Set once its session is to end. */
  dropping: Promise<void> | undefined;
  private resyncs = 0;

  /** Nothing says what a session from a former owner holds, so it counts as holding everything. */
  constructor(
    readonly id: string,
    public isInherited: boolean,
    private readonly waiters: Waiters,
    private readonly answerTimeoutMs: () => number,
  ) {
    if (isInherited) this.held.raise({ ...EVERYTHING, level: WRITE_LOCK });
    else this.applied = 0;
  }

  get mayWrite(): boolean {
    return this.held.exceeds(EVERYTHING, READ_LOCK);
  }

  /** The connection, if the sharer is serving on it. */
  get serving(): Rpc | undefined {
    return this.hasResynced && !this.rpc?.endReason ? this.rpc : undefined;
  }

  connect(rpc: Rpc, ticket: string, epoch: Epoch, { host, address }: Join): void {
    this.rpc?.close(new BelayError('CLOSED', 'the sharer has a newer connection'));
    Object.assign(this, { rpc, ticket, epoch, host, address, hasResynced: false });
  }

  extendLease(untilMs: number): void {
    this.lapseMs = Math.max(this.lapseMs, untilMs);
  }

  /** It holds nothing now, which answers whatever was asked of it. */
  startAfresh(): void {
    this.resyncs++;
    this.isInherited = false;
    this.applied = 0;
    this.waiters.check();
  }

  grant({ start, end, level }: Pin): boolean {
    const rpc = this.serving;
    rpc?.call(GRANT, { start, end, level }, NO_TIMEOUT_MS).catch(rpc.fail);
    return rpc !== undefined;
  }

  recall({ start, end, level }: Pin): Promise<void> {
    return this.ask((rpc) => rpc.call(RECALL, { start, end, level }, this.answerTimeoutMs()));
  }

  /** Resolves once the owner has every write that this sharer has acknowledged, or will never get it. */
  push(): Promise<void> | undefined {
    if (!(this.isInherited || this.wasToldLazy) || !this.mayWrite) return undefined;
    return this.ask((rpc) => rpc.call(PUSH, {}, this.answerTimeoutMs()));
  }

  private async ask(call: (rpc: Rpc) => Promise<true>): Promise<void> {
    const { resyncs, serving: rpc } = this;
    this.demands++;
    try {
      if (rpc && (await call(rpc).catch(rpc.fail))) return;
      await this.waiters.until(() => this.resyncs !== resyncs);
    } finally {
      this.demands--;
    }
  }
}
