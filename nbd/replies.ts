import type { Extent } from '../src/block-device.js';
import type { Wire } from '../src/net/wire.js';
import { getI32BE, putI32BE, putU32BE } from '../src/util/bytes.js';
import { Slab } from '../src/util/slab.js';
import { KIB } from '../src/util/units.js';
import {
  ALLOCATION_CONTEXT_ID,
  Chunk,
  CHUNK_BYTES,
  CHUNK_DONE,
  CHUNK_MAGIC,
  DATA_CHUNK_BYTES,
  ExtentFlag,
  SIMPLE_BYTES,
  SIMPLE_MAGIC,
  writeUint64,
} from './protocol.js';

const MAX_BATCH_BYTES = 256 * KIB;
export const ERROR_CHUNK_BYTES = CHUNK_BYTES + 6;

/** In two halves, since a number cannot hold 64 bits. */
export interface Cookie {
  readonly cookieHigh: number;
  readonly cookieLow: number;
}

// Each of these writes at `at`, and returns the position after what it wrote.

export function putSimple(bytes: Buffer, at: number, cookie: Cookie, errno: number): number {
  return putHeader(bytes, at, SIMPLE_MAGIC, errno, cookie);
}

/** The header of a chunk whose data follows. */
export function putDataChunk(
  bytes: Buffer,
  at: number,
  cookie: Cookie,
  offset: number,
  dataBytes: number,
  last: boolean,
): number {
  writeUint64(bytes, offset, putChunk(bytes, at, cookie, Chunk.OFFSET_DATA, 8 + dataBytes, last));
  return at + DATA_CHUNK_BYTES;
}

export function putErrorChunk(bytes: Buffer, at: number, cookie: Cookie, errno: number): number {
  at = putChunk(bytes, at, cookie, Chunk.ERROR, ERROR_CHUNK_BYTES - CHUNK_BYTES, true);
  return bytes.writeUInt16BE(0, putU32BE(bytes, at, errno));
}

export function extentsChunkBytes(count: number): number {
  return CHUNK_BYTES + 4 + 8 * count;
}

export function putExtents(bytes: Buffer, at: number, cookie: Cookie, extents: readonly Extent[]): number {
  at = putChunk(bytes, at, cookie, Chunk.BLOCK_STATUS, extentsChunkBytes(extents.length) - CHUNK_BYTES, true);
  at = putU32BE(bytes, at, ALLOCATION_CONTEXT_ID);
  for (const { lengthBytes, hole, zero } of extents) {
    at = putU32BE(bytes, at, lengthBytes);
    at = putU32BE(bytes, at, (hole ? ExtentFlag.HOLE : 0) | (zero ? ExtentFlag.ZERO : 0));
  }
  return at;
}

function putChunk(
  bytes: Buffer,
  at: number,
  cookie: Cookie,
  type: number,
  payloadBytes: number,
  last: boolean,
): number {
  const flagsAndType = ((last ? CHUNK_DONE : 0) << 16) | type;
  return putI32BE(bytes, putHeader(bytes, at, CHUNK_MAGIC, flagsAndType, cookie), payloadBytes);
}

function putHeader(bytes: Buffer, at: number, magic: number, word: number, cookie: Cookie): number {
  putI32BE(bytes, at, magic);
  putI32BE(bytes, at + 4, word);
  putI32BE(bytes, at + 8, cookie.cookieHigh);
  return putI32BE(bytes, at + 12, cookie.cookieLow);
}

/** Neighbouring replies in a slab, which it holds. They are written as successes before the device answers. */
export class ReplyRun {
  /** Holds the requests' payloads. */
  pin: Slab | undefined;

  constructor(
    readonly slab: Slab,
    readonly start: number,
    public end: number,
    public costBytes: number,
  ) {
    slab.retain();
  }

  /** For a run of simple replies without data. */
  failAll(errno: number): void {
    for (let at = this.start; at < this.end; at += SIMPLE_BYTES) putI32BE(this.slab.bytes, at + 4, errno);
  }

  /** For a run of one reply with data. */
  failOne(errno: number, structured: boolean): void {
    const { bytes } = this.slab;
    const cookie = {
      cookieHigh: getI32BE(bytes, this.start + 8),
      cookieLow: getI32BE(bytes, this.start + 12),
    };
    this.end = (structured ? putErrorChunk : putSimple)(bytes, this.start, cookie, errno);
  }
}

/** Hands out room for replies, and sends all that are ready in one write. */
export class ReplyQueue {
  /** Where the latest reservation is. */
  slab: Slab | undefined;
  private usedBytes = 0;
  private ready: ReplyRun[] = [];

  /** `sent` is told the cost of the replies that have left, or that never will. */
  constructor(
    private readonly wire: Wire,
    private readonly sent: (costBytes: number) => void,
  ) {}

  /** Returns a position in `slab`. `likelyCount` such replies may be wanted in all. */
  reserve(lengthBytes: number, likelyCount = 1): number {
    if (!this.slab || this.usedBytes + lengthBytes > this.slab.bytes.length) {
      const batchBytes = Slab.scarce ? 0 : Math.min(lengthBytes * likelyCount, MAX_BATCH_BYTES);
      this.slab?.release();
      this.slab = Slab.take(Math.max(lengthBytes, batchBytes));
      this.usedBytes = 0;
    }
    this.usedBytes += lengthBytes;
    return this.usedBytes - lengthBytes;
  }

  add(run: ReplyRun): void {
    const last = this.ready.at(-1);
    if (last?.slab !== run.slab || last.end !== run.start) return void this.ready.push(run);
    last.end = run.end;
    last.costBytes += run.costBytes;
    run.slab.release();
  }

  flush(): void {
    const runs = this.ready;
    if (runs.length === 0) return;
    this.ready = [];
    const parts = runs.map(({ slab, start, end }) => slab.bytes.subarray(start, end));
    const returned = (): void => {
      let costBytes = 0;
      for (const run of runs) {
        run.slab.release();
        costBytes += run.costBytes;
      }
      if (this.slab && !this.slab.shared) {
        this.slab.release();
        this.slab = undefined;
      }
      this.sent(costBytes);
    };
    if (this.wire.lend(parts, returned)) returned();
  }
}
