import { BLOCK_BYTES } from '../../src/block-device.js';
import type { VolumeStatus } from '../../src/control/status.js';
import type { Standby } from './standby.js';

/** What a host shows while it stands by. `isAlone` is false on a sharer, which has the owner's word for the rest. */
export function standbyStatus(below: VolumeStatus, standby: Standby, isAlone: boolean): VolumeStatus {
  const { record, cache, problem } = standby;
  const status = { ...below, failover: standby.status() };
  if (!isAlone) return status;
  return {
    ...status,
    problem: below.problem ?? problem,
    epoch: record?.epoch ?? below.epoch,
    acks: record?.acks ?? 0,
    unprotected: false,
    writesUnprotected: false,
    dirtyBytes: cache.dirty ? cache.dirty.index.countDirtyBlocks() * BLOCK_BYTES : below.dirtyBytes,
    dirtyAgeMs: Math.round(cache.dirty?.oldestAgeMs() ?? 0),
    readCache: cache.clean?.stats() ?? below.readCache,
    replicas: [],
    witnesses: [],
  };
}
