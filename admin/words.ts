// The vocabulary of `belay status`. The types of the reports are made from these lists, so none can lack a word.
import { MODES } from '../src/cache/replication.js';
import { REPLICATIONS } from '../src/control/settings.js';
import {
  FLEET_PEER_STATES,
  FLEET_VOLUME_STATES,
  HELD_ROLES,
  HELD_STATES,
  REPLICA_STATES,
  SHARER_STATES,
  SOURCE_CHECKS,
  VOLUME_STATES,
  WITNESS_STATES,
} from '../src/control/status.js';
import { FENCES } from '../src/source/connector.js';

const HEADLINES = [
  'Safe',
  'Standing by',
  'Voting',
  'Idle',
  'Safe for now',
  'Safe, but degraded',
  'Check the setup',
  'Starting',
  'Stopped',
  'Standby not ready',
  'Out of sync',
  'Taking over',
  'Writes refused',
  'No replica',
  'At risk',
  'Unprotected',
  'I/O is held',
  'Stranded',
  'Not served',
  'Fenced',
  'Cache failed',
  'Data damaged',
  'No disk',
  'Certificate expired',
] as const;
export type Headline = (typeof HEADLINES)[number];

/** By the place where each is shown. */
export const STATUS_WORDS = {
  headline: HEADLINES,
  volumeState: VOLUME_STATES,
  mode: MODES,
  replication: REPLICATIONS,
  fence: FENCES,
  replicaState: REPLICA_STATES,
  replicaSource: SOURCE_CHECKS,
  witnessState: WITNESS_STATES,
  sharerState: SHARER_STATES,
  heldState: HELD_STATES,
  heldRole: HELD_ROLES,
  fleetVolumeState: FLEET_VOLUME_STATES,
  fleetPeerState: FLEET_PEER_STATES,
} satisfies Record<string, readonly string[]>;
