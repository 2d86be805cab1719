// The SCSI commands that belay sends, from SPC and SBC.
import { assert } from '../src/errors.js';

export interface Command {
  /** For messages. */
  readonly name: string;
  readonly cdb: Buffer;
  /** Receives what the command returns. */
  readonly input?: Buffer;
  readonly output?: Buffer;
  /** It reads or changes the medium. */
  readonly touchesMedium?: boolean;
  /** A READ or WRITE, for which a residual means that blocks were left out. */
  readonly isTransfer?: boolean;
  /** It starts only once every earlier command on the LUN has ended. */
  readonly isOrdered?: boolean;
}

const FUA = 0x08;
const UNMAP = 0x08;
const PAGE_BYTES = 255;
const LIST_BYTES = 8192;

function cdbOf(...start: number[]): Buffer {
  const cdb = Buffer.alloc(16);
  cdb.set(start);
  return cdb;
}

function rangeCdb(opcode: number, flags: number, block: number, count: number): Buffer {
  const cdb = Buffer.allocUnsafe(16);
  cdb[0] = opcode;
  cdb[1] = flags;
  writeBlock(cdb, block, 2);
  cdb.writeUInt32BE(count, 10);
  cdb[14] = cdb[15] = 0;
  return cdb;
}

function writeBlock(bytes: Buffer, block: number, at: number): void {
  bytes.writeUInt32BE(Math.floor(block / 2 ** 32), at);
  bytes.writeUInt32BE(block % 2 ** 32, at + 4);
}

export function read(block: number, count: number, input: Buffer): Command {
  return { name: 'READ', cdb: rangeCdb(0x88, 0, block, count), input, touchesMedium: true, isTransfer: true };
}

export function write(block: number, count: number, output: Buffer, fua: boolean): Command {
  const cdb = rangeCdb(0x8a, fua ? FUA : 0, block, count);
  return { name: 'WRITE', cdb, output, touchesMedium: true, isTransfer: true };
}

/** A count of 0 would mean all the rest of the LUN. */
export function writeSame(block: number, count: number, output: Buffer, unmaps: boolean): Command {
  assert(count > 0, 'WRITE SAME has a length');
  const cdb = rangeCdb(0x93, unmaps ? UNMAP : 0, block, count);
  return { name: 'WRITE SAME', cdb, output, touchesMedium: true };
}

export function unmap(block: number, count: number): Command {
  const output = Buffer.alloc(24);
  output.writeUInt16BE(output.length - 2, 0);
  output.writeUInt16BE(output.length - 8, 2);
  writeBlock(output, block, 8);
  output.writeUInt32BE(count, 16);
  return { name: 'UNMAP', cdb: cdbOf(0x42, 0, 0, 0, 0, 0, 0, 0, output.length), output, touchesMedium: true };
}

export function synchronizeCache(): Command {
  return { name: 'SYNCHRONIZE CACHE', cdb: cdbOf(0x35), touchesMedium: true };
}

export function testUnitReady(): Command {
  return { name: 'TEST UNIT READY', cdb: cdbOf(0x00) };
}

export function inquiry(page?: number, lengthBytes = PAGE_BYTES): Command {
  const cdb = page === undefined ? cdbOf(0x12) : cdbOf(0x12, 1, page);
  cdb.writeUInt16BE(lengthBytes, 3);
  return { name: 'INQUIRY', cdb, input: Buffer.alloc(lengthBytes) };
}

export function readCapacity(): Command {
  return { name: 'READ CAPACITY (16)', cdb: rangeCdb(0x9e, 0x10, 0, 32), input: Buffer.alloc(32) };
}

/** Asks for one extent. */
export function getLbaStatus(block: number): Command {
  return { name: 'GET LBA STATUS', cdb: rangeCdb(0x9e, 0x12, block, 24), input: Buffer.alloc(24) };
}

export function senseCachingMode(): Command {
  return { name: 'MODE SENSE', cdb: cdbOf(0x1a, 0, 0x08, 0, PAGE_BYTES), input: Buffer.alloc(PAGE_BYTES) };
}

export function reportLuns(maxLuns: number): Command {
  const input = Buffer.alloc(8 + 8 * maxLuns);
  const cdb = cdbOf(0xa0);
  cdb.writeUInt32BE(input.length, 6);
  return { name: 'REPORT LUNS', cdb, input };
}

export const RESERVE_IN = { keys: 0, reservation: 1, capabilities: 2 } as const;
export const RESERVE_OUT = { reserve: 1, release: 2, preempt: 4, preemptAndAbort: 5, register: 6 } as const;
export const WRITE_EXCLUSIVE = 1;

export function reserveIn(action: number): Command {
  const cdb = cdbOf(0x5e, action);
  cdb.writeUInt16BE(LIST_BYTES, 7);
  return { name: 'PERSISTENT RESERVE IN', cdb, input: Buffer.alloc(LIST_BYTES) };
}

/** `otherKey` is the key to register, or the one to preempt. `persists` asks to outlast a power loss. */
export function reserveOut(action: number, ownKey: bigint, otherKey = 0n, persists = false): Command {
  const output = Buffer.alloc(24);
  output.writeBigUInt64BE(ownKey, 0);
  output.writeBigUInt64BE(otherKey, 8);
  output[20] = persists ? 1 : 0;
  const cdb = cdbOf(0x5f, action, action === RESERVE_OUT.register ? 0 : WRITE_EXCLUSIVE);
  cdb.writeUInt32BE(output.length, 5);
  return { name: 'PERSISTENT RESERVE OUT', cdb, output };
}
