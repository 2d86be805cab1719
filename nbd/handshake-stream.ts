import type { Socket } from 'node:net';
import { BelayError, hasCode } from '../src/errors.js';
import { MIB } from '../src/util/units.js';
import { Fields } from './fields.js';
import { protocolError } from './protocol.js';

const MAX_HANDSHAKE_BYTES = MIB;

/** A socket during negotiation: one message at a time, and none of the bytes that follow it. */
export class HandshakeStream {
  private receivedBytes = 0;
  private failure: Error | undefined;
  private wake = (): void => {};
  private readonly onEvent = (): void => this.wake();
  private readonly onError = (error: Error): void => {
    this.failure ??= this.encrypted ? tlsFailure(error) : unreachable(error);
    this.wake();
  };

  constructor(private socket: Socket) {
    socket.on('error', this.onError);
    this.watch();
  }

  get encrypted(): boolean {
    return 'encrypted' in this.socket;
  }

  async read(lengthBytes: number): Promise<Buffer> {
    this.receivedBytes += lengthBytes;
    if (this.receivedBytes > MAX_HANDSHAKE_BYTES) throw protocolError('the handshake is too long');
    const parts: Buffer[] = [];
    for (let missingBytes = lengthBytes; missingBytes > 0;) {
      await this.until(() => this.socket.readableLength > 0 || this.socket.read(0) !== null);
      const part = this.socket.read(Math.min(missingBytes, this.socket.readableLength)) as Buffer;
      parts.push(part);
      missingBytes -= part.length;
    }
    return Buffer.concat(parts);
  }

  async fields(lengthBytes: number): Promise<Fields> {
    return new Fields(await this.read(lengthBytes));
  }

  /** Waits for the operating system to take it, so that a peer that does not read piles nothing up. */
  async write(...parts: Buffer[]): Promise<void> {
    let taken = false;
    this.socket.write(Buffer.concat(parts), () => {
      taken = true;
      this.wake();
    });
    await this.until(() => taken);
  }

  async startTls(handshake: (socket: Socket) => Promise<Socket>): Promise<void> {
    let secure: Socket | undefined;
    handshake(this.detach())
      .then(
        (socket) => (secure = socket.on('error', this.onError)),
        (error: Error) => this.destroy(tlsFailure(error)),
      )
      .then(this.onEvent, this.onEvent);
    await this.until(() => secure !== undefined, false);
    this.socket = secure!;
    this.watch();
  }

  /** Hands the socket on, with what it has buffered. */
  detach(): Socket {
    return this.socket.off('readable', this.onEvent).off('end', this.onEvent).off('close', this.onEvent);
  }

  /** What is being read or written rejects with the reason. */
  destroy(reason: Error): void {
    this.failure ??= reason;
    this.socket.destroy();
    this.wake();
  }

  private watch(): void {
    this.socket.on('readable', this.onEvent).on('end', this.onEvent).on('close', this.onEvent);
  }

  private async until(holds: () => boolean, watchesSocket = true): Promise<void> {
    for (;;) {
      if (this.failure) throw this.failure;
      if (!this.socket.destroyed && holds()) return;
      if (watchesSocket && (this.socket.closed || this.socket.readableEnded)) {
        // In TLS 1.3 this is how a client learns that its certificate was refused.
        const hint = this.encrypted ? ' It may have refused the TLS credentials.' : '';
        throw new BelayError('UNREACHABLE', `The other side hung up during the handshake.${hint}`);
      }
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}

function unreachable(cause: Error): BelayError {
  const why = cause.message || (cause as NodeJS.ErrnoException).code;
  return new BelayError(
    'UNREACHABLE',
    `The connection failed (${why}). Check the address, and that the other side runs.`,
    { cause },
  );
}

function tlsFailure(cause: Error & { reason?: string }): BelayError {
  if (hasCode(cause, 'ECONNRESET', 'EPIPE', 'ETIMEDOUT', 'EHOSTUNREACH', 'ENETUNREACH'))
    return unreachable(cause);
  return new BelayError(
    'DENIED',
    `TLS failed (${cause.reason ?? cause.message}). Check the credentials on both sides.`,
    { cause },
  );
}
