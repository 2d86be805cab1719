import type { Host } from '../host/host.js';
import type { Sequence } from '../log/record.js';
import type { CleanReader } from '../read-cache/clean-reader.js';
import type { SourceLink } from '../source/link.js';
import type { Waiters } from '../util/waiters.js';
import type { DirtyLog, RepairOutcome } from './dirty-log.js';
import type { IoDeadline } from './io-deadline.js';
import type { CacheTunables, ReplicationState } from './replication.js';

/** What the parts of one volume's cache share. */
export interface CacheContext {
  readonly host: Host;
  readonly dirty: DirtyLog;
  readonly clean: CleanReader;
  readonly link: SourceLink;
  readonly replication: ReplicationState;
  readonly waiters: Waiters;
  readonly deadline: IoDeadline;
  tunables(): CacheTunables;
  /** Repairs a damaged record from the replicas, as far as they can. */
  repair(sequence: Sequence): Promise<RepairOutcome>;
  /** Makes every part look again at what it waits for. */
  changed(): void;
}
