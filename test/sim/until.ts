import type { Trial } from './trial.js';
import { Violation } from './violation.js';

/** After the last fault, all must be well again within this. */
export const RECOVERY_LIMIT_MS = 150_000;
const POLL_MS = 100;

/** Lets time pass, and fails the run as stuck at the limit. */
export async function until(
  trial: Trial,
  what: string,
  isDone: () => boolean,
  limitMs = RECOVERY_LIMIT_MS,
): Promise<void> {
  const { world, circle } = trial;
  const deadlineMs = world.nowMs + limitMs;
  for (let pollMs = 5; !isDone(); pollMs = Math.min(2 * pollMs, POLL_MS)) {
    if (world.nowMs < deadlineMs) await world.runFor(pollMs);
    else {
      const states = [...circle.servers.values(), ...circle.targets.values()].map((daemon) => {
        const status = daemon.alive ? daemon.status() : undefined;
        return `\n  ${daemon.process.name}: ${status?.state ?? daemon.error?.message ?? (daemon.alive ? 'idle' : 'down')} ${status?.problem ?? ''} ${status && 'replicas' in status ? JSON.stringify(status.replicas) : ''}`;
      });
      throw new Violation('stuck', `${what} did not end${states.join('')}`);
    }
  }
}
