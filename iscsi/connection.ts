import { once } from 'node:events';
import { connect } from 'node:net';
import { assert, BelayError, type ErrorCode, messageOf } from '../src/errors.js';
import { within, type Clock } from '../src/host/clock.js';
import { formatAddress } from '../src/net/address.js';
import { Wire } from '../src/net/wire.js';
import { MIB } from '../src/util/units.js';
import { deferred } from '../src/util/waiters.js';
import {
  AT,
  EMPTY,
  FINAL,
  Framing,
  HEADER_BYTES,
  IMMEDIATE,
  isAfter,
  newHeader,
  NO_TAG,
  OP,
  opcodeOf,
  violation,
  type Pdu,
} from './pdu.js';
import type { Portal } from './uri.js';

export interface Timing {
  readonly clock: Clock;
  /** How long the target may be silent. It can change, so it is read at each use. */
  readonly timeoutMs: number;
}

/** Takes the PDUs that concern commands. It may throw a BelayError, which ends the connection. */
export interface PduListener {
  /** Both buffers are lent for the call. */
  pdu(header: Buffer, data: Buffer): void;
  /** All that had arrived has been delivered, and the window may have moved. It calls `flush`. */
  caughtUp(): void;
  closed(reason: Error): void;
}

/** The tag of logins, text and logouts, which go one at a time. Commands use the others. */
export const EXCHANGE_TAG = 0;
export const DATA_HAS_STATUS = 0x01;
const REJECTED_FOR_DIGEST = 2;
const MAX_PING_BYTES = 512;
/** More than a full window of the largest writes. */
const MAX_QUEUED_BYTES = 256 * MIB;

/** One TCP connection to a portal: framing, sequence numbers, pings, and the way it ends. */
export class Connection {
  private framing = new Framing();
  private readonly ending = deferred<Error>();
  readonly ended = this.ending.promise;
  /** Why it has ended, once it has. */
  reason: Error | undefined;
  /** Unlike `reason`, this waits for the end of a logout. */
  hasEnded = false;
  private listener: PduListener | undefined;
  cmdSn = 1;
  private maxCmdSn: number | undefined;
  private expStatSn = 0;
  private outgoing: Buffer[] = [];
  private awaited: { opcode: number; resolve(pdu: Pdu): void; reject(error: Error): void } | undefined;

  private constructor(
    private readonly wire: Wire,
    /** For messages. */
    readonly address: string,
    readonly timing: Timing,
  ) {
    wire.listen({
      data: (bytes, start, end) => this.read(bytes, start, end),
      closed: ({ message }) =>
        this.destroy(new BelayError('UNREACHABLE', `iSCSI portal ${address}: ${message}`)),
    });
  }

  static async open(portal: Portal, timing: Timing): Promise<Connection> {
    const address = formatAddress(portal);
    const socket = connect(portal);
    try {
      await within(timing.clock, timing.timeoutMs, once(socket, 'connect'), () => new Error('no answer'));
    } catch (cause) {
      socket.destroy();
      const message = `Cannot reach iSCSI portal ${address} (${messageOf(cause)}). Check that the target runs there.`;
      throw new BelayError('UNREACHABLE', message, { cause });
    }
    return new Connection(new Wire(socket), address, timing);
  }

  /** Whether the target has room for another command. */
  get isWindowOpen(): boolean {
    return this.maxCmdSn !== undefined && !isAfter(this.cmdSn, this.maxCmdSn);
  }

  get hasOutgoing(): boolean {
    return this.outgoing.length > 0;
  }

  /** The login is over. */
  useDigests({ headerDigest, dataDigest }: Pick<Framing, 'headerDigest' | 'dataDigest'>): void {
    this.framing = new Framing(headerDigest, dataDigest);
  }

  listen(listener: PduListener): void {
    this.listener = listener;
  }

  /** Numbers the PDU, and keeps it for `flush`. The data is lent until the target has answered. */
  add(header: Buffer, data: Buffer): void {
    if (header[0] !== OP.dataOut) {
      header.writeUInt32BE(this.cmdSn, AT.cmdSn);
      if (!(header[0] & IMMEDIATE)) this.cmdSn = (this.cmdSn + 1) >>> 0;
    }
    header.writeUInt32BE(this.expStatSn, AT.expStatSn);
    this.framing.encode(header, data, this.outgoing);
  }

  flush(): void {
    const parts = this.outgoing;
    if (parts.length === 0) return;
    this.outgoing = [];
    this.wire.lend(parts, ignore);
    if (this.wire.queuedBytes > MAX_QUEUED_BYTES) this.destroy(violation('it asks for more than it reads'));
  }

