import { assert } from '../errors.js';
import type { Clock } from '../host/clock.js';
import type { Log } from '../log/log.js';
import type { Epoch, LogRecord, Sequence, WholeRecord } from '../log/record.js';

/**
 * open     acknowledge what is committed
 * through  acknowledge only what is on the source
 * paused   log and acknowledge nothing
 */
export type Gate = 'open' | 'through' | 'paused';

/** What the circle pushes down to the cache, whenever any of it changes. */
export interface ReplicationTerms {
  /** 0 before the in-sync set is confirmed, and after the epoch. */
  readonly epoch: Epoch;
  readonly leaseUntilMs: number;
  readonly gate: Gate;
  /** Writes may reach the source, and be answered, ahead of the older dirty data. */
  readonly mayOvertake: boolean;
  /** Records up to here are in enough replicas' logs. Infinity if none is waited for. */
  readonly replicated: Sequence;
  /** The same for records with an often-rewritten block. */
  readonly hotReplicated: Sequence;
  /** How far acknowledgements may run ahead of that. */
  readonly lagBlocks: number;
  /** Records up to here are synced on enough replicas. */
  readonly synced: Sequence;
  readonly hasInSyncReplica: boolean;
  /** How many replicas a degraded volume lacks. */
  readonly missingReplicas: number;
  /** The most log blocks that every replica has room for. */
  readonly quotaBlocks: number;
}

export const NO_EPOCH: ReplicationTerms = {
  epoch: 0,
  leaseUntilMs: -Infinity,
  gate: 'paused',
  mayOvertake: false,
  replicated: 0,
  hotReplicated: 0,
  lagBlocks: 0,
  synced: 0,
  hasInSyncReplica: false,
  missingReplicas: 0,
  quotaBlocks: Infinity,
};

export interface Copies {
  readonly records: readonly WholeRecord[];
  /** No in-sync replica failed to answer, so no better copy will turn up. */
  readonly complete: boolean;
}

/** What the cache tells the circle. */
export interface CacheListener {
  /** The record is in the local log. Its data is lent for the call. */
  appended(record: LogRecord): void;
  syncWanted(sequence: Sequence): void;
  markAdvanced(): void;
  /** Other copies of a damaged record, unchecked. */
  fetch(sequence: Sequence): Promise<Copies>;
}

/** What the cache may do now, by the circle's last terms and the local log. */
export class ReplicationState {
  private current = NO_EPOCH;
  /** What has been committed stays so for the epoch, though the circle may come to ask for more copies. */
  private committedBefore: Sequence = 0;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  get terms(): ReplicationTerms {
    return this.current;
  }

  update(terms: ReplicationTerms): void {
    this.committedBefore = terms.epoch === this.current.epoch ? this.commitPoint() : 0;
    this.current = terms;
  }

  /** The epoch that the lease is for, or 0 without a lease: then there is no I/O. */
  leasedEpoch(): Epoch {
    const { epoch, leaseUntilMs } = this.current;
    return leaseUntilMs === Infinity || this.clock.nowMs() < leaseUntilMs ? epoch : 0;
  }

  /** Records up to here may be acknowledged, and so be read. */
  commitPoint(): Sequence {
    return Math.max(this.committedBefore, this.withLag(this.current.replicated));
  }

  hotCommitPoint(): Sequence {
    return this.withLag(this.current.hotReplicated);
  }

  /** Records up to here are synced locally and on enough replicas. */
  durable(): Sequence {
    const { mark, durable, tail } = this.log;
    assert(
      mark <= durable && durable <= tail,
      'rule 4: the mark, the durable point and the tail are in order',
    );
    return Math.min(durable, this.current.synced);
  }

  hotDurable(): Sequence {
    return Math.min(this.durable(), this.hotCommitPoint());
  }

  private withLag(replicated: Sequence): Sequence {
    const { layout } = this.log;
    const { lagBlocks } = this.current;
    if (lagBlocks === 0) return Math.max(layout.mark, Math.min(replicated, layout.tail));
    const limit = layout.endOf(replicated) + lagBlocks;
    return limit >= layout.head ? layout.tail : Math.max(replicated, layout.sequenceAt(limit) - 1);
  }
}

export const MODES = ['write-back', 'write-through', 'write-around'] as const;
export type Mode = (typeof MODES)[number];

export interface CacheTunables {
  readonly mode: Mode;
  /** How many replicas a write to an often-rewritten block waits for. */
  readonly hotAcks: number | undefined;
  readonly ioTimeoutMs: number;
  readonly writebackDelayMs: number;
  /** Bytes a second; 0 sets no cap. */
  readonly writebackRate: number;
  /** `flush` keeps a source with no in-sync replica crash-consistent. */
  readonly writebackOrder: 'flush' | 'any';
}
