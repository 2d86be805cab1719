import { writeSync, writevSync } from 'node:fs';
import type { Socket } from 'node:net';
import { BelayError, hasCode, messageOf } from '../errors.js';
import { copyParts, lengthOf } from '../util/parts.js';
import { MIN_SLAB_BYTES, Slab } from '../util/slab.js';
import { KIB } from '../util/units.js';
import { plainHandle, readInPlace, type SocketHandle } from './socket-internals.js';

const MAX_WINDOW_BYTES = 256 * KIB;
/** Read past a large frame: enough for the next header, and little to move if a large frame follows. */
const LOOKAHEAD_BYTES = 512;

export interface WireListener {
  /**
   * `bytes[start, end)` is all that has arrived and is not consumed. Returns the position up to which it is
   * consumed now; the rest comes again, with what follows it. The bytes are lent for the call, unless pinned.
   */
  data(bytes: Buffer, start: number, end: number): number;
  /** `queuedBytes` has fallen to 0. */
  drained?(): void;
  /** Called once, however the wire ended, and never from inside one of its methods. */
  closed(reason: Error): void;
}

export interface WireOptions {
  /** Bytes that were read from the socket already, such as those after an HTTP upgrade. */
  readonly head?: Buffer;
  /** Use the stream API alone, as on a TLS socket. */
  readonly streamOnly?: boolean;
}

/** A connected socket that is read in place and written without copies. It takes the socket over. */
export class Wire {
  /** Written, but not yet taken by the operating system. Writers bound this. */
  queuedBytes = 0;
  private readonly handle: SocketHandle | undefined;
  private readonly descriptor: number;
  private listener: WireListener | undefined;
  private slab = Slab.take(MIN_SLAB_BYTES);
  private start = 0;
  private filled = 0;
  private frameBytes = 0;
  /** How much to read at a time. It grows while reads fill it. */
  private windowBytes = MIN_SLAB_BYTES;
  private paused = false;
  private reading = false;
  private peerEnded = false;
  private reason: Error | undefined;
  private readonly socketClosed: Promise<void>;

  constructor(
    private readonly socket: Socket,
    options: WireOptions = {},
  ) {
    this.handle = options.streamOnly ? undefined : plainHandle(socket);
    this.descriptor = this.handle?.fd ?? -1;
    this.socketClosed = new Promise((resolve) => (socket.closed ? resolve() : socket.once('close', resolve)));
    socket.allowHalfOpen = true;
    socket.setNoDelay(true);
    socket.on('error', (error) => this.destroy(lost(error)));
    socket.pause();
    if (options.head) this.append(options.head);
  }

  get isOpen(): boolean {
    return !this.reason && !this.socket.destroyed;
  }

  /** Nothing is delivered before this is called, once, nor during the call. */
  listen(listener: WireListener): void {
    const { socket, handle } = this;
    this.listener = listener;
    while (socket.readableLength > 0 && !socket.destroyed) this.append(socket.read() as Buffer);
    this.peerEnded = socket.readableEnded;
    socket.on('end', () => {
      this.peerEnded = true;
      this.proceed();
    });
    void this.socketClosed.then(() => {
      this.slab.release();
      listener.closed((this.reason ??= hungUp()));
    });
    if (!this.isOpen) return;
    if (handle) {
      readInPlace(socket, handle, this.nextTarget(0), (lengthBytes) => this.received(lengthBytes));
      socket.resume();
    } else {
      socket.on('data', (chunk: Buffer) => {
        if (!this.isOpen) return;
        this.append(chunk);
        this.deliver();
      });
    }
    queueMicrotask(() => this.proceed());
  }

  /**
   * Inside `data`: the frame at the position about to be returned is this long, header included. It is
   * gathered in one piece before `data` is called again. The caller bounds the length.
   */
  expect(frameBytes: number): void {
    this.frameBytes = frameBytes;
  }

  /** Inside `data`: keeps the consumed bytes unchanged until the result is released, even past a close. */
  pin(): Slab {
    return this.slab.retain();
  }

  /** No `data` until `resume`. */
  pause(): void {
    this.paused = true;
    this.setReading(false);
  }

