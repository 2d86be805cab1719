import { connect, createServer, type Socket } from 'node:net';
import type { Clock } from '../src/host/clock.js';
import type { Address } from '../src/net/address.js';
import { listenOn } from '../src/net/listen.js';
import { systemClock } from '../src/system/clock.js';

const CLIENT_KEEP_ALIVE_MS = 10_000;
const SERVER_KEEP_ALIVE_MS = 30_000;

export interface Listener {
  /** With the real port. */
  readonly address: Address;
  close(): void;
}

/** Where the NBD client and server get their sockets and their time. */
export interface NbdNetwork {
  readonly clock: Clock;
  connect(address: Address): Socket;
  listen(
    address: Address,
    accept: (socket: Socket) => void,
    acceptFailed: (error: Error) => void,
  ): Promise<Listener>;
}

const keptAlive = (keepAliveInitialDelay: number) =>
  ({ noDelay: true, keepAlive: true, keepAliveInitialDelay }) as const;

export const systemNetwork: NbdNetwork = {
  clock: systemClock,
  connect: (address) => connect({ ...address, ...keptAlive(CLIENT_KEEP_ALIVE_MS) }),
  async listen(wanted, accept, acceptFailed) {
    const server = createServer(keptAlive(SERVER_KEEP_ALIVE_MS), accept);
    const address = await listenOn(server, wanted);
    server.on('error', acceptFailed);
    return { address, close: () => void server.close() };
  },
};
