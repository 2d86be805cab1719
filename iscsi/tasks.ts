import { BelayError } from '../src/errors.js';
import type { Timer } from '../src/host/clock.js';
import { DATA_HAS_STATUS, type Connection, type PduListener } from './connection.js';
import type { LoggedIn } from './login.js';
import type { Terms } from './negotiation.js';
import { AT, EMPTY, FINAL, newHeader, NO_TAG, OP, opcodeOf, violation } from './pdu.js';
import type { Command } from './scsi.js';
import { parseSense, STATUS, type Sense } from './sense.js';

export interface Outcome {
  readonly status: number;
  readonly sense: Sense | undefined;
  /** Whether all of the command's data was moved. */
  readonly isWhole: boolean;
}

interface Task {
  readonly address: number;
  readonly command: Command;
  readonly resolve: (outcome: Outcome) => void;
  readonly reject: (error: Error) => void;
  /** Data moves in order, so this is also where the next piece starts. */
  movedBytes: number;
}

const FLAG = { read: 0x40, write: 0x20, simple: 0x01, ordered: 0x02, residual: 0x06 } as const;
const EVENT = { scsi: 0, logOut: 1, connectionDrop: 2, sessionDrop: 3, renegotiate: 4 } as const;
const MAX_IN_FLIGHT = 128;
const TICKS_PER_TIMEOUT = 8;
const WHOLE: Outcome = { status: STATUS.good, sense: undefined, isWhole: true };

/** Pipelines commands within the target's window, and moves their data. */
export class TaskQueue implements PduListener {
  readonly connection: Connection;
  private onSense: ((sense: Sense) => void) | undefined;
  /** How many commands have read or changed the medium. */
  completedCount = 0;
  private readonly terms: Terms;
  private readonly waiting: Task[] = [];
  private readonly inFlight = new Map<number, Task>();
  private watchdog: Timer | undefined;
  private lastTag = 0;
  private silentMs = 0;
  /** The commands that touch the medium, sent or not. */
  private mediumCount = 0;
  private isSendDue = false;
  private leaving: Error | undefined;

  constructor(
    { connection, terms }: LoggedIn,
    private readonly maySend: () => boolean = () => true,
  ) {
    this.connection = connection;
    this.terms = terms;
    if (connection.hasEnded) return;
    connection.listen(this);
    this.watch();
  }

  /** `listener` is told of sense data that came with no command. */
  reportSense(listener: (sense: Sense) => void): void {
    this.onSense = listener;
  }

