import type { VolumeStatus } from '../../src/control/status.js';
import type { VolumeContext } from '../owner/context.js';
import { cacheFigures } from '../owner/report.js';
import type { Uplink } from './uplink.js';

/** What a host without a replicator shows: the owner's last word on the volume, and its own cache. */
export function sharerStatus(
  { settings: { name, mode, replication }, source, probed, folder }: VolumeContext,
  uplink: Uplink | undefined,
): VolumeStatus {
  const figures = cacheFigures(undefined, undefined);
  return {
    name,
    state: 'holding',
    unprotected: false,
    writesUnprotected: false,
    epoch: uplink?.welcome.epoch ?? 0,
    sourceConnected: false,
    mode,
    replication,
    acks: 0,
    fence: 'lease',
    replicas: [],
    witnesses: [],
    source: source.uri,
    sizeBytes: probed.info.sizeBytes,
    logCapacityBytes: folder.logBytes,
    ...figures,
    ...uplink?.terms.status,
    readCache: uplink?.clean?.stats() ?? figures.readCache,
  };
}
