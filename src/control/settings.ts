import type { CacheTunables } from '../cache/replication.js';
import { GIB, MIB } from '../util/units.js';

export const REPLICATIONS = ['sync', 'async'] as const;
export type Replication = (typeof REPLICATIONS)[number];
export type OnDegraded = 'write-through' | 'continue' | 'pause';

/** What `belay set` can change while a volume is served. */
export interface Tunables extends CacheTunables {
  readonly replication: Replication;
  /** Undefined waits for every in-sync replica. */
  readonly acks: number | undefined;
  /** In a fleet: how many replicas are wanted. */
  readonly copies?: number;
  readonly maxLagBytes: number;
  readonly onDegraded: OnDegraded;
}

export interface VolumeSettings extends Tunables {
  readonly name: string;
  readonly cachePath: string;
  readonly cacheBytes: number;
  /** The write log's part of `cacheBytes`. Undefined takes half, and whatever the read cache could never fill. */
  readonly logBytes: number | undefined;
  readonly replicas: readonly string[];
  readonly witnesses: readonly string[];
  readonly heartbeatTimeoutMs: number;
  /** 0 admits everything to the read cache. */
  readonly sequentialCutoffBytes: number;
  readonly readOnly: boolean;
  readonly keepWarm: boolean;
  /** It is a replica of whichever host owns the volume, and is promoted when that is lost. */
  readonly standby: boolean;
  /** The operator wants this host to own the volume, where it would otherwise wait for the last owner. */
  readonly takeOver: boolean;
  /** Permits a start that loses dirty data, of this folder or of an unprotected former owner. */
  readonly discardDirty: boolean;
}

export const VOLUME_DEFAULTS: Omit<VolumeSettings, 'name' | 'cachePath'> = {
  cacheBytes: GIB,
  logBytes: undefined,
  replicas: [],
  witnesses: [],
  mode: 'write-back',
  replication: 'sync',
  acks: undefined,
  hotAcks: undefined,
  maxLagBytes: 64 * MIB,
  onDegraded: 'write-through',
  heartbeatTimeoutMs: 3000,
  ioTimeoutMs: 25_000,
  writebackDelayMs: 30_000,
  writebackRate: 0,
  writebackOrder: 'flush',
  sequentialCutoffBytes: 4 * MIB,
  readOnly: false,
  keepWarm: false,
  standby: false,
  takeOver: false,
  discardDirty: false,
};

export interface CircleChange {
  readonly addReplicas?: readonly string[];
  readonly addWitnesses?: readonly string[];
  readonly remove?: readonly string[];
  /** The operator vouches that the removed peers are stopped, so no quorum is asked. */
  readonly force?: boolean;
}

export interface TargetSettings {
  readonly path: string;
  /** 0 makes a witness. */
  readonly capacityBytes: number;
}
