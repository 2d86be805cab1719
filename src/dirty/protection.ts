import type { Epoch, LogRecord, Sequence, WholeRecord } from '../log/record.js';

/**
 * open     acknowledge what is held
 * through  acknowledge only what is clean
 * paused   log and acknowledge nothing
 */
export type Gate = 'open' | 'through' | 'paused';

export interface Copies {
  readonly records: readonly WholeRecord[];
  /** No in-sync replica failed to answer, so no better copy will turn up. */
  readonly complete: boolean;
}

/** The circle, as the cache sees it. The cache's `changed` is called whenever an answer may differ. */
export interface Protection {
  /** The epoch that the lease is for, or 0 without a lease: then there is no I/O. */
  leasedEpoch(): Epoch;
  gate(): Gate;
  /** Records up to here are in enough logs to be acknowledged, and so to be read. */
  held(): Sequence;
  /** The same for records with an often-rewritten block. */
  heldHot(): Sequence;
  /** Records up to here are synced locally and on enough replicas. */
  durable(): Sequence;
  hasInSyncReplica(): boolean;
  /** The most log blocks that every replica has room for. */
  quotaBlocks(): number;
  /** The record is in the local log. Its data is lent for the call. */
  appended(record: LogRecord): void;
  requestSync(sequence: Sequence): void;
  markAdvanced(): void;
  /** Other copies of a record, unchecked. */
  fetch(sequence: Sequence): Promise<Copies>;
}

export const MODES = ['write-back', 'write-through', 'write-around'] as const;
export type Mode = (typeof MODES)[number];

export interface CacheTunables {
  readonly mode: Mode;
  readonly hotAcks: number | undefined;
  readonly ioTimeoutMs: number;
  readonly writebackDelayMs: number;
  readonly writebackRate: number;
  readonly writebackOrder: 'flush' | 'any';
}
