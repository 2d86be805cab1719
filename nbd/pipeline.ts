import type { Extent } from '../src/block-device.js';
import { BelayError, hasCode, rethrowBug, toError } from '../src/errors.js';
import { type Clock, every, type Timer } from '../src/host/clock.js';
import type { Wire, WireListener } from '../src/net/wire.js';
import { MIB } from '../src/util/units.js';
import { Command, Errno, errorOf, REQUEST_BYTES, REQUEST_MAGIC, writeUint64 } from './protocol.js';
import { ReplyParser, type Awaited } from './reply-parser.js';

const MAX_IN_FLIGHT = 128;
/** Commands beyond this are checked against the lease when the socket has room, not now. */
const MAX_BATCH_BYTES = MIB;
const TICKS_PER_LIMIT = 8;
const MAX_TICK_MS = 1000;
/** A request that waits this many times the silence limit, while others are answered, has been forgotten. */
const FORGOTTEN_LIMITS = 10;

export interface PipelineOptions {
  /** Names the server in errors. */
  readonly uri: string;
  readonly clock: Clock;
  readonly maxSilenceMs: () => number;
  readonly maySend?: () => boolean;
}

interface Pending extends Awaited {
  readonly cookie: number;
  readonly flags: number;
  sentTick: number;
  resolve(extents: Extent[] | undefined): void;
  reject(reason: Error): void;
}

/** The client's requests on one connection: many in flight, and all that are ready in one write. */
export class Pipeline implements WireListener {
  readonly ended: Promise<Error>;
  private markEnded!: (reason: Error) => void;
  private reason: Error | undefined;
  /** By cookie, oldest first. */
  private readonly unsent = new Map<number, Pending>();
  private readonly inFlight = new Map<number, Pending>();
  private readonly parser: ReplyParser<Pending>;
  private readonly ticker: Timer;
  /** Ticks, not times: a process that was frozen reads what has arrived before it gives up. */
  private tick = 0;
  private heardTick = 0;
  private readonly tickMs: number;
  private nextCookie = 1;
  private sendPlanned = false;

  constructor(
    private readonly wire: Wire,
    public options: PipelineOptions,
    contextId: number | undefined,
  ) {
    this.ended = new Promise((resolve) => (this.markEnded = resolve));
    this.parser = new ReplyParser(this.inFlight, contextId, (request) => this.answered(request));
    this.tickMs = Math.min(MAX_TICK_MS, options.maxSilenceMs() / TICKS_PER_LIMIT);
    this.ticker = every(options.clock, this.tickMs, () => this.checkSilence());
    wire.listen(this);
  }

  /** Only BLOCK_STATUS resolves with anything. */
  request(
    command: number,
    flags: number,
    offset: number,
    lengthBytes: number,
    buffer?: Buffer,
  ): Promise<Extent[] | undefined> {
    if (this.reason) return Promise.reject(this.reason);
    return new Promise((resolve, reject) => {
      const cookie = this.nextCookie++;
      this.unsent.set(cookie, {
        cookie,
        command,
        flags,
        offset,
        lengthBytes,
        buffer,
        errno: 0,
        sentTick: 0,
        resolve,
        reject,
      });
      this.planSend();
    });
  }

  /** The connection passes to another session. */
  passOn(options: PipelineOptions): void {
    this.options = options;
  }

  get isOpen(): boolean {
    return !this.reason;
  }

  checkOpen(): void {
    if (this.reason) throw this.reason;
  }

  /** Says goodbye. The caller has waited for its requests. */
  async close(): Promise<void> {
    this.destroy(new BelayError('CLOSED', `The connection to ${this.options.uri} is closed.`));
    await this.ended;
  }

  /** A connection that is closed with nothing on its way has no bytes to kill, and ends politely. */
  destroy(reason: Error): void {
    if (this.reason) return;
    if (hasCode(reason, 'CLOSED') && this.inFlight.size === 0 && this.wire.queuedBytes === 0) {
      const goodbye = Buffer.alloc(REQUEST_BYTES);
      goodbye.writeUInt32BE(REQUEST_MAGIC);
      goodbye.writeUInt16BE(Command.DISC, 6);
      this.wire.write([goodbye]);
      this.wire.destroy();
    } else this.wire.reset(reason);
    this.end(reason);
  }