  /** Delivers what is unconsumed again, after the call. */
  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    queueMicrotask(() => this.proceed());
  }

  /** Keeps no reference to the parts. Does nothing once closed. */
  write(parts: readonly Buffer[]): void {
    const rest = this.writeNow(parts);
    if (!rest) return;
    const lengthBytes = lengthOf(rest);
    if (lengthBytes < MIN_SLAB_BYTES) return this.enqueue([Buffer.concat(rest)]);
    const slab = Slab.take(lengthBytes);
    copyParts(rest, slab.bytes, 0);
    this.enqueue([slab.bytes.subarray(0, lengthBytes)], () => slab.release());
  }

  /** Never copies. True if it is done with the parts; otherwise they are lent until `returned` is called. */
  lend(parts: readonly Buffer[], returned: () => void): boolean {
    const rest = this.writeNow(parts);
    if (rest) this.enqueue(rest, returned);
    return !rest;
  }

  /** Closes once what is queued has gone. A peer that does not read can put that off until `destroy`. */
  end(): void {
    if (!this.isOpen) return;
    this.reason = new BelayError('CLOSED', 'The connection was closed.');
    this.socket.end(() => this.socket.destroy());
  }

  /** Ends this side alone, and leaves it to the peer to close. */
  halfClose(): void {
    if (this.isOpen) this.socket.end();
  }

  /** Closes now. The operating system still delivers what it has taken. */
  destroy(reason: Error = new BelayError('CLOSED', 'The connection was closed.')): void {
    this.reason ??= reason;
    this.socket.destroy();
  }

  /** Closes now with a TCP reset, which also kills what the operating system has not sent. */
  reset(reason: Error): void {
    // A TLS socket cannot be reset, but the one under it can. A socket that is shutting down cannot.
    const transport = (this.socket as { _parent?: Socket | null })._parent ?? this.socket;
    if (!transport.destroyed && !this.socket.writableEnded) {
      try {
        transport.resetAndDestroy();
      } catch (error) {
        if (!hasCode(error, 'ERR_INVALID_HANDLE_TYPE')) throw error;
      }
    }
    this.destroy(reason);
  }

  /** Returns what the operating system did not take. */
  private writeNow(parts: readonly Buffer[]): readonly Buffer[] | undefined {
    // The descriptor of a destroyed socket may be someone else's by now.
    if (!this.isOpen || parts.length === 0) return undefined;
    if (!this.handle || this.queuedBytes > 0 || this.socket.writableLength > 0) return parts;
    let takenBytes = 0;
    try {
      takenBytes =
        parts.length === 1 ? writeSync(this.descriptor, parts[0]) : writevSync(this.descriptor, parts);
    } catch (error) {
      if (!hasCode(error, 'EAGAIN')) {
        this.destroy(lost(error));
        return undefined;
      }
    }
    for (let index = 0; index < parts.length; index++) {
      const part = parts[index];
      if (takenBytes < part.length) return [part.subarray(takenBytes), ...parts.slice(index + 1)];
      takenBytes -= part.length;
    }
    return undefined;
  }

  private enqueue(parts: readonly Buffer[], returned?: () => void): void {
    const lengthBytes = lengthOf(parts);
    const sent = (): void => {
      this.queuedBytes -= lengthBytes;
      returned?.();
      if (this.queuedBytes === 0 && this.isOpen) this.listener?.drained?.();
    };
    this.queuedBytes += lengthBytes;
    this.socket.cork();
    parts.forEach((part, index) => this.socket.write(part, index === parts.length - 1 ? sent : undefined));
    this.socket.uncork();
  }

  private proceed(): void {
    this.deliver();
    if (this.paused) return;
    if (this.peerEnded) this.destroy(hungUp());
    else this.setReading(true);
  }

  private setReading(reading: boolean): void {
    if (reading === this.reading || this.socket.destroyed) return;
    this.reading = reading;
    if (!this.handle) this.socket[reading ? 'resume' : 'pause']();
    else if (!reading) this.handle.readStop();
    else if (this.handle.readStart() !== 0) this.destroy(hungUp());
  }

  private deliver(): void {
    const waitingBytes = this.filled - this.start;
    if (this.paused || waitingBytes === 0 || waitingBytes < this.frameBytes) return;
    if (!this.listener || !this.isOpen) return;
    this.frameBytes = 0;
    this.start = this.listener.data(this.slab.bytes, this.start, this.filled);
  }

  private received(lengthBytes: number): Buffer {
    // A wire that is ending drops what arrives.
    if (this.isOpen) this.filled += lengthBytes;
    if (this.frameBytes > MAX_WINDOW_BYTES) this.windowBytes = MIN_SLAB_BYTES;
    else if (lengthBytes > this.windowBytes / 2 && this.windowBytes < MAX_WINDOW_BYTES) this.windowBytes *= 2;
    this.deliver();
    return this.nextTarget(lengthBytes);
  }

  /** Node takes a new target only at the end of a read, so only here may the unconsumed bytes move. */
  private nextTarget(lastReadBytes: number): Buffer {
    if (Slab.scarce) this.windowBytes = MIN_SLAB_BYTES;
    const missingBytes = this.frameBytes - (this.filled - this.start);
    if (this.frameBytes > MAX_WINDOW_BYTES && missingBytes > 0) {
      this.makeRoom(missingBytes + LOOKAHEAD_BYTES);
      return this.slab.bytes.subarray(this.filled, this.filled + missingBytes + LOOKAHEAD_BYTES);
    }
    this.makeRoom(Math.max(missingBytes, Math.min(2 * lastReadBytes, this.windowBytes), LOOKAHEAD_BYTES));
    return this.filled === 0 ? this.slab.bytes : this.slab.bytes.subarray(this.filled);
  }

  private append(chunk: Buffer): void {
    this.makeRoom(Math.max(chunk.length, this.frameBytes - (this.filled - this.start)));
    this.filled += chunk.copy(this.slab.bytes, this.filled);
  }

  private makeRoom(roomBytes: number): void {
    const { slab } = this;
    const waitingBytes = this.filled - this.start;
    const wantedBytes = Math.max(waitingBytes + roomBytes, this.windowBytes);
    const oversized = slab.bytes.length > 4 * wantedBytes;
    if (waitingBytes === 0 && !slab.shared) this.start = this.filled = 0;
    if (!oversized && slab.bytes.length - this.filled >= roomBytes) return;
    if (oversized || slab.shared || slab.bytes.length < wantedBytes) this.slab = Slab.take(wantedBytes);
    if (waitingBytes > 0) slab.bytes.copy(this.slab.bytes, 0, this.start, this.filled);
    if (this.slab !== slab) slab.release();
    this.start = 0;
    this.filled = waitingBytes;
  }
}

function hungUp(): BelayError {
  return new BelayError('UNREACHABLE', 'The other side closed the connection.');
}

function lost(cause: unknown): BelayError {
  return new BelayError('UNREACHABLE', `The connection was lost: ${messageOf(cause)}.`, { cause });
}
