// Shared by the terminal and the page.
import type { HeldVolumeStatus, TargetStatus, VolumeStatus } from '../src/control/status.js';
import { formatBytes } from '../src/util/units.js';
import type { StoreStatus } from '../store/status.js';
import type { FleetReport, Level, Report } from './report.js';

export function formatDuration(ms: number): string {
  const seconds = Math.round(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${Number((seconds / 3600).toFixed(1))} h`;
}

export function formatShare(part: number, whole: number): string {
  return whole > 0 ? `${Math.floor((100 * part) / whole)}%` : '-';
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** The share of bytes read that this host's cache had. */
function hitRate({ readCache, counters }: VolumeStatus): string {
  const hitBytes = readCache.hitBytes + counters.dirtyHitBytes;
  return formatShare(hitBytes, hitBytes + readCache.missBytes);
}

export type Fact = readonly [label: string, value: string];

/** A line for each optional feature of the read cache that is on. */
function factsOfCaching({ readCache: { extras = {}, cachedBytes } }: VolumeStatus): Fact[] {
  const { storedBytes = 0, peers = 0, peerHitBytes = 0, peerServedBytes = 0, sourceBytes = 0 } = extras;
  const { stripeNodes = 0, stripePrefetches = 0 } = extras;
  const facts: Fact[] = [];
  if ('storedBytes' in extras)
    facts.push(['Dedup', `${formatBytes(cachedBytes)} stored in ${formatBytes(storedBytes)}`]);
  if ('peerHitBytes' in extras) {
    const taken = `${formatBytes(peerHitBytes)} from ${counted(peers, 'peer')}, ${formatBytes(sourceBytes)} from the source`;
    facts.push(['Peer reads', `${taken}, ${formatBytes(peerServedBytes)} served`]);
  }
  if ('stripeNodes' in extras) {
    facts.push([
      'Stripe set',
      `${counted(stripeNodes, 'node')}, ${counted(stripePrefetches, 'segment')} prefetched`,
    ]);
  }
  return facts;
}

function factsOfSharing({ sharing }: VolumeStatus): Fact[] {
  if (!sharing) return [];
  const { role, owner = 'none at present', sharers } = sharing;
  return [
    ['Owner', role === 'owner' ? `this host, at ${owner}` : owner],
    ...sharers.map(({ host, address, state, writeLockedBytes, lenders }): Fact => {
      const who = address ? `${address} (${host})` : 'of the former owner';
      const loans = lenders.length > 0 ? `, some lent by ${lenders.join(', ')}` : '';
      return ['Sharer', `${who}: ${state}, ${formatBytes(writeLockedBytes)} locked for writing${loans}`];
    }),
  ];
}

function factsOfFailover({ failover }: VolumeStatus): Fact[] {
  if (!failover) return [];
  const { role, owner = 'no owner', ready, problem } = failover;
  return [
    ['Role', role === 'owner' ? 'owner' : `standby of ${owner}`],
    ['Failover', ready ? 'ready' : `not ready: ${problem}`],
  ];
}

export function inSyncReplicas({ replicas }: VolumeStatus): VolumeStatus['replicas'] {
  return replicas.filter(({ state }) => state === 'in-sync');
}

/** What happens to a write now, and then what is set, if that differs. */
function describeMode(volume: VolumeStatus): string {
  const { state, mode, replication, acks, replicas, onDegraded = 'continue' } = volume;
  if (state === 'standby') return mode;
  const absent = replicas.length > 0 ? 'no replica in sync' : 'no replica';
  const mirroring = acks > 0 ? `${replication}, ${counted(acks, 'ack')}` : absent;
  if (state !== 'degraded' || onDegraded === 'continue' || onDegraded === mode)
    return `${mode}, ${mirroring}`;
  return `${onDegraded === 'pause' ? 'writes are paused' : onDegraded} while degraded; otherwise ${mode}`;
}

export function factsOfServed(volume: VolumeStatus): Fact[] {
  const { dirtyBytes, readCache } = volume;
  const age = dirtyBytes > 0 ? `, the oldest for ${formatDuration(volume.dirtyAgeMs)}` : '';
  if (volume.sizeBytes === 0)
    return [
      ['State', volume.state],
      ['Write log', volume.logCapacityBytes > 0 ? formatBytes(volume.logUsedBytes) : 'not opened'],
      ['Source', volume.source],
    ];
  return [
    ['State', `${volume.state}, epoch ${volume.epoch}`],
    ...factsOfFailover(volume),
    ['Dirty', formatBytes(dirtyBytes) + age],
    ['Write log', `${formatBytes(volume.logUsedBytes)} of ${formatBytes(volume.logCapacityBytes)}`],
    ['Read cache', `${formatBytes(readCache.cachedBytes)} of ${formatBytes(readCache.capacityBytes)}`],
    ['Hit rate', hitRate(volume)],
    ...factsOfCaching(volume),
    ['Mode', describeMode(volume)],
    ['Source', `${volume.source}, ${formatBytes(volume.sizeBytes)}`],
    // A standby has not claimed the source, so it cannot know which fence it would get.
    ...(volume.state === 'standby' && !volume.sharing ? [] : [['Fence', volume.fence] as const]),
    ...factsOfSharing(volume),
  ];
}

export function factsOfHeld(volume: HeldVolumeStatus): Fact[] {
  return [
    ['State', `${volume.state}, epoch ${volume.epoch}`],
    ['Role', volume.role],
    ['Write log', formatBytes(volume.dirtyBytes)],
    ['Replicator', volume.owner],
    ['Source', volume.source],
  ];
}

function roomOf({ usedBytes, capacityBytes }: TargetStatus): Fact {
  return [
    'Capacity',
    capacityBytes > 0 ? `${formatBytes(usedBytes)} of ${formatBytes(capacityBytes)} used` : 'none: a witness',
  ];
}

function factsOfDisk(store: StoreStatus): Fact[] {
  type Disk = Pick<StoreStatus, 'source' | 'sizeBytes' | 'holder'>;
  const place = ({ source, sizeBytes }: Disk): string =>
    `${source}, ${sizeBytes === undefined ? 'not connected' : formatBytes(sizeBytes)}`;
  const fence = ({ holder }: Disk): string =>
    holder ? `held in epoch ${holder.epoch}` : 'open: no volume has the disk';
  const { disks = [], connections } = store;
  const facts: Fact[] =
    disks.length > 1
      ? disks.map((disk) => [`Disk ${disk.name}`.trim(), `${place(disk)}; ${fence(disk)}`])
      : [
          ['Disk', place(store)],
          ['Fence', fence(store)],
        ];
  return [...facts, ['Clients', String(connections)]];
}

export function factsOfDaemon({ target, store }: Report): Fact[] {
  return store ? factsOfDisk(store) : target ? [roomOf(target)] : [];
}

export interface Table {
  readonly columns: readonly string[];
  readonly rows: readonly { readonly level: Level; readonly cells: readonly string[] }[];
}

/** Its volumes and its peers, where it has any. */
export function tablesOfFleet({ volumes, peers }: FleetReport): Table[] {
  const tables: Table[] = [
    {
      columns: ['Volume', 'Verdict', 'State', 'Replicator', 'Copies', 'Replicas'],
      rows: volumes.map(({ name, verdict, state, owner, copies, replicas }) => {
        const inSync = replicas.filter((replica) => replica.state === 'in-sync').length;
        const addresses = replicas.map(
          (each) => each.address + (each.state === 'offline' ? ' (offline)' : ''),
        );
        const count = state === 'released' || state === 'taken-over' ? '-' : `${inSync} of ${copies}`;
        return {
          level: verdict.level,
          cells: [name, verdict.headline, state, owner, count, addresses.join(', ')],
        };
      }),
    },
    {
      columns: ['Peer', 'State', 'Host', 'Zone', 'Volumes', 'Free'],
      rows: peers.map(({ address, state, host, zone, volumes: held, freeBytes, capacityBytes }) => {
        const free = capacityBytes > 0 ? `${formatBytes(freeBytes)} of ${formatBytes(capacityBytes)}` : '-';
        return {
          level: state === 'online' ? 'ok' : state === 'offline' ? 'critical' : 'warning',
          cells: [address, state, host || '-', zone || '-', String(held), free],
        };
      }),
    },
  ];
  return tables.filter(({ rows }) => rows.length > 0);
}
