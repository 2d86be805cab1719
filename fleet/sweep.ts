import type { Etcd } from '../heartbeat/etcd/etcd.js';
import { readVoter } from '../heartbeat/etcd/voter.js';
import { isEtcd } from '../heartbeat/volume-record.js';
import { isLaterId } from '../heartbeat/voter-id.js';
import type { ReplicaTarget } from '../replica/target.js';
import { rethrowBug } from '../src/errors.js';
import type { Clock } from '../src/host/clock.js';

const PERIOD_MS = 60_000;
const NAMES_PER_PERIOD = 16;

/** Lets a peer forget the volumes that etcd forgot while the peer was away, or no longer one of their replicas. */
export class FleetSweep {
  private queue: string[] = [];
  private dueMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly etcd: Etcd,
    private readonly target: ReplicaTarget,
  ) {}

  async tick(): Promise<void> {
    const { clock, target } = this;
    const { voter } = target;
    const silent = (): string[] => voter.names().filter((name) => voter.leaseHolder(name) === undefined);
    if (clock.nowMs() < this.dueMs) return;
    if (this.queue.length === 0) this.queue = silent();
    if (this.queue.length > 0) this.dueMs = clock.nowMs() + PERIOD_MS;
    for (const name of this.queue.splice(0, NAMES_PER_PERIOD)) {
      const [record, version] = [voter.recordOf(name), voter.versionOf(name)];
      const keeper = record?.formerVoters ? undefined : record?.voters.find(isEtcd);
      // A peer that a fleet has replaced keeps its promise and its address, and no record.
      if (record ? !keeper : voter.addressOf(name) === undefined) continue;
      const { voterId, found } = await readVoter(this.etcd, name);
      const isForgotten = keeper ? voterId !== undefined && isLaterId(voterId, keeper.id) : !found;
      // An etcd that was restored from a snapshot can look the same, so a copy that counts is left to the operator.
      const isProven = record !== undefined && !voter.isInSync(name);
      if (isForgotten) await target.forget(name, version, { isProven }).catch(rethrowBug);
    }
  }
}
