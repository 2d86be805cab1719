// What the admin port tells: the shapes of /status, /fleet and /live.
import type {
  FleetPeerStatus,
  FleetVolumeStatus,
  HeldVolumeStatus,
  TargetStatus,
  VolumeStatus,
} from '../src/control/status.js';
import type { IoStatus } from '../src/host/disk.js';
import type { StoreStatus } from '../store/status.js';

export type Level = 'ok' | 'warning' | 'critical';

/** The answer to "is my data safe?". */
export interface Verdict {
  readonly level: Level;
  /** A few words, such as "Safe" or "At risk". */
  readonly headline: string;
  readonly detail: string;
}

/** A file of certificates, as it is in use. */
export interface CertificateStatus {
  readonly path: string;
  readonly expiresWallMs: number;
  /** Why a change of the files was not taken up. */
  readonly problem?: string;
}

/** What a daemon knows of itself. */
export interface DaemonStatus {
  readonly role: 'serve' | 'replica' | 'store';
  readonly host: string;
  /** Whether it has printed its `ready` line. */
  readonly ready: boolean;
  /** The real address of each port that is open. */
  readonly addresses: { readonly nbd?: string; readonly peer?: string; readonly admin?: string };
  readonly volumes: readonly VolumeStatus[];
  readonly target?: TargetStatus;
  readonly store?: StoreStatus;
  /** It has an etcd, and /fleet answers. */
  readonly inFleet?: boolean;
  /** How the folders are read and filled in the background. */
  readonly diskIo?: IoStatus;
  readonly certificates?: readonly CertificateStatus[];
  /** What a replica or a store waits for before it starts. */
  readonly problem?: string;
}

export type Judged<Status> = Status & { readonly verdict: Verdict };

export interface Report extends DaemonStatus {
  /** The worst of its volumes'. */
  readonly verdict: Verdict;
  readonly volumes: readonly Judged<VolumeStatus>[];
  readonly target?: Omit<TargetStatus, 'volumes'> & { readonly volumes: readonly Judged<HeldVolumeStatus>[] };
}

export interface FleetReport {
  /** The worst of its volumes'. */
  readonly verdict: Verdict;
  readonly volumes: readonly Judged<FleetVolumeStatus>[];
  readonly peers: readonly FleetPeerStatus[];
}

export interface LogEvent {
  readonly wallMs: number;
  readonly level: 'info' | 'warn' | 'error';
  readonly message: string;
}

/** One volume over one second. Null where there was nothing to measure. */
export interface Point {
  readonly name: string;
  readonly dirtyBytes: number;
  readonly lagBytes: number | null;
  readonly readsPerSecond: number | null;
  readonly writesPerSecond: number | null;
  readonly readLatencyMs: number | null;
  readonly writeLatencyMs: number | null;
}

export interface Sample {
  readonly wallMs: number;
  readonly points: readonly Point[];
}

/** The first update on a connection has all the samples and events that are kept; later ones, what is new. */
export interface LiveUpdate {
  readonly report: Report;
  readonly samples: readonly Sample[];
  readonly events: readonly LogEvent[];
}

export const KEPT_SAMPLES = 300;
export const KEPT_EVENTS = 100;