  /** Sends a login, text or logout request, and waits for its reply. */
  exchange(header: Buffer, data: Buffer = EMPTY): Promise<Pdu> {
    if (this.reason) return Promise.reject(this.reason);
    assert(!this.awaited, 'exchanges go one at a time');
    const { clock, timeoutMs } = this.timing;
    const timer = clock.after(timeoutMs, () => this.timeOut());
    return new Promise<Pdu>((resolve, reject) => {
      this.awaited = { opcode: opcodeOf(header) | OP.nopIn, resolve, reject };
      this.add(header, data);
      this.flush();
    }).finally(() => timer.cancel());
  }

  /** Ends the session politely, with this reason whatever the target makes of it. */
  async logOut(reason: Error): Promise<void> {
    if (this.reason) return;
    const reply = this.exchange(newHeader(OP.logout | IMMEDIATE, FINAL, EXCHANGE_TAG));
    this.reason ??= reason;
    await reply.catch(ignore);
    this.destroy(reason);
  }

  fault(code: ErrorCode, what: string): BelayError {
    return new BelayError(code, `iSCSI portal ${this.address} ${what}.`);
  }

  timeOut(): BelayError {
    const seconds = this.timing.timeoutMs / 1000;
    const error = this.fault('TIMEOUT', `made no progress for ${seconds} s`);
    this.destroy(error);
    return error;
  }

  /** Resets the connection, so that bytes which have not left yet never do. */
  destroy(cause: Error): void {
    const reason = (this.reason ??= cause);
    const { awaited, listener } = this;
    this.awaited = this.listener = undefined;
    this.hasEnded = true;
    this.outgoing = [];
    this.wire.reset(reason);
    this.ending.resolve(reason);
    awaited?.reject(reason);
    listener?.closed(reason);
  }

  private read(bytes: Buffer, start: number, end: number): number {
    try {
      while (start < end && this.wire.isOpen) {
        const next = start + this.framing.measure(bytes, start, end);
        if (next > end) {
          this.wire.expect(next - start);
          break;
        }
        this.receive(bytes.subarray(start, start + HEADER_BYTES), this.framing.dataOf(bytes, start, next));
        start = next;
      }
    } catch (error) {
      if (!(error instanceof BelayError)) throw error;
      this.destroy(error);
    }
    if (this.listener) this.listener.caughtUp();
    else this.flush();
    return start;
  }

  private receive(header: Buffer, data: Buffer): void {
    const opcode = opcodeOf(header);
    this.noteSequence(opcode, header);
    if (opcode === this.awaited?.opcode) {
      this.awaited.resolve({ header: Buffer.from(header), data: Buffer.from(data) });
      this.awaited = undefined;
    } else if (opcode === OP.nopIn) {
      this.answerPing(header, data);
    } else if (opcode === OP.reject) {
      throw header[2] === REJECTED_FOR_DIGEST
        ? this.fault('UNREACHABLE', 'received a PDU that the network damaged')
        : this.fault('PROTOCOL', `rejected a PDU, with reason ${header[2]}`);
    } else if (this.listener) {
      this.listener.pdu(header, data);
    } else {
      throw new BelayError('PROTOCOL', `${this.address} does not answer as an iSCSI portal. Check the port.`);
    }
  }

  private noteSequence(opcode: number, header: Buffer): void {
    const maxCmdSn = header.readUInt32BE(AT.maxCmdSn);
    const isValid = !isAfter(header.readUInt32BE(AT.expCmdSn), maxCmdSn + 1);
    if (isValid && (this.maxCmdSn === undefined || isAfter(maxCmdSn, this.maxCmdSn)))
      this.maxCmdSn = maxCmdSn;
    const hasStatus =
      opcode === OP.dataIn
        ? header[AT.flags] & DATA_HAS_STATUS
        : opcode !== OP.readyToTransfer && opcode !== OP.nopIn;
    if (hasStatus) this.expStatSn = (header.readUInt32BE(AT.statSn) + 1) >>> 0;
  }

  private answerPing(ping: Buffer, data: Buffer): void {
    if (ping.readUInt32BE(AT.transferTag) === NO_TAG) return;
    const header = newHeader(OP.nopOut | IMMEDIATE, FINAL, NO_TAG);
    ping.copy(header, AT.lun, AT.lun, AT.taskTag);
    ping.copy(header, AT.transferTag, AT.transferTag, AT.statSn);
    this.add(header, Buffer.from(data.subarray(0, MAX_PING_BYTES)));
  }
}

function ignore(): void {}
