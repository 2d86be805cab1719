import type { Mode } from '../cache/replication.js';
import type { ReadCacheStats } from '../read-cache/clean-reader.js';
import type { Fence } from '../source/connector.js';
import type { OnDegraded, Replication } from './settings.js';

/**
 * starting   winning an epoch, or reconciling with the replicas
 * serving    all is as configured
 * degraded   serving with too few in-sync replicas, as --on-degraded says
 * standby    another host owns the volume, or this one waits to be promoted
 * holding    no lease: requests wait
 * fenced     another replicator has owned the volume; final
 * failed     the cache device failed; final
 * stopped    released or closed; final
 */
export const VOLUME_STATES = [
  'starting',
  'serving',
  'degraded',
  'standby',
  'holding',
  'fenced',
  'failed',
  'stopped',
] as const;
export type VolumeState = (typeof VOLUME_STATES)[number];

export const REPLICA_STATES = ['in-sync', 'syncing', 'offline', 'refused'] as const;
export const SOURCE_CHECKS = ['verified', 'unverified'] as const;
export const WITNESS_STATES = ['voting', 'offline'] as const;
export const SHARER_STATES = ['joined', 'silent'] as const;
export const HELD_STATES = ['owned', 'taking-over', 'taken-over', 'released', 'stranded'] as const;
export const HELD_ROLES = ['in-sync', 'out-of-sync', 'witness'] as const;
export const FLEET_VOLUME_STATES = ['owned', 'silent', 'taking-over', 'taken-over', 'released'] as const;
export const FLEET_PEER_STATES = ['online', 'emptying', 'empty', 'offline'] as const;

export interface ReplicaStatus {
  readonly address: string;
  readonly state: (typeof REPLICA_STATES)[number];
  readonly lagBytes: number;
  /** Whether it has shown that it reaches the same disk. */
  readonly source: (typeof SOURCE_CHECKS)[number];
  readonly problem?: string;
  readonly standby?: boolean;
  /** It runs on the owner's machine, and would be lost with it. */
  readonly sameMachine?: boolean;
}

export interface WitnessStatus {
  readonly address: string;
  readonly state: (typeof WITNESS_STATES)[number];
}

/** Totals since the cache was opened, which a resize does again. */
export interface VolumeCounters {
  reads: number;
  writes: number;
  flushes: number;
  readBytes: number;
  writtenBytes: number;
  /** Bytes read that were dirty, and so came from the log. */
  dirtyHitBytes: number;
  writtenBackBytes: number;
  repairedBlocks: number;
}

export interface VolumeStatus {
  readonly name: string;
  readonly state: VolumeState;
  /** What the volume waits for, or what is wrong, and the way out. */
  readonly problem?: string;
  /** Whether acknowledged data would be lost with this host. */
  readonly unprotected: boolean;
  /** Whether writes are acknowledged with no copy elsewhere, even if none is dirty just now. */
  readonly writesUnprotected: boolean;
  /**
   * The same after a restart only if the disk is still what this cache's clients made of it.
   * Missing until the volume has served. With --share, each host has its own.
   */
  readonly lineage?: string;
  readonly epoch: number;
  readonly source: string;
  readonly sourceConnected: boolean;
  readonly sizeBytes: number;
  readonly mode: Mode;
  readonly replication: Replication;
  readonly acks: number;
  /** How many replicas the circle, `--acks` or a fleet's `--copies` ask for. */
  readonly wantedReplicas?: number;
  /** What becomes of writes while the state is `degraded`, whatever `mode` says. */
  readonly onDegraded?: OnDegraded;
  readonly fence: Fence;
  readonly dirtyBytes: number;
  readonly dirtyAgeMs: number;
  /** Dirty data with no good copy left. It reads as EIO until it is overwritten. */
  readonly damagedBytes: number;
  /** Dirty data that the source refuses to write. It stays in the cache, and `problem` says where it is. */
  readonly refusedBytes?: number;
  /** Sentences about settings that weaken a promise, each with the way out. */
  readonly warnings?: readonly string[];
  readonly logUsedBytes: number;
  readonly logCapacityBytes: number;
  readonly readCache: ReadCacheStats;
  readonly counters: Readonly<VolumeCounters>;
  readonly replicas: readonly ReplicaStatus[];
  readonly witnesses: readonly WitnessStatus[];
  /** With --share. On a sharer, what is said above of dirty data and the circle is the owner's word. */
  readonly sharing?: SharingStatus;
  /** With --standby, here or on a replica. */
  readonly failover?: FailoverStatus;
}

