import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { HeldVolumeStatus, VolumeStatus } from '../src/control/status.js';
import type { Report } from './report.js';
import { LEVELS } from './verdict.js';
import { inSyncReplicas } from './wording.js';

type Reading = [labels: Record<string, string>, value: number];

export interface MetricDefinition {
  /** A counter if it ends in `_total`, else a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labels: readonly string[];
  read(report: Report): Reading[];
}

function served(
  name: string,
  help: string,
  value: (volume: VolumeStatus) => number | boolean,
): MetricDefinition {
  return servedBy([], name, help, (volume) => [[{}, Number(value(volume))]]);
}

function servedBy(
  labels: string[],
  name: string,
  help: string,
  read: (volume: VolumeStatus) => Reading[],
): MetricDefinition {
  const readAll = ({ volumes }: Report): Reading[] =>
    volumes.flatMap((each) =>
      read(each).map(([more, value]): Reading => [{ volume: each.name, ...more }, value]),
    );
  return { name, help, labels: ['volume', ...labels], read: readAll };
}

/** Present only for volumes that have the feature on. */
function extra(
  name: string,
  help: string,
  key: keyof NonNullable<VolumeStatus['readCache']['extras']>,
): MetricDefinition {
  return servedBy([], name, help, ({ readCache: { extras } }) => {
    const value = extras?.[key];
    return value === undefined ? [] : [[{}, value]];
  });
}

function held(
  name: string,
  help: string,
  value: (volume: HeldVolumeStatus) => number | boolean,
): MetricDefinition {
  const read = ({ target }: Report): Reading[] =>
    target?.volumes.map((each) => [{ volume: each.name }, Number(value(each))]) ?? [];
  return { name, help, labels: ['volume'], read };
}

function whole(name: string, help: string, value: (report: Report) => number | undefined): MetricDefinition {
  return { name, help, labels: [], read: (report) => [value(report) ?? []].flat().map((each) => [{}, each]) };
}

// prettier-ignore
export const METRICS: readonly MetricDefinition[] = [
  whole('belay_health', '0 if all is well, 1 on a warning, 2 if critical', (report) => LEVELS.indexOf(report.verdict.level)),
  servedBy(['state'], 'belay_state', '1, for the state that the volume is in', ({ state }) => [[{ state }, 1]]),
  servedBy(['fence'], 'belay_fence', '1, for the fence in use', ({ fence }) => [[{ fence }, 1]]),
  served('belay_unprotected', '1 if acknowledged data would be lost with this host', (v) => v.unprotected),
  served('belay_warnings', 'How many warnings about its setup the status has', (v) => v.warnings?.length ?? 0),
  served('belay_epoch', 'The period of ownership', (v) => v.epoch),
  served('belay_size_bytes', 'The size of the volume', (v) => v.sizeBytes),
  served('belay_source_connected', '1 if the source can be reached', (v) => v.sourceConnected),
  served('belay_dirty_bytes', 'Data that is not yet on the source', (v) => v.dirtyBytes),
  served('belay_dirty_age_seconds', 'The age of the oldest dirty data', (v) => v.dirtyAgeMs / 1000),
  served('belay_damaged_bytes', 'Dirty data with no good copy', (v) => v.damagedBytes),
  served('belay_refused_bytes', 'Dirty data that the source refuses to write', (v) => v.refusedBytes ?? 0),
  served('belay_log_used_bytes', 'Room taken in the write log', (v) => v.logUsedBytes),
  served('belay_log_capacity_bytes', 'The size of the write log', (v) => v.logCapacityBytes),
  served('belay_read_cache_used_bytes', 'Clean data in the read cache', (v) => v.readCache.cachedBytes),
  served('belay_read_cache_capacity_bytes', 'The size of the read cache, with what the log can spare now', (v) => v.readCache.capacityBytes),
  served('belay_read_hit_bytes_total', 'Bytes read from the read cache or the log', (v) => v.readCache.hitBytes + v.counters.dirtyHitBytes),
  served('belay_read_miss_bytes_total', 'Bytes read that the cache did not have', (v) => v.readCache.missBytes),
  served('belay_read_partial_hits_total', 'Reads that found some of their data, and waited for the rest', (v) => v.readCache.partialHits),
  extra('belay_dedup_stored_bytes', 'With --dedup: the room that the clean data takes', 'storedBytes'),
  extra('belay_dedup_lookups_total', 'With --dedup: searches by content', 'contentLookups'),
  extra('belay_peers', 'With --peer: the other hosts that answer', 'peers'),
  extra('belay_peer_hit_bytes_total', "Bytes fetched from other hosts' caches", 'peerHitBytes'),
  extra('belay_peer_miss_bytes_total', 'Bytes fetched from the source, since no peer gave them', 'sourceBytes'),
  extra('belay_peer_served_bytes_total', 'Bytes that other hosts fetched from this one', 'peerServedBytes'),
  extra('belay_peer_bad_chunks_total', 'Chunks from peers that failed their checksum', 'peerBadChunks'),
  extra('belay_peer_forwarded_chunks_total', 'Evicted last copies that were sent to a peer', 'forwardedChunks'),
  extra('belay_peer_adopted_chunks_total', 'Evicted last copies that were taken from peers', 'adoptedChunks'),
  extra('belay_stripe_nodes', 'With c2p: the nodes of the set that answer, and this one', 'stripeNodes'),
  extra('belay_stripe_events_sent_total', 'With c2p: cache events sent', 'stripeEventsSent'),
  extra('belay_stripe_events_dropped_total', 'With c2p: cache events dropped under load', 'stripeEventsDropped'),
  extra('belay_stripe_prefetches_total', "With c2p: segments fetched on another node's miss", 'stripePrefetches'),
  servedBy([], 'belay_shared_owner', 'With --share: 1 on the owner, and 0 on a sharer', ({ sharing }) => (sharing ? [[{}, Number(sharing.role === 'owner')]] : [])),
  servedBy([], 'belay_sharers', 'With --share, on the owner: the hosts that are joined to it', ({ sharing }) => (sharing?.role === 'owner' ? [[{}, sharing.sharers.filter(({ state }) => state === 'joined').length]] : [])),
  servedBy(['role'], 'belay_role', 'With standbys: 1, for owner or standby', ({ failover }) => (failover ? [[{ role: failover.role }, 1]] : [])),
  servedBy([], 'belay_failover_ready', 'With standbys: 1 if one would serve were the owner lost now', ({ failover }) => (failover ? [[{}, Number(failover.ready)]] : [])),
  served('belay_reads_total', 'Read requests', (v) => v.counters.reads),
  served('belay_writes_total', 'Write requests', (v) => v.counters.writes),
  served('belay_flushes_total', 'Flush requests', (v) => v.counters.flushes),
  served('belay_read_bytes_total', 'Bytes that clients read', (v) => v.counters.readBytes),
  served('belay_written_bytes_total', 'Bytes that clients wrote', (v) => v.counters.writtenBytes),
  served('belay_written_back_bytes_total', 'Bytes written to the source', (v) => v.counters.writtenBackBytes),
  served('belay_repaired_blocks_total', 'Damaged blocks that were restored from a replica', (v) => v.counters.repairedBlocks),
  servedBy([], 'belay_replicas_wanted', 'How many replicas the circle, --acks or --copies ask for', ({ wantedReplicas }) => (wantedReplicas === undefined ? [] : [[{}, wantedReplicas]])),
  served('belay_replicas_in_sync', 'How many replicas are in sync', (v) => inSyncReplicas(v).length),
  servedBy(['peer'], 'belay_replica_in_sync', '1 if the replica is in sync', (v) => v.replicas.map((each) => [{ peer: each.address }, Number(each.state === 'in-sync')])),
  servedBy(['peer'], 'belay_replica_lag_bytes', 'How far the replica trails', (v) => v.replicas.map((each) => [{ peer: each.address }, each.lagBytes])),
  servedBy(['peer'], 'belay_witness_voting', '1 if the witness answers', (v) => v.witnesses.map((each) => [{ peer: each.address }, Number(each.state === 'voting')])),
  whole('belay_target_used_bytes', 'On a replica: room taken by all volumes', (report) => report.target?.usedBytes),
  whole('belay_target_capacity_bytes', 'On a replica: its capacity', (report) => report.target?.capacityBytes),
  held('belay_held_dirty_bytes', 'On a replica: its copy of the write log, overwritten blocks included', (v) => v.dirtyBytes),
  held('belay_held_taking_over', 'On a replica: 1 during a takeover', (v) => v.state === 'taking-over'),
  held('belay_held_takeovers_total', 'On a replica: the takeovers that it has finished', (v) => v.takeovers ?? 0),
  held('belay_held_stranded', 'On a replica: 1 if the owner is silent and no takeover can run', (v) => v.state === 'stranded'),
  { name: 'belay_certificate_expiry_timestamp_seconds', help: 'When the certificate that is in use from this file expires', labels: ['file'], read: ({ certificates = [] }) => certificates.map(({ path, expiresWallMs }) => [{ file: path }, expiresWallMs / 1000]) },
  whole('process_resident_memory_bytes', 'The memory of the daemon', () => process.memoryUsage.rss()),
];

export const LATENCY_METRIC = {
  name: 'belay_request_seconds',
  help: 'A histogram of the time that NBD requests took, from a sample of them',
  labels: ['volume', 'command'],
};
const LATENCY_BUCKETS_SECONDS = [
  0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1, 5, 25,
];

/** Read from the report at each scrape, so the I/O path pays for nothing but the latency samples. */
export class Metrics {
  readonly #registry = new Registry();
  readonly #latency = new Histogram({
    name: LATENCY_METRIC.name,
    help: LATENCY_METRIC.help,
    labelNames: LATENCY_METRIC.labels,
    buckets: LATENCY_BUCKETS_SECONDS,
    registers: [this.#registry],
  });
  readonly #series = METRICS.map((definition) => {
    const { name, help, labels: labelNames } = definition;
    const options = { name, help, labelNames, registers: [this.#registry] };
    return { definition, metric: name.endsWith('_total') ? new Counter(options) : new Gauge(options) };
  });

  get contentType(): string {
    return this.#registry.contentType;
  }

  observe(volume: string, command: string, ms: number): void {
    this.#latency.observe({ volume, command }, ms / 1000);
  }

  scrape(report: Report): Promise<string> {
    for (const { definition, metric } of this.#series) {
      metric.reset();
      // A reset leaves a zero behind in a metric without labels.
      metric.remove({});
      for (const [labels, value] of definition.read(report)) metric.inc(labels, value);
    }
    return this.#registry.metrics();
  }
}
