import { EXT4_FILES, SQLITE_ROWS, XFS_FILES } from '../workloads.js';
import { partition, replicaLoss, sourceOutage } from './circle.js';
import { cacheDiskFailure, container, freeze, memoryPressure, restart } from './client.js';
import { deployment } from './deployment.js';
import { failover, remoteFailover } from './failover.js';
import { lio, lioPorts } from './lio.js';
import { backup, liveChanges } from './live-changes.js';
import { blackout, powerCut, slowTrim } from './power.js';
import type { Scenario } from './scenario.js';

export const SCENARIOS = new Map<string, Scenario>([
  ['power-cut', powerCut('The client VM is killed and its disk deleted, under ext4', EXT4_FILES)],
  ['power-cut-xfs', powerCut('The same under XFS', XFS_FILES)],
  ['power-cut-sqlite', powerCut('The same under SQLite', SQLITE_ROWS)],
  ['slow-trim', slowTrim],
  ['restart', restart],
  ['live-changes', liveChanges],
  ['backup', backup],
  ['failover', failover],
  ['remote-failover', remoteFailover],
  ['replica-loss', replicaLoss],
  ['partition', partition],
  ['freeze', freeze],
  ['cache-disk-failure', cacheDiskFailure],
  ['source-outage', sourceOutage],
  ['blackout', blackout],
  ['memory-pressure', memoryPressure],
  ['lio', lio],
  ['lio-ports', lioPorts],
  ['container', container],
  ['deployment', deployment],
]);
