import type { Socket } from 'node:net';
import { MAX_MESSAGE_BYTES } from '../src/host/transport.js';
import { Wire } from '../src/net/wire.js';
import { getU32BE, putU32BE } from '../src/util/bytes.js';
import { MIB } from '../src/util/units.js';
import type { PeerSettings } from './options.js';
import { SocketChannel } from './socket-channel.js';

const PREFIX_BYTES = 4;
/** In place of a length. No message follows. */
const KEEP_ALIVE = 0xffff_ffff;

/** After this much, clients, heartbeats and timers get a turn. Node would read up to 32 times in a row. */
const TURN_BYTES = MIB;

/** Each message follows its length, as 32 bits big-endian, and is delivered from where it was read. */
export class BulkChannel extends SocketChannel {
  private readonly wire: Wire;
  private turnBytes = 0;
  private readonly prefix = Buffer.alloc(PREFIX_BYTES);

  constructor(head: Buffer, socket: Socket, peer: string, settings: PeerSettings) {
    super(socket, peer, settings);
    this.wire = new Wire(socket, { head });
    // A socket can fail before anyone listens to the wire.
    socket.on('close', () => this.lost(socket.errored?.message ?? 'the other side closed it'));
  }

  get queuedBytes(): number {
    return this.ending ? 0 : this.wire.queuedBytes;
  }

  protected transmit(parts: readonly Buffer[], lengthBytes: number): void {
    putU32BE(this.prefix, 0, lengthBytes);
    this.wire.write([this.prefix, ...parts]);
  }

  protected transmitKeepAlive(): void {
    this.transmit([], KEEP_ALIVE);
  }

  protected startReading(): void {
    this.wire.listen({ data: (bytes, start, end) => this.deliver(bytes, start, end), closed: () => {} });
  }

  protected disconnect(reason: Error): void {
    this.wire.destroy(reason);
    // Only a wire with a listener gives its buffer back.
    if (!this.listener) this.startReading();
  }

  private deliver(bytes: Buffer, start: number, end: number): number {
    while (end - start >= PREFIX_BYTES && !this.ending && this.turnBytes < TURN_BYTES) {
      const lengthBytes = getU32BE(bytes, start);
      const body = start + PREFIX_BYTES;
      if (lengthBytes === KEEP_ALIVE) {
        start = body;
      } else if (lengthBytes > MAX_MESSAGE_BYTES) {
        this.end(this.tooLarge());
      } else if (body + lengthBytes > end) {
        this.wire.expect(PREFIX_BYTES + lengthBytes);
        break;
      } else {
        start = body + lengthBytes;
        this.turnBytes += lengthBytes;
        this.listener?.message(bytes.subarray(body, start));
      }
    }
    if (this.turnBytes >= TURN_BYTES) {
      this.turnBytes = 0;
      this.wire.pause();
      setImmediate(() => this.wire.resume());
    }
    return start;
  }
}
