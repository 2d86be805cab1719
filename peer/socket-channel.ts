import type { Socket } from 'node:net';
import { assert, BelayError } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import { MAX_MESSAGE_BYTES, type Channel, type ChannelListener } from '../src/host/transport.js';
import { lengthOf } from '../src/util/parts.js';
import { formatBytes } from '../src/util/units.js';
import type { PeerSettings } from './options.js';

/** What both kinds of channel share: one ending, and the keep-alive. */
export abstract class SocketChannel implements Channel {
  protected listener: ChannelListener | undefined;
  protected ending: Error | undefined;
  private readonly keepAlive: Timer;
  private lastBytesRead = 0;
  private silentPeriods = 0;

  constructor(
    protected readonly socket: Socket,
    protected readonly peer: string,
    private readonly settings: PeerSettings,
  ) {
    this.keepAlive = every(settings.clock, settings.keepAliveMs, () => this.tick());
  }

  abstract readonly queuedBytes: number;
  protected abstract transmit(parts: readonly Buffer[], lengthBytes: number): void;
  protected abstract transmitKeepAlive(): void;
  protected abstract startReading(): void;
  protected abstract disconnect(reason: Error): void;

  send(parts: readonly Buffer[]): void {
    if (this.ending) return;
    const lengthBytes = lengthOf(parts);
    if (lengthBytes > MAX_MESSAGE_BYTES) this.end(this.tooLarge());
    else this.transmit(parts, lengthBytes);
  }

  listen(listener: ChannelListener): void {
    assert(!this.listener, 'a channel has one listener');
    this.listener = listener;
    if (this.ending) this.announce(this.ending);
    else this.startReading();
  }

  close(): void {
    this.end(new BelayError('CLOSED', `The channel with ${this.peer} was closed.`));
  }

  protected end(reason: Error): void {
    if (this.ending) return;
    this.ending = reason;
    this.keepAlive.cancel();
    this.disconnect(reason);
    this.announce(reason);
  }

  protected lost(why: string): void {
    this.end(new BelayError('UNREACHABLE', `The connection with ${this.peer} was lost: ${why}.`));
  }

  protected tooLarge(): BelayError {
    const limit = formatBytes(MAX_MESSAGE_BYTES);
    return new BelayError('PROTOCOL', `A message on the channel with ${this.peer} is over ${limit}.`);
  }

  private announce(reason: Error): void {
    const { listener } = this;
    if (listener) this.settings.clock.after(0, () => listener.closed(reason));
  }

  // Periods are counted, not timed, so that a process that was itself paused does not blame its peer.
  private tick(): void {
    const { bytesRead } = this.socket;
    this.silentPeriods = this.listener && bytesRead === this.lastBytesRead ? this.silentPeriods + 1 : 0;
    this.lastBytesRead = bytesRead;
    if (this.silentPeriods >= this.settings.silentPeriods) this.lost('it went silent');
    else if (this.queuedBytes === 0) this.transmitKeepAlive();
  }
}
