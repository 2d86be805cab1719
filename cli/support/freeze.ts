import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { BelayError } from '../../src/errors.js';

/** It thaws when its input closes, and so even if belay is killed. */
const GUARD = `trap '' HUP INT TERM PIPE; fsfreeze -f "$1" || exit; echo; read -r _; fsfreeze -u "$1"`;

export async function whileFrozen<T>(
  [mount, ...more]: readonly string[],
  work: () => Promise<T>,
): Promise<T> {
  if (mount === undefined) return work();
  const guard = spawn('/bin/sh', ['-c', GUARD, 'sh', mount], {
    stdio: ['pipe', 'pipe', 'inherit'],
    detached: true,
  });
  const exited = once(guard, 'exit');
  const isFrozen = await Promise.race([
    once(guard.stdout, 'data').then(() => true),
    exited.then(() => false),
  ]);
  if (!isFrozen) throw new BelayError('IO', `${mount} could not be frozen. Give a mount point, as root.`);
  try {
    return await whileFrozen(more, work);
  } finally {
    guard.stdin.destroy();
    await exited;
  }
}
