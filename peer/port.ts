import { createServer, type Socket } from 'node:net';
import { adviceOn, assert, BelayError } from '../src/errors.js';
import type { Timer } from '../src/host/clock.js';
import type { Channel, PeerServer, Service } from '../src/host/transport.js';
import { formatAddress, isLocalAddress, parseAddress } from '../src/net/address.js';
import { listenOn } from '../src/net/listen.js';
import { takesReservedDescriptor } from '../src/net/port-share.js';
import { Answer } from './answer.js';
import { REFUSALS, type Refusal } from './handshake.js';
import type { PeerSettings } from './options.js';

const WARNING_INTERVAL_MS = 10_000;

/** One listening address, and the connections that came through it. */
export class PeerPort implements PeerServer {
  address = '';
  private readonly server = createServer({ noDelay: true }, (socket) => this.admit(socket));
  private readonly offers = new Map<string, { service: Service; accept: (channel: Channel) => void }>();
  /** Oldest first, with their deadlines. */
  private readonly handshakes = new Map<Socket, Timer>();
  private readonly channels = new Map<Socket, Channel>();
  private warnedAtMs = -Infinity;
  private closing: Promise<void> | undefined;

  private constructor(private readonly settings: PeerSettings) {}

  static async open(text: string, settings: PeerSettings): Promise<PeerPort> {
    const address = parseAddress(text);
    if (!isLocalAddress(address) && settings.secret === undefined && !settings.tls && !settings.insecure) {
      throw new BelayError(
        'DENIED',
        `Anyone who reaches the peer port ${text} could read and write its volumes. Give a peer secret or TLS certificates, or --insecure.`,
      );
    }
    const port = new PeerPort(settings);
    port.address = formatAddress(await listenOn(port.server, address));
    port.server.on('error', (error) =>
      port.warn(`Peer port ${port.address} cannot accept: ${error.message}.`),
    );
    return port;
  }

  offer(service: Service, accept: (channel: Channel) => void): void {
    assert(!this.offers.has(service.name), 'a service is offered once');
    this.offers.set(service.name, { service, accept });
  }

  close(): Promise<void> {
    this.closing ??= new Promise((resolve) => {
      this.server.close(() => resolve());
      for (const socket of this.handshakes.keys()) this.drop(socket);
      for (const channel of this.channels.values()) channel.close();
    });
    return this.closing;
  }

  private admit(socket: Socket): void {
    // The daemon is still opening its folder. Callers retry a lost connection, but give up on NOT_FOUND.
    if (this.offers.size === 0) return void socket.destroy();
    const { settings, handshakes } = this;
    // Evicting the oldest, where refusing the newest would let idle strangers lock peers out.
    const [oldest] = handshakes.keys();
    const isShort = takesReservedDescriptor(socket, 'peer', handshakes.size + this.channels.size);
    if (isShort) this.warn(`Peer port ${this.address} drops connections. ${adviceOn('file descriptors')}`);
    if (isShort && handshakes.size === 0) return void socket.destroy();
    if (isShort || handshakes.size >= settings.maxHandshakes) this.drop(oldest);
    const deadline = settings.clock.after(settings.handshakeMs, () => this.drop(socket));
    handshakes.set(socket, deadline);
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      this.endHandshake(socket);
      this.channels.delete(socket);
    });

    const { remoteAddress: host, remotePort: port = 0 } = socket;
    const peer = host ? formatAddress({ host, port }) : `a caller on ${this.address}`;
    new Answer(socket, {
      settings,
      peer,
      find: (name) => this.offers.get(name)?.service,
      refused: (refusal) => this.noteRefusal(peer, refusal),
      opened: (service, channel) => {
        if (!handshakes.has(socket)) return channel.close();
        this.endHandshake(socket);
        this.channels.set(socket, channel);
        this.offers.get(service.name)?.accept(channel);
      },
    }).start();
  }

  private drop(socket: Socket): void {
    this.endHandshake(socket);
    socket.destroy();
  }

  private endHandshake(socket: Socket): void {
    this.handshakes.get(socket)?.cancel();
    this.handshakes.delete(socket);
  }

  private noteRefusal(peer: string, refusal: Refusal): void {
    // Peers ask for optional services as a matter of course.
    if (refusal !== 'no-service') this.warn(`Refused ${peer}: ${REFUSALS[refusal][2]}`);
  }

  private warn(message: string): void {
    const nowMs = this.settings.clock.nowMs();
    if (nowMs - this.warnedAtMs < WARNING_INTERVAL_MS) return;
    this.warnedAtMs = nowMs;
    this.settings.logger?.warn(message);
  }
}
