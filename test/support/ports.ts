// Ports for servers that must be named before they start, or that start again. The kernel could give a port from
// its own range to anyone while it is unbound, so these lie below that range, and each has a lock.
import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import net from 'node:net';

const KERNEL_FIRST = parseInt(readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8'));
/** Above belay's own defaults. A kernel that uses these too leaves a small chance of a clash. */
const FIRST = 11_000;
const END = Math.max(KERNEL_FIRST, 2 * FIRST);
const MAX_TRIES = 100;

function tryListen(where: net.ListenOptions): Promise<net.Server | void> {
  const server = net.createServer().unref();
  return new Promise((resolve) => server.on('error', () => resolve()).listen(where, () => resolve(server)));
}

/** No other test gets it while this process lives. */
export async function freePort(): Promise<number> {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const port = randomInt(FIRST, END);
    const probe =
      (await tryListen({ path: `\0belay-test-port-${port}` })) &&
      (await tryListen({ port, host: '127.0.0.1' }));
    if (probe) return new Promise((resolve) => probe.close(() => resolve(port)));
  }
  throw new Error('No port is free.');
}

export async function freeAddress(): Promise<string> {
  return `127.0.0.1:${await freePort()}`;
}