  /** Rejects only when the connection has ended. */
  submit(address: number, command: Command): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      if (this.connection.hasEnded) return reject(this.connection.reason!);
      if (this.isIdle) this.silentMs = 0;
      if (command.touchesMedium) this.mediumCount++;
      this.waiting.push({ address, command, resolve, reject, movedBytes: 0 });
      if (this.isSendDue) return;
      // All that this turn submits goes out in one system call.
      this.isSendDue = true;
      process.nextTick(this.sendDue);
    });
  }

  /** Lets the commands in flight finish, then logs out. Those that were not sent are rejected then. */
  async leave(reason: Error): Promise<void> {
    this.leaving ??= reason;
    this.caughtUp();
    await this.connection.ended;
  }

  /** Ends the connection if the lease has gone. */
  checkLease(): boolean {
    if (this.maySend()) return true;
    this.connection.destroy(new BelayError('NO_LEASE', 'The lease ran out, so the iSCSI session was reset.'));
    return false;
  }

  pdu(header: Buffer, data: Buffer): void {
    const opcode = opcodeOf(header);
    if (opcode === OP.event) return this.receiveEvent(header[36], data);
    const tag = header.readUInt32BE(AT.taskTag);
    const task = this.inFlight.get(tag);
    if (!task) throw violation(`it sent opcode ${opcode} for no command`);
    // A target whose disk hangs still answers the polls.
    if (task.command.touchesMedium || this.mediumCount === 0) this.silentMs = 0;
    if (opcode === OP.dataIn) this.receiveData(tag, task, header, data);
    else if (opcode === OP.readyToTransfer) this.answerRequest(tag, task, header);
    else if (opcode === OP.response) this.receiveResponse(tag, task, header, data);
    else throw violation(`it sent opcode ${opcode}`);
  }

  caughtUp(): void {
    if (!this.leaving) this.startWaiting();
    else if (this.inFlight.size === 0) void this.connection.logOut(this.leaving);
    if (this.connection.hasOutgoing && (this.inFlight.size === 0 || this.checkLease()))
      this.connection.flush();
  }

  closed(reason: Error): void {
    this.watchdog?.cancel();
    for (const task of [...this.inFlight.values(), ...this.waiting.splice(0)]) task.reject(reason);
    this.inFlight.clear();
  }

  private get isIdle(): boolean {
    return this.inFlight.size === 0 && this.waiting.length === 0;
  }

  private readonly sendDue = (): void => {
    this.isSendDue = false;
    this.caughtUp();
  };

  private startWaiting(): void {
    const { waiting, inFlight, connection } = this;
    let started = 0;
    while (started < waiting.length && inFlight.size < MAX_IN_FLIGHT && connection.isWindowOpen) {
      this.start(waiting[started++]);
    }
    if (started > 0) waiting.splice(0, started);
  }

  private start(task: Task): void {
    const { cdb, input, output = EMPTY, isOrdered } = task.command;
    const immediateBytes = Math.min(output.length, this.terms.immediateBytes);
    const unsolicitedBytes = Math.min(output.length, this.terms.unsolicitedBytes);
    const flags =
      (unsolicitedBytes === immediateBytes ? FINAL : 0) |
      (input ? FLAG.read : 0) |
      (output.length > 0 ? FLAG.write : 0) |
      (isOrdered ? FLAG.ordered : FLAG.simple);
    const tag = (this.lastTag = (this.lastTag % 0x7fff_ffff) + 1);
    const header = newHeader(OP.command, flags, tag);
    header.writeUInt16BE(task.address, AT.lun);
    header.writeUInt32BE((input ?? output).length, 20);
    header.set(cdb, 32);
    this.inFlight.set(tag, task);
    task.movedBytes = immediateBytes;
    this.connection.add(
      header,
      immediateBytes === output.length ? output : output.subarray(0, immediateBytes),
    );
    this.sendData(tag, task, NO_TAG, unsolicitedBytes);
  }

  /** One sequence of Data-Out PDUs, as far as `endBytes`. */
  private sendData(tag: number, task: Task, transferTag: number, endBytes: number): void {
    for (let dataSn = 0; task.movedBytes < endBytes; dataSn++) {
      const offset = task.movedBytes;
      task.movedBytes = Math.min(endBytes, offset + this.terms.segmentBytes);
      const header = newHeader(OP.dataOut, task.movedBytes === endBytes ? FINAL : 0, tag);
      header.writeUInt16BE(task.address, AT.lun);
      header.writeUInt32BE(transferTag, AT.transferTag);
      header.writeUInt32BE(dataSn, 36);
      header.writeUInt32BE(offset, AT.offset);
      this.connection.add(header, task.command.output!.subarray(offset, task.movedBytes));
    }
  }

  private answerRequest(tag: number, task: Task, header: Buffer): void {
    const offset = header.readUInt32BE(AT.offset);
    const endBytes = offset + header.readUInt32BE(44);
    if (offset !== task.movedBytes || endBytes === offset || endBytes > (task.command.output?.length ?? 0)) {
      throw violation('it asked for data out of order, or outside the write');
    }
    this.sendData(tag, task, header.readUInt32BE(AT.transferTag), endBytes);
  }

  private receiveData(tag: number, task: Task, header: Buffer, data: Buffer): void {
    const { input } = task.command;
    const isInOrder = data.length === 0 || header.readUInt32BE(AT.offset) === task.movedBytes;
    if (!input || !isInOrder || task.movedBytes + data.length > input.length) {
      throw violation('it sent data out of order, or outside the read');
    }
    input.set(data, task.movedBytes);
    task.movedBytes += data.length;
    if (header[AT.flags] & DATA_HAS_STATUS) this.finish(tag, task, header, undefined);
  }

  private receiveResponse(tag: number, task: Task, header: Buffer, data: Buffer): void {
    if (header[2] !== 0) throw this.connection.fault('UNREACHABLE', 'failed to run a command');
    this.finish(tag, task, header, header[3] === STATUS.check ? senseIn(data) : undefined);
  }

  private finish(tag: number, task: Task, header: Buffer, sense: Sense | undefined): void {
    const { input, output = EMPTY, isTransfer, touchesMedium } = task.command;
    const status = header[3];
    // tgt reports a residual for other commands that went well.
    const isShort = isTransfer && (header[AT.flags] & FLAG.residual) !== 0;
    const isWhole = task.movedBytes === (input ?? output).length && !isShort;
    this.inFlight.delete(tag);
    if (touchesMedium) this.mediumCount--;
    if (touchesMedium && status === STATUS.good) this.completedCount++;
    task.resolve(status === STATUS.good && isWhole ? WHOLE : { status, sense, isWhole });
  }

  private receiveEvent(event: number, data: Buffer): void {
    if (event === EVENT.scsi) this.onSense?.(senseIn(data));
    else if (event === EVENT.logOut || event === EVENT.renegotiate)
      this.leaving ??= this.connection.fault('UNREACHABLE', 'asked for a logout');
    else if (event === EVENT.connectionDrop || event === EVENT.sessionDrop)
      throw this.connection.fault('UNREACHABLE', 'dropped the session');
  }

  // Ticks are counted, not timed, so that a process that was itself paused does not blame the target.
  private watch(): void {
    const { timing } = this.connection;
    const tickMs = timing.timeoutMs / TICKS_PER_TIMEOUT;
    this.watchdog = timing.clock.after(tickMs, () => {
      this.silentMs = this.isIdle ? 0 : this.silentMs + tickMs;
      // The first tick may have begun before the silence did.
      if (this.silentMs - tickMs >= timing.timeoutMs) this.connection.timeOut();
      else this.watch();
    });
  }
}

/** The data of a response or an event starts with the length of its sense. */
function senseIn(data: Buffer): Sense {
  return parseSense(data.subarray(2));
}
