// Each port may fill only a share of the process's descriptors, and leaves the rest to the logs, catalogs and sources.
import { readdirSync, readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { systemClock } from '../system/clock.js';
import { plainHandle } from './socket-internals.js';

/** Clients give way first, and whoever asks what is wrong gives way last. */
const SHARE_OF_LIMIT = { nbd: 0.7, peer: 0.75, admin: 0.8 };
/** A port takes this many connections however few descriptors are left. */
const ASSURED_CONNECTIONS = 8;
/** `prlimit` can change the limit of a running process. */
const LIMIT_KEPT_MS = 1000;

let known = { limit: Infinity, atMs: -Infinity };
let isCrowded = false;

function descriptorLimit(): number {
  const nowMs = systemClock.nowMs();
  if (nowMs - known.atMs < LIMIT_KEPT_MS) return known.limit;
  try {
    const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1];
    known = { limit: Number(limit ?? Infinity), atMs: nowMs };
  } catch {
    // There is no /proc, or no descriptor to read it with. The last answer stands.
  }
  return known.limit;
}

/** Counting takes time, so it starts only once a new descriptor, which is the lowest that was free, has a high number. */
function descriptorsInUse(newest: number, limit: number): number {
  if (!isCrowded && newest < limit / 2) return newest;
  try {
    const count = readdirSync('/proc/self/fd').length;
    isCrowded = count >= limit / 2;
    return count;
  } catch {
    // There is none left to count with.
    return limit;
  }
}

/** Whether a connection that was just accepted has a descriptor that its port must leave free. */
export function takesReservedDescriptor(
  socket: Socket,
  port: keyof typeof SHARE_OF_LIMIT,
  openConnections: number,
): boolean {
  if (openConnections < ASSURED_CONNECTIONS) return false;
  const limit = descriptorLimit();
  return descriptorsInUse(plainHandle(socket)?.fd ?? 0, limit) > SHARE_OF_LIMIT[port] * limit;
}
