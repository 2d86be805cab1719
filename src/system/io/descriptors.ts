// Keeps the disk's work going while something else, such as a crowd of clients, has taken every descriptor.
import fs from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { hasCode } from '../../errors.js';
import { isPassingShortage } from '../../host/disk.js';

const RESERVED = 8;
export const RETRY_MS = 50;
export const MAX_WAIT_MS = 30_000;

const reserve: number[] = [];
/** Each closes the files that it can do without. */
export const reclaimers: (() => void)[] = [];

/** Call it straight after a close, before anything else can take that descriptor. */
export function refillReserve(): void {
  try {
    while (reserve.length < RESERVED) reserve.push(fs.openSync('/dev/null', 'r'));
  } catch {
    // The next close tries again.
  }
}

/** Runs `open` again with a reserved descriptor if there is no other. */
export function withReserve<T>(open: () => T): T {
  for (let tries = 0; ; tries++) {
    try {
      return open();
    } catch (error) {
      if (!hasCode(error, 'EMFILE', 'ENFILE') || tries === RESERVED) throw error;
      if (reserve.length === 0) for (const reclaim of reclaimers) reclaim();
      if (reserve.length === 0) throw error;
      fs.closeSync(reserve.pop()!);
    }
  }
}

export function openDescriptor(path: string, flags: number | string): number {
  return withReserve(() => fs.openSync(path, flags, 0o600));
}

export function closeDescriptor(descriptor: number): void {
  try {
    fs.closeSync(descriptor);
  } catch {
    // The descriptor is gone all the same, and only a sync vouches for writes.
  }
  refillReserve();
}

/** The process's limit, or a common one where it cannot be read. */
export function descriptorLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(fs.readFileSync('/proc/self/limits', 'utf8'))![1]);
  } catch {
    return 1024;
  }
}

/** Throws unless so many can be opened now. */
export function checkDescriptors(count: number): void {
  const taken: number[] = [];
  try {
    while (taken.length < count) taken.push(fs.openSync('/dev/null', 'r'));
  } finally {
    for (const descriptor of taken) fs.closeSync(descriptor);
  }
}

/** Repeats `attempt` while descriptors or memory are short, for a while. */
export async function outlastShortage<T>(attempt: () => T | Promise<T>): Promise<T> {
  for (let waitedMs = 0; ; waitedMs += RETRY_MS) {
    try {
      return await attempt();
    } catch (error) {
      if (!isPassingShortage(error) || waitedMs >= MAX_WAIT_MS) throw error;
    }
    await delay(RETRY_MS);
  }
}
