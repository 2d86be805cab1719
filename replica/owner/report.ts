import type { Member } from '../../heartbeat/volume-record.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/dirty/cache.js';
import type { Log } from '../../src/log/log.js';
import type { SourceLink } from '../../src/source/link.js';
import type { Feed } from '../mirror/feed.js';
import type { VolumeSettings } from '../settings.js';
import {
  DROP_ADVICE,
  type ReplicaStatus,
  type VolumeState,
  type VolumeStatus,
  type WitnessStatus,
} from '../status.js';
import type { SourceLook } from './assembly.js';
import type { CacheFolder } from './cache-folder.js';
import type { Circle } from './circle.js';

/** Why a volume serves no more. */
export interface Ending {
  readonly state: VolumeState;
  readonly reason: Error;
}

export function problemAfter({ state, reason }: Ending): string | undefined {
  return state === 'stopped' ? undefined : reason.message;
}

interface VolumeParts {
  readonly settings: VolumeSettings;
  readonly folder: CacheFolder;
  readonly look: SourceLook;
  readonly circle: Circle | undefined;
  readonly cache?: Cache;
  readonly link?: SourceLink;
}

type VolumeFigures = Omit<VolumeStatus, 'name' | 'state' | 'source' | 'replicas' | 'witnesses'>;

export function volumeFigures({ settings, folder, look, circle, cache, link }: VolumeParts): VolumeFigures {
  const { mode, replication, readOnly } = settings;
  const { log, record, logBytes, isDirty } = folder;
  const fence = link?.fence ?? 'lease';
  const writesUnprotected = (circle?.tenure.record ?? record)?.unprotected === true && !readOnly;
  return {
    unprotected: isDirty && writesUnprotected,
    writesUnprotected,
    epoch: record?.epoch ?? 0,
    sourceConnected: link?.session !== undefined,
    sizeBytes: (link ?? look).info.sizeBytes,
    mode,
    replication,
    acks: record?.acks ?? 0,
    fence: fence === 'lease' && record?.fenceCommands?.length ? 'command' : fence,
    warnings: [...(link?.warnings ?? []), ...(circle ? takeoverWarnings(circle) : [])],
    logCapacityBytes: logBytes,
    ...cacheFigures(log, cache),
  };
}

/** What would stop a takeover, though all is well now. */
function takeoverWarnings({ quorum, tenure }: Circle): string[] {
  const warnings = quorum.feeds
    .filter(({ isLockedOut }) => isLockedOut)
    .map(
      ({ seat }) =>
        `The source keeps ${seat.address} waiting. If it takes one client at a time, no takeover can connect after ` +
        'a power cut here. Let it take several: for qemu-nbd, `--shared=8`.',
    );
  const fencers = tenure.seatsWithFenceCommand();
  const isFencer = ({ seat }: Feed): boolean => fencers.some(({ id }) => id === seat.id);
  if (fencers.length > 0 && quorum.feeds.length > 0 && !quorum.feeds.some(isFencer))
    warnings.push(
      `${fencers[0].address} requires a fence command, so no replica can take over. Give each a --fence-command.`,
    );
  return warnings;
}

type CacheFigures = Pick<
  VolumeStatus,
  'dirtyBytes' | 'dirtyAgeMs' | 'damagedBytes' | 'refusedBytes' | 'logUsedBytes' | 'readCache' | 'counters'
>;

export function cacheFigures(log: Log | undefined, cache: Cache | undefined): CacheFigures {
  const logUsedBytes = (log?.usedBlocks ?? 0) * BLOCK_BYTES;
  return {
    logUsedBytes,
    dirtyBytes: cache ? cache.dirty.index.countDirtyBlocks() * BLOCK_BYTES : logUsedBytes,
    dirtyAgeMs: Math.round(cache?.dirty.oldestAgeMs() ?? 0),
    damagedBytes: (cache?.dirty.index.lostBlocks().length ?? 0) * BLOCK_BYTES,
    refusedBytes: (cache?.writeBack.refused.count ?? 0) * BLOCK_BYTES,
    readCache: cache?.clean.stats() ?? {
      capacityBytes: 0,
      cachedBytes: 0,
      hitBytes: 0,
      missBytes: 0,
      partialHits: 0,
    },
    counters: {
      ...(cache?.counts ?? { reads: 0, writes: 0, flushes: 0, readBytes: 0, writtenBytes: 0 }),
      dirtyHitBytes: cache?.reads.dirtyHitBytes ?? 0,
      writtenBackBytes: cache?.writeBack.writtenBytes ?? 0,
      repairedBlocks: cache?.dirty.repairedBlocks ?? 0,
    },
  };
}

export function memberFigures(
  members: readonly Member[],
  circle: Circle | undefined,
  log: Log | undefined,
): Pick<VolumeStatus, 'replicas' | 'witnesses'> {
  const replica = ({ address }: Member): ReplicaStatus => {
    const feed = circle?.feeds.find(({ seat }) => seat.address === address);
    const isInSync = feed?.isLive && circle?.quorum.feeds.includes(feed);
    return {
      address,
      state: isInSync ? 'in-sync' : feed?.stream ? 'syncing' : feed?.isRefused ? 'refused' : 'offline',
      lagBytes: log ? (log.layout.head - log.layout.endOf(feed?.written ?? 0)) * BLOCK_BYTES : 0,
      source: feed?.isVerified ? 'verified' : 'unverified',
      problem: feed ? feed.problem : circle?.seating.problems.get(address),
    };
  };
  const witness = ({ address }: Member): WitnessStatus => {
    const seat = circle?.seating.seatAt(address);
    return {
      address,
      state: seat && circle?.tenure.contact(seat).reachableSinceMs !== undefined ? 'voting' : 'offline',
    };
  };
  return {
    replicas: members.filter(({ role }) => role === 'replica').map(replica),
    witnesses: members.filter(({ role }) => role === 'witness').map(witness),
  };
}

/** A newcomer that is lost while it takes its seat holds every later change up, though the lease goes on. */
export function blockedChangeOf(circle: Circle | undefined): string | undefined {
  const blockers = circle?.leasedEpoch() ? circle.blockers : [];
  if (blockers.length === 0) return undefined;
  return `the circle cannot change, because ${blockers.join(', ')} must confirm that. ${DROP_ADVICE}`;
}

/** Why an open circle holds I/O, if it does. */
export function stallOf(circle: Circle): string | undefined {
  if (circle.leasedEpoch() !== 0)
    return circle.gate() === 'paused' ? 'too few replicas are in sync, so writes are paused' : undefined;
  const silent = circle.tenure.record.voters
    .filter((seat) => circle.tenure.contact(seat).reachableSinceMs === undefined)
    .map((seat) => circle.tenure.describe(seat));
  return `there is no lease, because too few voters answer (silent: ${silent.join(', ') || 'none yet'}). ${DROP_ADVICE}`;
}
