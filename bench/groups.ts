import { disk } from './disk.js';
import { failover } from './failover.js';
import type { Group } from './group.js';
import { hitRates } from './hit-rate.js';
import { index } from './index-scale.js';
import { iscsi } from './iscsi.js';
import { peers } from './peers.js';
import { postgres } from './postgres.js';
import { full, misses } from './pressure.js';
import { connections, idle, scale } from './scale.js';
import { handover, secondHost } from './share.js';
import { alone, mirror, paper, source } from './speed.js';
import { takeover } from './takeover.js';
import { volumes } from './volumes.js';

export const GROUPS: readonly Group[] = [
  disk,
  postgres,
  hitRates,
  source,
  mirror,
  alone,
  full,
  misses,
  takeover,
  failover,
  volumes,
  paper,
  handover,
  secondHost,
  scale,
  index,
  connections,
  idle,
  peers,
  iscsi,
];
