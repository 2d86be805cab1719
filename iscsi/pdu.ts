// A PDU is a 48-byte header, more header segments, a digest, data padded to four bytes, and its digest.
import { BelayError } from '../src/errors.js';
import { crc32c } from '../src/util/checksum.js';
import { KIB } from '../src/util/units.js';

export const HEADER_BYTES = 48;
/** The most data that belay takes in one PDU. */
export const MAX_SEGMENT_BYTES = 256 * KIB;
export const NO_TAG = 0xffff_ffff;
export const IMMEDIATE = 0x40;
export const FINAL = 0x80;
export const EMPTY: Buffer = Buffer.alloc(0);

export const OP = {
  nopOut: 0x00,
  command: 0x01,
  login: 0x03,
  text: 0x04,
  dataOut: 0x05,
  logout: 0x06,
  nopIn: 0x20,
  response: 0x21,
  dataIn: 0x25,
  readyToTransfer: 0x31,
  event: 0x32,
  reject: 0x3f,
} as const;

/** Where the fields that most PDUs share start. */
export const AT = {
  flags: 1,
  lun: 8,
  taskTag: 16,
  transferTag: 20,
  cmdSn: 24,
  statSn: 24,
  expStatSn: 28,
  expCmdSn: 28,
  maxCmdSn: 32,
  offset: 40,
} as const;

export interface Pdu {
  readonly header: Buffer;
  readonly data: Buffer;
}

export function newHeader(opcode: number, flags: number, taskTag: number): Buffer {
  const header = Buffer.allocUnsafe(HEADER_BYTES).fill(0);
  header[0] = opcode;
  header[AT.flags] = flags;
  header.writeUInt32BE(taskTag, AT.taskTag);
  return header;
}

export function opcodeOf(header: Buffer): number {
  return header[0] & 0x3f;
}

/** Sequence numbers wrap at 2^32. */
export function isAfter(first: number, second: number): boolean {
  return ((first - second) | 0) > 0;
}

export function violation(what: string): BelayError {
  return new BelayError('PROTOCOL', `The iSCSI target broke the protocol: ${what}.`);
}

const DIGEST_BYTES = 4;
const PADDINGS = [0, 3, 2, 1].map((lengthBytes) => Buffer.alloc(lengthBytes));

/** Turns PDUs into bytes and back. */
export class Framing {
  constructor(
    readonly headerDigest = false,
    readonly dataDigest = false,
  ) {}

  /** Appends the PDU to `parts`, without copying its data. */
  encode(header: Buffer, data: Buffer, parts: Buffer[]): void {
    header.writeUIntBE(data.length, 5, 3);
    parts.push(header);
    if (this.headerDigest) parts.push(digestOf(crc32c(header)));
    if (data.length === 0) return;
    const padding = PADDINGS[data.length % 4];
    parts.push(data);
    if (padding.length > 0) parts.push(padding);
    if (this.dataDigest) parts.push(digestOf(crc32c(padding, crc32c(data))));
  }

  /** The length of the PDU that starts `bytes[start, end)`, or of its header while that is incomplete. */
  measure(bytes: Buffer, start: number, end: number): number {
    if (end - start < HEADER_BYTES) return HEADER_BYTES;
    const headBytes = this.headBytes(bytes, start);
    if (end - start < headBytes) return headBytes;
    if (this.headerDigest) checkDigest(bytes, start, start + headBytes, 'header');
    const dataBytes = bytes.readUIntBE(start + 5, 3);
    if (dataBytes > MAX_SEGMENT_BYTES) throw violation(`it sent ${dataBytes} bytes in one PDU`);
    if (dataBytes === 0) return headBytes;
    return headBytes + dataBytes + PADDINGS[dataBytes % 4].length + (this.dataDigest ? DIGEST_BYTES : 0);
  }

  /** The data of the measured PDU `bytes[start, end)`. */
  dataOf(bytes: Buffer, start: number, end: number): Buffer {
    const dataStart = start + this.headBytes(bytes, start);
    if (dataStart === end) return EMPTY;
    if (this.dataDigest) checkDigest(bytes, dataStart, end, 'data');
    return bytes.subarray(dataStart, dataStart + bytes.readUIntBE(start + 5, 3));
  }

  private headBytes(bytes: Buffer, start: number): number {
    return HEADER_BYTES + 4 * bytes[start + 4] + (this.headerDigest ? DIGEST_BYTES : 0);
  }
}

function digestOf(checksum: number): Buffer {
  const digest = Buffer.allocUnsafe(DIGEST_BYTES);
  digest.writeUInt32LE(checksum);
  return digest;
}

function checkDigest(bytes: Buffer, start: number, end: number, part: string): void {
  const at = end - DIGEST_BYTES;
  if (crc32c(bytes.subarray(start, at)) === bytes.readUInt32LE(at)) return;
  throw new BelayError('UNREACHABLE', `An iSCSI ${part} digest is wrong: the network damaged a PDU.`);
}
