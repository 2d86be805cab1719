import { assert } from '../errors.js';
import type { BlockRange, Sequence } from '../log/record.js';
import type { Deferred } from '../util/waiters.js';
import type { CacheContext } from './context.js';
import type { WriteBack } from './write-back.js';

/** What a reply waits for while the gate is open. */
export type Level = 'commitPoint' | 'hotCommitPoint' | 'durable' | 'hotDurable';
const LEVELS: readonly Level[] = ['commitPoint', 'hotCommitPoint', 'durable', 'hotDurable'];

export interface Reply {
  readonly sequence: Sequence;
  /** The record before its first. */
  readonly after: Sequence;
  readonly startMs: number;
  readonly outcome: Deferred;
  /** Empty for a flush. */
  readonly writes: readonly BlockRange[];
}

/** The logged writes and the flushes that wait for their answers, in the order of the log. The caller bounds them. */
export class Replies {
  private readonly queues: Record<Level, Reply[]> = {
    commitPoint: [],
    hotCommitPoint: [],
    durable: [],
    hotDurable: [],
  };
  /** The mark has passed these, but the source has refused a block that they need there. */
  private refused: Reply[] = [];
  /** Writes up to here were answered before they were durable, and a flush must still cover them. */
  private unflushedUpTo: Sequence = 0;

  constructor(
    private readonly context: CacheContext,
    private readonly writeBack: WriteBack,
    private readonly whollyLogged: () => Sequence,
  ) {}

  get isEmpty(): boolean {
    return this.refused.length === 0 && LEVELS.every((level) => this.queues[level].length === 0);
  }

  add(level: Level, reply: Reply): void {
    this.queues[level].push(reply);
    this.check();
  }

  /** Answers all that may be answered. The lease is compared with the clock here, directly before. */
  check(): void {
    const { dirty, replication } = this.context;
    if (this.isEmpty || replication.leasedEpoch() === 0) return;
    const isOpen = replication.terms.gate === 'open';
    const isOnSource = this.writeBack.refused.count === 0 && dirty.log.mark >= this.unflushedUpTo;
    if (isOnSource || (isOpen && replication.durable() >= this.unflushedUpTo)) this.unflushedUpTo = 0;
    if (replication.terms.mayOvertake) this.writeBack.express.open(this.backlogEnd());
    for (const level of LEVELS) {
      const queue = this.queues[level];
      if (queue.length === 0) continue;
      if (isOpen) this.answerUpTo(queue, level, Math.max(dirty.log.mark, replication[level]()));
      else this.answerFromSource(queue);
    }
    if (this.refused.length > 0)
      this.refused = this.refused.filter((reply) => !this.answerUnlessRefused(reply));
  }

  expire(): void {
    const { host, deadline, replication } = this.context;
    const stays = (reply: Reply, error: Error | undefined): boolean => {
      if (error) reply.outcome.reject(error);
      return !error;
    };
    const overdue = ({ startMs }: Reply): Error | undefined =>
      deadline.overdue(startMs, replication.terms.gate === 'through');
    for (const level of LEVELS)
      this.queues[level] = this.queues[level].filter((reply) => stays(reply, overdue(reply)));
    const lateMs = host.clock.nowMs() - this.context.tunables().ioTimeoutMs;
    this.refused = this.refused.filter((reply) =>
      stays(reply, (reply.startMs <= lateMs ? this.writeBack.refused.error : undefined) ?? overdue(reply)),
    );
  }

  fail(error: Error): void {
    for (const queue of [this.refused, ...Object.values(this.queues)])
      for (const { outcome } of queue.splice(0)) outcome.reject(error);
  }

  private backlogEnd(): Sequence {
    const waiting = [this.refused, ...Object.values(this.queues)].map(
      (queue) => queue.at(0)?.after ?? Infinity,
    );
    return Math.min(this.whollyLogged(), ...waiting);
  }

  private answerUpTo(queue: Reply[], level: Level, point: Sequence): void {
    const committed = this.context.replication.commitPoint();
    while (queue.length > 0 && queue[0].sequence <= point) {
      const { sequence, outcome } = queue.shift()!;
      assert(sequence <= committed, 'rule 7: no reply passes the commit point');
      if (level !== 'durable' && level !== 'hotDurable')
        this.unflushedUpTo = Math.max(this.unflushedUpTo, sequence);
      outcome.resolve();
    }
  }

  private answerFromSource(queue: Reply[]): void {
    while (queue.length > 0 && this.writeBack.reach(queue[0].sequence)) {
      const reply = queue.shift()!;
      if (!this.answerUnlessRefused(reply)) this.refused.push(reply);
    }
  }

  private answerUnlessRefused({ outcome, writes }: Reply): boolean {
    const { refused } = this.writeBack;
    const needsSource = refused.count > 0 && this.context.replication.terms.gate !== 'open';
    if (needsSource && (writes.length > 0 ? refused.overlaps(writes) : this.unflushedUpTo > 0)) return false;
    outcome.resolve();
    return true;
  }
}
