import type { DeviceInfo } from '../src/block-device.js';
import { getI32BE, getU16BE, getU32BE } from '../src/util/bytes.js';
import { Command, CommandFlag, Errno, MAX_PAYLOAD_BYTES, readUint64 } from './protocol.js';
import type { Cookie } from './replies.js';
import type { Agreement } from './server-handshake.js';

const { FUA, DF, NO_HOLE, FAST_ZERO, REQ_ONE } = CommandFlag;
/** By command. */
const ALLOWED_FLAGS = [FUA | DF, FUA, FUA, FUA, FUA, FUA, FUA | NO_HOLE | FAST_ZERO, FUA | REQ_ONE];

/** A request's header. A connection has one, which it fills anew for each request. */
export class Request implements Cookie {
  flags = 0;
  command = 0;
  cookieHigh = 0;
  cookieLow = 0;
  offset = 0;
  lengthBytes = 0;

  parse(bytes: Buffer, at: number): void {
    this.flags = getU16BE(bytes, at + 4);
    this.command = getU16BE(bytes, at + 6);
    this.cookieHigh = getI32BE(bytes, at + 8);
    this.cookieLow = getI32BE(bytes, at + 12);
    this.offset = readUint64(bytes, at + 16);
    this.lengthBytes = getU32BE(bytes, at + 24);
  }

  has(flag: number): boolean {
    return (this.flags & flag) !== 0;
  }

  /** The error to answer with, or 0 if the device may be asked. */
  refusal(info: DeviceInfo, agreement: Agreement): number {
    const { command, lengthBytes } = this;
    if (command >= ALLOWED_FLAGS.length || this.has(~ALLOWED_FLAGS[command])) return Errno.EINVAL;
    if (command === Command.FLUSH) return 0;
    const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
    if (info.readOnly && (writes || command === Command.TRIM)) return Errno.EPERM;
    if (lengthBytes === 0) return Errno.EINVAL;
    if (this.offset + lengthBytes > info.sizeBytes) return writes ? Errno.ENOSPC : Errno.EINVAL;
    if (command <= Command.WRITE && lengthBytes > MAX_PAYLOAD_BYTES) return Errno.EINVAL;
    if (this.has(DF) && !agreement.structured) return Errno.EINVAL;
    if (this.has(FAST_ZERO) && (this.has(NO_HOLE) || !info.canPunch)) return Errno.ENOTSUP;
    if (command === Command.BLOCK_STATUS && !agreement.allocationContext) return Errno.EINVAL;
    return 0;
  }
}
