import type { Socket } from 'node:net';
import { BelayError } from '../src/errors.js';
import { type Clock, every } from '../src/host/clock.js';
import { Wire } from '../src/net/wire.js';
import { HandshakeStream } from './handshake-stream.js';
import { ServerHandshake, type Agreement, type Offer } from './server-handshake.js';
import { Transmission, type TransmissionHost } from './transmission.js';

/** How long a client that does not read its last replies may hold up a graceful close. */
const LINGER_MS = 2000;

export interface NbdClient {
  /** Resolves once the socket has closed and the device has answered all its requests. */
  readonly closed: Promise<void>;
  disconnect(reason?: Error): void;
}

/** One accepted socket, from its greeting to its close. */
export class ServerConnection implements NbdClient {
  readonly peer: string;
  readonly closed: Promise<void>;
  private markClosed!: () => void;
  private readonly stream: HandshakeStream;
  private wire: Wire | undefined;
  private transmission: Transmission | undefined;

  constructor(
    socket: Socket,
    private readonly clock: Clock,
  ) {
    this.peer = socket.remoteAddress ?? 'this machine';
    this.closed = new Promise((resolve) => (this.markClosed = resolve));
    this.stream = new HandshakeStream(socket);
  }

  /** Rejects with the reason why the connection ended. */
  async serve(
    offer: Offer,
    timeoutMs: number,
    admit: (agreement: Agreement) => TransmissionHost,
  ): Promise<void> {
    const late = (): void => this.disconnect(new BelayError('TIMEOUT', 'Its handshake took too long.'));
    const deadline = this.clock.after(timeoutMs, late);
    try {
      const agreement = await new ServerHandshake(this.stream, offer).negotiate();
      deadline.cancel();
      if (!agreement) return;
      const host = admit(agreement);
      this.wire = new Wire(this.stream.detach());
      this.transmission = new Transmission(this.wire, agreement, host);
      throw await this.transmission.finished;
    } finally {
      deadline.cancel();
      this.disconnect();
      this.markClosed();
    }
  }

  get isUsed(): boolean {
    return this.transmission?.isUsed === true;
  }

  /** For one that is not used. Resolves once the client has noticed, and closed its side too. */
  giveNotice(): Promise<void> {
    if (this.wire) this.wire.halfClose();
    else this.disconnect();
    return this.closed;
  }

  async leave(): Promise<void> {
    const { transmission } = this;
    if (transmission) transmission.leave();
    else this.disconnect();
    let idleBefore = !transmission?.busy;
    const linger = every(this.clock, LINGER_MS, () => {
      if (idleBefore) this.disconnect();
      idleBefore = !transmission?.busy;
    });
    await this.closed;
    linger.cancel();
  }

  disconnect(reason: Error = new BelayError('CLOSED', 'The server closed it.')): void {
    (this.wire ?? this.stream).destroy(reason);
  }
}
