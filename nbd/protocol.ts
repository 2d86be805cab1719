// The NBD project's wire constants. Integers are big-endian.
import { BelayError, hasCode, type ErrorCode } from '../src/errors.js';
import { getU32BE, putU32BE } from '../src/util/bytes.js';
import { MIB } from '../src/util/units.js';

export const DEFAULT_PORT = 10809;
export const MAX_PAYLOAD_BYTES = 32 * MIB;
export const MAX_NAME_BYTES = 4096;
export const ALLOCATION_CONTEXT = 'base:allocation';
/** The id under which our server reports it. */
export const ALLOCATION_CONTEXT_ID = 1;

export const GREETING_MAGIC = Buffer.from('NBDMAGIC');
export const OPTION_MAGIC = Buffer.from('IHAVEOPT');
export const OLDSTYLE_MAGIC = Buffer.from('0000420281861253', 'hex');
export const OPTION_REPLY_MAGIC = Buffer.from('0003e889045565a9', 'hex');
export const EXPORT_NAME_PADDING_BYTES = 124;

/** magic:4 flags:2 type:2 cookie:8 offset:8 length:4 */
export const REQUEST_MAGIC = 0x25609513;
export const REQUEST_BYTES = 28;
/** magic:4 error:4 cookie:8 */
export const SIMPLE_MAGIC = 0x67446698;
export const SIMPLE_BYTES = 16;
/** magic:4 flags:2 type:2 cookie:8 length:4 */
export const CHUNK_MAGIC = 0x668e33ef;
export const CHUNK_BYTES = 20;
/** A chunk's header and the offset that starts OFFSET_DATA. */
export const DATA_CHUNK_BYTES = 28;
export const CHUNK_DONE = 1;
export const CHUNK_ERROR_BIT = 0x8000;

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;

export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
  /** belay's own, "bely": see store-option.ts. */
  STORE: 0x62656c79,
} as const;

export const FIRST_ERROR_REPLY = 0x80000000;
export const Reply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  STORE: Option.STORE,
  ERR_UNSUP: 0x80000001,
  ERR_POLICY: 0x80000002,
  ERR_INVALID: 0x80000003,
  ERR_TLS_REQD: 0x80000005,
  ERR_UNKNOWN: 0x80000006,
  ERR_SHUTDOWN: 0x80000007,
  ERR_TOO_BIG: 0x80000009,
} as const;

export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3 } as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  SEND_FLUSH: 1 << 2,
  SEND_FUA: 1 << 3,
  SEND_TRIM: 1 << 5,
  SEND_WRITE_ZEROES: 1 << 6,
  SEND_DF: 1 << 7,
  CAN_MULTI_CONN: 1 << 8,
  SEND_CACHE: 1 << 10,
  SEND_FAST_ZERO: 1 << 11,
} as const;

export const Command = {
  READ: 0,
  WRITE: 1,
  DISC: 2,
  FLUSH: 3,
  TRIM: 4,
  CACHE: 5,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;

export const CommandFlag = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8, FAST_ZERO: 16 } as const;
export const Chunk = { NONE: 0, OFFSET_DATA: 1, OFFSET_HOLE: 2, BLOCK_STATUS: 5, ERROR: 0x8001 } as const;
export const ExtentFlag = { HOLE: 1, ZERO: 2 } as const;

export const Errno = {
  EPERM: 1,
  EIO: 5,
  ENOMEM: 12,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
} as const;

const ERRNO_CODES = new Map<number, ErrorCode>([
  [Errno.EPERM, 'READ_ONLY'],
  [Errno.EIO, 'IO'],
  [Errno.EINVAL, 'INVALID'],
  [Errno.ENOSPC, 'NO_SPACE'],
  [Errno.ESHUTDOWN, 'CLOSED'],
]);

export function errnoOf(error: unknown): number {
  return [...ERRNO_CODES].find(([, code]) => hasCode(error, code))?.[0] ?? Errno.EIO;
}

export function errorOf(errno: number, what: string): BelayError {
  const name = Object.entries(Errno).find(([, value]) => value === errno)?.[0] ?? `error ${errno}`;
  return new BelayError(ERRNO_CODES.get(errno) ?? 'IO', `${what} failed with ${name}.`);
}

export function protocolError(what: string): BelayError {
  return new BelayError('PROTOCOL', `The other side broke the NBD protocol: ${what}.`);
}

/** Exact up to 2^53. Anything larger stays larger than every device. */
export function readUint64(bytes: Buffer, at: number): number {
  return getU32BE(bytes, at) * 2 ** 32 + getU32BE(bytes, at + 4);
}

export function writeUint64(bytes: Buffer, value: number, at: number): void {
  putU32BE(bytes, at, Math.floor(value / 2 ** 32));
  putU32BE(bytes, at + 4, value >>> 0);
}
