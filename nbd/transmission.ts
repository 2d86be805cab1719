import { DONE } from '../src/block-device.js';
import { rethrowBug } from '../src/errors.js';
import type { Clock } from '../src/host/clock.js';
import { keepPolling } from '../src/net/poll.js';
import type { Wire, WireListener } from '../src/net/wire.js';
import { getU32BE } from '../src/util/bytes.js';
import { KIB, MIB } from '../src/util/units.js';
import { Allowance, REQUEST_COST_BYTES, type SharedMemory } from './allowance.js';
import { costOf, Dispatcher } from './dispatcher.js';
import {
  MAX_PIECE_BYTES,
  readInPieces,
  writeInPieces,
  type Payload,
  type PieceChannel,
} from './piecewise.js';
import { Command, CommandFlag, errnoOf, protocolError, REQUEST_BYTES, REQUEST_MAGIC } from './protocol.js';
import { ReplyQueue } from './replies.js';
import { Request } from './request.js';
import type { Agreement } from './server-handshake.js';

/** All connections together serve about this much before timers and other sockets get a turn. */
const ROUND_BYTES = 8 * MIB;
const MIN_TURN_BYTES = 256 * KIB;
/** After so many sweeps in a row with a request or two, the client counts as waiting for each reply. */
const SHALLOW_SWEEPS = 16;

export interface TransmissionHost {
  readonly clock: Clock;
  readonly memory: SharedMemory;
  connections(): number;
  sampled?(this: void, command: number, latencyMs: number): void;
  failed(error: unknown): void;
}

