// What an owner does for its standbys.
import type { Lease } from '../../heartbeat/lease.js';
import { hasEpochQuorum, inSyncStandbys, nodesOf, type VolumeRecord } from '../../heartbeat/volume-record.js';
import type { Cache } from '../../src/cache/cache.js';
import type { Clock } from '../../src/host/clock.js';
import type { Sender } from './sender.js';

const MIN_HOT_LIST_MS = 2000;
/** Making a hot list holds requests up, so a long one is made seldom: the longest once a minute. */
const HOT_LIST_BYTES_PER_MS = 30;

/** Why no standby could take the volume if this host were lost now. Undefined if one could. */
export function failoverObstacle(lease: Lease, senders: readonly Sender[]): string | undefined {
  const { record } = lease;
  const standbys = senders.filter(
    ({ node, isLive }) => isLive && inSyncStandbys(record).some(({ id }) => id === node.id),
  );
  if (standbys.length === 0) return 'no standby is in sync';
  if (!hasEpochQuorum(record, ({ id }) => id !== record.owner))
    return 'too few voters would be left without the owner. Add a --witness';
  if (
    !hasEpochQuorum(
      record,
      (node) => node.id !== record.owner && lease.contact(node).reachableSinceMs !== undefined,
    )
  )
    return 'too few of the other voters answer';
  const fencers = lease.nodesWithFenceCommand();
  if (fencers.length > 0 && !standbys.some(({ node }) => lease.contact(node).hasFenceCommand))
    return `${fencers[0].address} requires a fence command, and no standby has one`;
  return standbys.every(({ isLockedOut }) => isLockedOut)
    ? 'the source does not answer the standby'
    : undefined;
}

/** The change that ends a planned handover. The owner's log is whole and durable, so it counts as a replica at once. */
export function handoverTo(
  id: string,
  record: VolumeRecord,
  lineage: number | undefined,
): Partial<VolumeRecord> {
  const own = nodesOf(record).filter(
    (node) => node.id === record.owner && record.standbys?.includes(node.id),
  );
  const { inSync, acks, unprotected } = record;
  return {
    handedTo: id,
    lineage,
    inSync: [...inSync, ...own],
    acks: acks + own.length,
    unprotected: unprotected && own.length === 0,
  };
}

/** Keeps the standbys told of the hot list, and of whether a failover would work. */
export class Briefing {
  private hotList: Buffer = Buffer.alloc(0);
  private listedAt = '';
  private nextListMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly lease: Lease,
    private readonly cache: Cache,
  ) {}

  tick(senders: readonly Sender[]): void {
    const standbys = senders.filter(({ node, isLive }) => isLive && this.lease.isStandby(node));
    if (standbys.length === 0) return;
    if (this.clock.nowMs() >= this.nextListMs) this.renewHotList();
    const obstacle = failoverObstacle(this.lease, senders);
    for (const sender of standbys) sender.brief(obstacle, this.hotList);
  }

  private renewHotList(): void {
    const { clean } = this.cache;
    const { missBytes, cachedBytes } = clean.stats();
    const listedAt = `${missBytes} ${cachedBytes}`;
    if (listedAt !== this.listedAt) this.hotList = clean.listHot();
    this.listedAt = listedAt;
    this.nextListMs =
      this.clock.nowMs() + Math.max(MIN_HOT_LIST_MS, this.hotList.length / HOT_LIST_BYTES_PER_MS);
  }
}
