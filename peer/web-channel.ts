import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { BelayError, hasCode } from '../src/errors.js';
import { MAX_MESSAGE_BYTES } from '../src/host/transport.js';
import type { PeerSettings } from './options.js';
import { SocketChannel } from './socket-channel.js';

export const WEBSOCKET_OPTIONS = { perMessageDeflate: false, maxPayload: MAX_MESSAGE_BYTES, autoPong: false };

/** One binary WebSocket message for each message. Unasked pongs keep it alive. */
export class WebChannel extends SocketChannel {
  constructor(
    private readonly web: WebSocket,
    socket: Socket,
    peer: string,
    settings: PeerSettings,
  ) {
    super(socket, peer, settings);
    web.pause();
    web.on('message', (message: Buffer, isBinary) => {
      if (!isBinary) this.broken('a text message');
      else if (!this.ending) this.listener?.message(message);
    });
    web.on('error', (error) => {
      if (hasCode(error, 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH')) this.end(this.tooLarge());
      else this.broken(error.message);
    });
    web.on('close', () => this.lost('the other side closed it'));
  }

  get queuedBytes(): number {
    return this.ending ? 0 : this.web.bufferedAmount;
  }

  protected transmit(parts: readonly Buffer[], lengthBytes: number): void {
    this.web.send(Buffer.concat(parts, lengthBytes));
  }

  protected transmitKeepAlive(): void {
    this.web.pong();
  }

  protected startReading(): void {
    this.web.resume();
  }

  protected disconnect(): void {
    this.web.terminate();
  }

  private broken(how: string): void {
    this.end(new BelayError('PROTOCOL', `Peer ${this.peer} broke the WebSocket protocol: ${how}.`));
  }
}
