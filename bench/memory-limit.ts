import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Rig } from './rig.js';

const ROOT = '/sys/fs/cgroup';

/** Words that run a command in so much memory, its cached pages included. It takes root. */
export function memoryLimit(rig: Rig, limitBytes: number): string[] {
  // The first version of cgroups has a tree for each resource.
  const own = /^\d+:memory:(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1];
  const parent = own !== undefined && existsSync(join(ROOT, 'memory', own)) ? join('memory', own) : '';
  const group = join(ROOT, parent, `belay-bench-${process.pid}`);
  mkdirSync(group);
  rig.onClear(() => rmdirSync(group));
  writeFileSync(join(group, parent ? 'memory.limit_in_bytes' : 'memory.max'), String(limitBytes));
  return ['sh', '-c', 'echo $$ > "$0/cgroup.procs" && exec "$@"', group];
}