/** Serves one connection. Each sweep starts every request that has arrived and that memory allows. */
export class Transmission implements WireListener {
  isUsed = false;
  /** Resolves, with the reason, once the socket has closed and the device has answered everything. */
  readonly finished: Promise<Error>;
  private finish!: (reason: Error) => void;
  private readonly allowance: Allowance;
  private readonly replies: ReplyQueue;
  private readonly dispatcher: Dispatcher;
  private readonly request = new Request();
  /** Taken from the allowance for a write whose payload is still arriving. */
  private reservedBytes = 0;
  private turnBytes = 0;
  private sweepsSinceBatch = SHALLOW_SWEEPS;
  private inPieces = false;
  private receiver: { lengthBytes: number; resolve(payload?: Payload): void } | undefined;
  private waitsForMemory = false;
  private flushPlanned = false;
  private leaving = false;
  private closeReason: Error | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly agreement: Agreement,
    private readonly host: TransmissionHost,
  ) {
    this.finished = new Promise((resolve) => (this.finish = resolve));
    this.allowance = new Allowance(host.memory);
    this.replies = new ReplyQueue(wire, (costBytes) => this.sent(costBytes));
    this.dispatcher = new Dispatcher(agreement.device, agreement.structured, wire, this.replies, {
      failed: this.failed,
      answered: (isBatch) => this.answered(isBatch),
      sampled: host.sampled,
    });
    wire.listen(this);
  }

  /** Whether the device has a request of this connection. */
  get busy(): boolean {
    return this.dispatcher.runningCount > 0;
  }

  /**
   * Answers what has started, and closes. Later requests get no answer: after ESHUTDOWN the kernel would
   * fail them, but after a close it sends them again to the next server.
   */
  leave(): void {
    this.leaving = true;
    this.receiver?.resolve();
    this.receiver = undefined;
    // Unread bytes would turn the close into a reset, which can overtake the last replies.
    this.wire.resume();
    queueMicrotask(() => this.endIfIdle());
  }

  data(bytes: Buffer, at: number, end: number): number {
    if (this.leaving) return end;
    this.isUsed = true;
    if (this.inPieces) return this.passPiece(bytes, at, end);
    const maxTurnBytes = Math.max(MIN_TURN_BYTES, ROUND_BYTES / this.host.connections());
    let started = 0;
    while (end - at >= REQUEST_BYTES && !this.leaving && !this.inPieces) {
      if (this.turnBytes > maxTurnBytes) {
        this.wire.pause();
        this.host.clock.after(0, this.nextTurn);
        break;
      }
      const next = this.start(bytes, at, end);
      if (next === at) break;
      at = next;
      started++;
    }
    this.sweepsSinceBatch = started > 2 ? 0 : Math.min(this.sweepsSinceBatch + 1, SHALLOW_SWEEPS);
    this.dispatcher.endSweep();
    this.flush();
    return at;
  }

  closed(reason: Error): void {
    this.closeReason = reason;
    this.leave();
  }

  /** Returns the position after the request, or `at` if it has to wait. */
  private start(bytes: Buffer, at: number, end: number): number {
    const { request, dispatcher } = this;
    const payloadAt = at + REQUEST_BYTES;
    if (getU32BE(bytes, at) !== REQUEST_MAGIC) {
      this.wire.destroy(protocolError('a request has the wrong magic'));
      return end;
    }
    request.parse(bytes, at);
    const { command, lengthBytes } = request;
    if (command === Command.DISC) {
      this.leave();
      // The client may shut its side now, and still waits for its replies.
      this.wire.pause();
      return end;
    }
    const refusal = request.refusal(this.agreement.device.info, this.agreement);
    const isWrite = command === Command.WRITE;
    const costBytes = refusal && !isWrite ? REQUEST_COST_BYTES : costOf(request);
    if (this.reservedBytes === 0 && !this.admit(costBytes)) {
      if (this.allowance.heldBytes > 0) this.waitsForMemory = true;
      else void this.serveInPieces(refusal);
      this.wire.pause();
      return this.inPieces ? payloadAt : at;
    }
    const next = isWrite ? payloadAt + lengthBytes : payloadAt;
    if (next > end) {
      this.reservedBytes = costBytes;
      this.wire.expect(next - at);
      return at;
    }
    this.reservedBytes = 0;
    this.turnBytes += costBytes;
    if (refusal) dispatcher.refuse(request, refusal, costBytes);
    else if (isWrite) dispatcher.change(request, costBytes, bytes.subarray(payloadAt, next));
    else if (command === Command.READ)
      dispatcher.read(request, costBytes, Math.floor((end - at) / REQUEST_BYTES));
    else if (command === Command.BLOCK_STATUS) dispatcher.blockStatus(request, costBytes);
    else dispatcher.change(request, costBytes);
    return next;
  }

  private admit(costBytes: number): boolean {
    const { allowance, request } = this;
    const fits = costBytes <= Math.min(allowance.roomBytes, MAX_PIECE_BYTES + REQUEST_COST_BYTES);
    if (!fits) {
      // A reply with a single header can report a failure only if it is read whole.
      const oneHeader = !this.agreement.structured || request.has(CommandFlag.DF);
      if (request.command !== Command.READ || !oneHeader || !allowance.mayOverdraw) return false;
    }
    allowance.take(costBytes);
    return true;
  }

  private async serveInPieces(refusal: number): Promise<void> {
    const channel: PieceChannel = {
      device: this.agreement.device,
      structured: this.agreement.structured,
      wire: this.wire,
      allowance: this.allowance,
      failed: this.failed,
      receive: (lengthBytes) =>
        new Promise((resolve) => {
          if (this.leaving) return resolve(undefined);
          this.receiver = { lengthBytes, resolve };
          queueMicrotask(() => this.wire.resume());
        }),
    };
    this.inPieces = true;
    if (this.request.command === Command.READ) await readInPieces(channel, this.request);
    else await writeInPieces(channel, this.request, refusal);
    this.inPieces = false;
    this.wire.resume();
    this.endIfIdle();
  }

  private passPiece(bytes: Buffer, at: number, end: number): number {
    const { receiver, wire } = this;
    if (receiver && end - at < receiver.lengthBytes) {
      wire.expect(receiver.lengthBytes);
      return at;
    }
    wire.pause();
    if (!receiver) return at;
    this.receiver = undefined;
    receiver.resolve({ data: bytes.subarray(at, at + receiver.lengthBytes), pin: wire.pin() });
    return at + receiver.lengthBytes;
  }

  private readonly failed = (error: unknown): number => {
    rethrowBug(error);
    this.host.failed(error);
    return errnoOf(error);
  };

  private readonly nextTurn = (): void => {
    this.turnBytes = 0;
    this.wire.resume();
  };

  /**
   * While more is running, a single reply waits for what else settles in this turn of the event loop. A batch
   * does not wait for the turn's sweeps, or the client would idle through them.
   */
  private answered(isBatch: boolean): void {
    if (!this.busy) return this.flush();
    if (this.flushPlanned) return;
    this.flushPlanned = true;
    if (isBatch) void DONE.then(this.plannedFlush);
    else this.host.clock.after(0, this.plannedFlush);
  }

  private readonly plannedFlush = (): void => {
    this.flushPlanned = false;
    this.flush();
  };

  private flush(): void {
    this.replies.flush();
    // A client with a deep queue has more on its way, and is better off with the core.
    if (this.sweepsSinceBatch >= SHALLOW_SWEEPS) keepPolling();
  }

  private sent(costBytes: number): void {
    this.allowance.give(costBytes);
    if (this.waitsForMemory) {
      this.waitsForMemory = false;
      this.wire.resume();
    }
    this.endIfIdle();
  }

  private endIfIdle(): void {
    if (!this.leaving) return;
    this.allowance.give(this.reservedBytes);
    this.reservedBytes = 0;
    if (this.inPieces || this.allowance.heldBytes > 0) return;
    if (this.closeReason) this.finish(this.closeReason);
    else this.wire.end();
  }
}