  data(bytes: Buffer, start: number, end: number): number {
    this.heardTick = this.tick;
    try {
      return this.parser.parse(bytes, start, end);
    } catch (error) {
      rethrowBug(error);
      this.destroy(toError(error));
      return end;
    }
  }

  drained(): void {
    this.planSend();
  }

  closed(cause: Error): void {
    this.end(
      new BelayError('UNREACHABLE', `The connection to ${this.options.uri} ended. ${cause.message}`, {
        cause,
      }),
    );
  }

  private end(reason: Error): void {
    if (this.reason) return;
    this.reason = reason;
    this.ticker.cancel();
    // First, so that whoever sees a request fail can know that the session is over.
    this.markEnded(reason);
    for (const requests of [this.inFlight, this.unsent]) {
      for (const request of requests.values()) request.reject(reason);
      requests.clear();
    }
  }

  private planSend(): void {
    if (this.sendPlanned || this.unsent.size === 0) return;
    this.sendPlanned = true;
    queueMicrotask(() => {
      this.sendPlanned = false;
      while (this.unsent.size > 0 && this.inFlight.size < MAX_IN_FLIGHT && this.wire.queuedBytes === 0) {
        this.sendBatch();
      }
    });
  }

  private sendBatch(): void {
    const parts: Buffer[] = [];
    let batchBytes = 0;
    for (const request of this.unsent.values()) {
      if (this.inFlight.size === MAX_IN_FLIGHT || batchBytes >= MAX_BATCH_BYTES) break;
      if (this.options.maySend?.() === false) {
        return this.destroy(
          new BelayError('NO_LEASE', `Nothing is sent to ${this.options.uri} without a lease.`),
        );
      }
      request.sentTick = this.tick;
      this.unsent.delete(request.cookie);
      this.inFlight.set(request.cookie, request);
      parts.push(headerOf(request));
      if (request.command !== Command.WRITE) continue;
      parts.push(request.buffer!);
      batchBytes += request.lengthBytes;
    }
    // A payload stays lent until its reply, or until the socket is gone.
    this.wire.lend(parts, () => {});
  }

  private answered(request: Pending): void {
    const { command, errno } = request;
    if (errno === Errno.ESHUTDOWN)
      throw new BelayError('UNREACHABLE', `${this.options.uri} is shutting down.`);
    // The server may have dropped the writes, and a second flush would not say so.
    if (errno !== 0 && command === Command.FLUSH) throw errorOf(errno, `A flush of ${this.options.uri}`);
    this.inFlight.delete(request.cookie);
    if (errno === 0) request.resolve(request.extents);
    else request.reject(errorOf(errno, `A request to ${this.options.uri} at byte ${request.offset}`));
    this.planSend();
  }

  private checkSilence(): void {
    const [oldest] = this.inFlight.values();
    // A server can also answer a write and then not read its payload.
    if (!oldest && this.wire.queuedBytes === 0) this.heardTick = this.tick;
    const { uri, maxSilenceMs } = this.options;
    const waitedMs = (sinceTick: number): number => (this.tick - sinceTick - 1) * this.tickMs;
    this.tick++;
    const isSilent = waitedMs(Math.max(this.heardTick, oldest?.sentTick ?? 0)) >= maxSilenceMs();
    const isForgotten = oldest && waitedMs(oldest.sentTick) >= FORGOTTEN_LIMITS * maxSilenceMs();
    if (!isSilent && !isForgotten) return;
    const seconds = Math.round(((isSilent ? 1 : FORGOTTEN_LIMITS) * maxSilenceMs()) / 100) / 10;
    this.destroy(new BelayError('TIMEOUT', `${uri} left a request unanswered for ${seconds} s.`));
  }
}

function headerOf({ flags, command, cookie, offset, lengthBytes }: Pending): Buffer {
  const header = Buffer.allocUnsafe(REQUEST_BYTES);
  header.writeUInt32BE(REQUEST_MAGIC, 0);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  writeUint64(header, cookie, 8);
  writeUint64(header, offset, 16);
  header.writeUInt32BE(lengthBytes, 24);
  return header;
}