export interface FailoverStatus {
  readonly role: 'owner' | 'standby';
  /** The host name of the last owner. */
  readonly owner?: string;
  /** Whether a standby would serve if the owner were lost now. */
  readonly ready: boolean;
  /** Why not. */
  readonly problem?: string;
}

export interface SharingStatus {
  readonly role: 'owner' | 'sharer';
  /** The owner's peer address, if one is known. */
  readonly owner?: string;
  /** Writes that this sharer keeps until the owner has made them durable. */
  readonly retainedBytes: number;
  /** Listed by the owner only. */
  readonly sharers: readonly SharerStatus[];
}

export interface SharerStatus {
  /** Both are empty until a sharer of the former owner has come back. */
  readonly host: string;
  readonly address: string;
  readonly state: (typeof SHARER_STATES)[number];
  readonly writeLockedBytes: number;
  /** The addresses of its parents in the sharing tree, other than the owner. */
  readonly lenders: readonly string[];
}

/** A volume as a replica target or witness sees it. */
export interface HeldVolumeStatus {
  readonly name: string;
  /** `stranded`: the owner is silent and no takeover can run; `problem` says why. */
  readonly state: (typeof HELD_STATES)[number];
  readonly problem?: string;
  readonly role: (typeof HELD_ROLES)[number];
  readonly epoch: number;
  /** The host name of the last replicator. */
  readonly owner: string;
  readonly source: string;
  /** The size of its log, with headers and overwritten blocks: a replica keeps no index. */
  readonly dirtyBytes: number;
  readonly takeover?: Progress;
  /** How many this process has finished. */
  readonly takeovers?: number;
}

export interface TargetStatus {
  readonly id: string;
  readonly capacityBytes: number;
  readonly usedBytes: number;
  readonly volumes: readonly HeldVolumeStatus[];
}

export interface Progress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

export interface VerifyReport {
  readonly checkedBytes: number;
  readonly repairedBlocks: number;
  /** Sentences; the first 100. Empty if all copies agree. */
  readonly problems: readonly string[];
}

/** A volume as the fleet's etcd has it. */
export interface FleetVolumeStatus {
  readonly name: string;
  /** `silent`: it is owned, by a replicator that is gone, has failed or has no lease. */
  readonly state: (typeof FLEET_VOLUME_STATES)[number];
  readonly epoch: number;
  /** The host name of the last replicator. */
  readonly owner: string;
  readonly source: string;
  /** Whether acknowledged data may be on its owner alone. etcd does not know whether any is dirty just now. */
  readonly unprotected: boolean;
  /** How many replicas it wants. */
  readonly copies: number;
  /** Those that it counts on. One that is `offline` is no longer registered. */
  readonly replicas: readonly { readonly address: string; readonly state: 'in-sync' | 'offline' }[];
}

export interface FleetPeerStatus {
  readonly id: string;
  readonly address: string;
  /** This, the zone and the sizes are known only while it is registered. */
  readonly host: string;
  readonly zone: string;
  readonly state: (typeof FLEET_PEER_STATES)[number];
  /** How many volumes count on it. */
  readonly volumes: number;
  readonly capacityBytes: number;
  readonly freeBytes: number;
}

export interface FleetStatus {
  readonly volumes: readonly FleetVolumeStatus[];
  readonly peers: readonly FleetPeerStatus[];
}

/** For a replica that is stranded. It has no replicator to take `belay set`. */
export const RECOVER_ADVICE =
  'Or start the replicator again. If those are gone for good, stop this replica and run `belay recover` on its folder.';

/** Ends a message that names absent replicas. */
export const DROP_ADVICE =
  'If one is gone for good, make sure that it is stopped, and drop it with `belay set --remove ADDR --force`.';
