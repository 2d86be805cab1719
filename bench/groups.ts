import type { Group } from './group.js';
import { index } from './index-scale.js';
import { iscsi } from './iscsi.js';
import { peers } from './peers.js';
import { cold, full, misses } from './pressure.js';
import { connections, idle, scale } from './scale.js';
import { handover, secondHost } from './share.js';
import { alone, cost, mirror, paper, source } from './speed.js';
import { takeover } from './takeover.js';

export const GROUPS: readonly Group[] = [
  alone,
  mirror,
  source,
  cost,
  paper,
  full,
  cold,
  misses,
  takeover,
  handover,
  secondHost,
  scale,
  index,
  connections,
  idle,
  peers,
  iscsi,
];
