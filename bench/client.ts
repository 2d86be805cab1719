// A light NBD client. fio's fills a core before belay does, and then measures itself. This one allocates nothing
// for a request, throws what it reads away, and sends all that is ready in one call.
import { randomFillSync } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { createHistogram } from 'node:perf_hooks';
import { counted, uint32 } from '../nbd/fields.js';
import {
  Command,
  HandshakeFlag,
  Option,
  OPTION_MAGIC,
  REQUEST_BYTES,
  REQUEST_MAGIC,
  SIMPLE_BYTES,
  SIMPLE_MAGIC,
  writeUint64,
} from '../nbd/protocol.js';
import { MIB } from '../src/util/units.js';
import { type Deferred, deferred } from '../src/util/waiters.js';

/** The server's greeting, and the export's size and flags. */
const HANDSHAKE_BYTES = 18 + 10;
const SILENCE_MS = 120_000;

/** All that a client says before its first request. */
export const OPENING = Buffer.concat([
  uint32(HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES),
  OPTION_MAGIC,
  uint32(Option.EXPORT_NAME),
  counted(),
]);

export interface Shape {
  readonly writes: boolean;
  readonly requestBytes: number;
  readonly depth: number;
}

export function putRequest(
  target: Buffer,
  command: number,
  cookie: number,
  offset: number,
  lengthBytes: number,
): Buffer {
  target.writeUInt32BE(REQUEST_MAGIC, 0);
  target.writeUInt32BE(command, 4);
  target.writeUInt32BE(cookie, 12);
  writeUint64(target, offset, 16);
  target.writeUInt32BE(lengthBytes, 24);
  return target;
}

/** Each request in flight has a slot, whose number is its cookie. */
export class Client {
  /** Reads and writes that were answered. */
  answered = 0;
  readonly latencyUs = createHistogram();
  private readonly socket: Socket;
  private readonly headers: Buffer[];
  private readonly sentMs: Float64Array;
  private readonly payload: Buffer;
  private readonly reply = Buffer.alloc(SIMPLE_BYTES);
  private replyBytes = 0;
  private skippedBytes = HANDSHAKE_BYTES;
  private inFlight = 0;
  private nextOffset: () => number | undefined = () => undefined;
  private isFlushing = false;
  private idle: Deferred | undefined;
  private failure: Error | undefined;

  constructor(
    uri: string,
    private readonly shape: Shape,
  ) {
    const { hostname: host, port } = new URL(uri);
    const buffer = Buffer.alloc(MIB);
    const callback = (lengthBytes: number): boolean => (this.received(buffer, lengthBytes), true);
    this.headers = Array.from({ length: shape.depth }, () => Buffer.alloc(REQUEST_BYTES));
    this.sentMs = new Float64Array(shape.depth);
    this.payload = randomFillSync(Buffer.alloc(shape.requestBytes));
    this.socket = connect({ host, port: Number(port), noDelay: true, onread: { buffer, callback } });
    this.socket.setTimeout(SILENCE_MS, () => this.fail(new Error(`${uri} does not answer.`)));
    this.socket.on('error', (error) => this.fail(error));
    this.socket.on('close', () => this.fail(new Error(`${uri} hung up.`)));
    this.socket.write(OPENING);
  }

  /** Keeps the queue full until `nextOffset` has no more, and resolves when all is answered. */
  send(nextOffset: () => number | undefined): Promise<void> {
    this.nextOffset = nextOffset;
    this.isFlushing = false;
    const nowMs = performance.now();
    this.socket.cork();
    for (let slot = 0; slot < this.shape.depth; slot++) this.refill(slot, nowMs);
    this.socket.uncork();
    return this.untilIdle();
  }

  /** Not during `send`. */
  flush(): Promise<void> {
    this.isFlushing = true;
    this.inFlight++;
    this.socket.write(putRequest(this.headers[0], Command.FLUSH, 0, 0, 0));
    return this.untilIdle();
  }

  async close(): Promise<void> {
    if (this.failure) return;
    await once(this.socket.end(putRequest(this.headers[0], Command.DISC, 0, 0, 0)), 'close');
  }

  private untilIdle(): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    return this.inFlight === 0 ? Promise.resolve() : (this.idle = deferred()).promise;
  }

  private refill(slot: number, nowMs: number): void {
    const offset = this.nextOffset();
    if (offset === undefined) return;
    const { writes, requestBytes } = this.shape;
    const command = writes ? Command.WRITE : Command.READ;
    this.inFlight++;
    this.sentMs[slot] = nowMs;
    this.socket.write(putRequest(this.headers[slot], command, slot, offset, requestBytes));
    if (writes) this.socket.write(this.payload);
  }

  private received(bytes: Buffer, end: number): void {
    const { reply } = this;
    const nowMs = performance.now();
    this.socket.cork();
    for (let at = 0; at < end && !this.failure;) {
      if (this.skippedBytes > 0) {
        const step = Math.min(this.skippedBytes, end - at);
        at += step;
        this.skippedBytes -= step;
      } else {
        while (at < end && this.replyBytes < SIMPLE_BYTES) reply[this.replyBytes++] = bytes[at++];
        if (this.replyBytes === SIMPLE_BYTES) this.checkReply();
      }
      if (this.replyBytes === SIMPLE_BYTES && this.skippedBytes === 0) this.finishReply(nowMs);
    }
    this.socket.uncork();
    if (this.inFlight === 0) this.idle?.resolve();
  }

  private checkReply(): void {
    const errno = this.reply.readUInt32BE(4);
    if (this.reply.readUInt32BE(0) !== SIMPLE_MAGIC) this.fail(new Error('A reply has the wrong magic.'));
    else if (errno !== 0) this.fail(new Error(`A request failed with error ${errno}.`));
    else if (!this.shape.writes && !this.isFlushing) this.skippedBytes = this.shape.requestBytes;
  }

  private finishReply(nowMs: number): void {
    const slot = this.reply.readUInt32BE(12);
    this.replyBytes = 0;
    this.inFlight--;
    if (this.isFlushing || this.failure) return;
    this.answered++;
    this.latencyUs.record(Math.max(1, Math.round((nowMs - this.sentMs[slot]) * 1000)));
    this.refill(slot, nowMs);
  }

  private fail(error: Error): void {
    this.failure ??= error;
    this.idle?.reject(this.failure);
    this.socket.destroy();
  }
}
