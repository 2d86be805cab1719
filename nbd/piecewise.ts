// Requests that are too long, or that find memory short, are served a piece at a time. Their connection
// runs nothing else meanwhile, so its own share of memory is free and no other reply can come between.
import { BLOCK_BYTES, type BlockDevice } from '../src/block-device.js';
import type { Wire } from '../src/net/wire.js';
import { Slab } from '../src/util/slab.js';
import { MIB } from '../src/util/units.js';
import type { Allowance } from './allowance.js';
import { CommandFlag, DATA_CHUNK_BYTES, errorOf } from './protocol.js';
import { ERROR_CHUNK_BYTES, putDataChunk, putErrorChunk, putSimple } from './replies.js';
import type { Request } from './request.js';

export const MAX_PIECE_BYTES = 4 * MIB;

export interface Payload {
  readonly data: Buffer;
  readonly pin: Slab;
}

export interface PieceChannel {
  readonly device: BlockDevice;
  readonly wire: Wire;
  readonly allowance: Allowance;
  readonly structured: boolean;
  /** Undefined if the connection ends first. */
  receive(lengthBytes: number): Promise<Payload | undefined>;
  /** Reports a device's failure, and returns its errno. */
  failed(error: unknown): number;
}

/** With a `refusal`, or after a failure, the payload is still consumed, to keep the stream's framing. */
export async function writeInPieces(channel: PieceChannel, request: Request, refusal: number): Promise<void> {
  const options = { fua: request.has(CommandFlag.FUA) };
  let errno = refusal;
  const whole = await eachPiece(channel, request, async (offset, lengthBytes) => {
    const payload = await channel.receive(lengthBytes);
    if (!payload) return false;
    errno ||= await attempt(channel, () => channel.device.write(offset, payload.data, options));
    payload.pin.release();
    return true;
  });
  if (whole) await sendResult(channel, (bytes) => putSimple(bytes, 0, request, errno));
}

export async function readInPieces(channel: PieceChannel, request: Request): Promise<void> {
  const { structured } = channel;
  const inChunks = structured && !request.has(CommandFlag.DF);
  await eachPiece(channel, request, async (offset, lengthBytes) => {
    const hasHeader = inChunks || offset === request.offset;
    const slab = Slab.take(lengthBytes);
    const data = slab.bytes.subarray(0, lengthBytes);
    const errno = await attempt(channel, () => channel.device.read(offset, data));
    if (errno === 0) {
      const header = Buffer.alloc(DATA_CHUNK_BYTES);
      const chunkBytes = inChunks ? lengthBytes : request.lengthBytes;
      const last = offset + chunkBytes === request.offset + request.lengthBytes;
      const headerBytes = structured
        ? putDataChunk(header, 0, request, offset, chunkBytes, last)
        : putSimple(header, 0, request, 0);
      await send(channel.wire, hasHeader ? [header.subarray(0, headerBytes), data] : [data]);
    } else if (hasHeader) {
      await sendResult(channel, (bytes) =>
        (structured ? putErrorChunk : putSimple)(bytes, 0, request, errno),
      );
    } else {
      // Success has been promised already, and only hanging up takes that back.
      channel.wire.destroy(errorOf(errno, 'A long read'));
    }
    slab.release();
    return errno === 0 && channel.wire.isOpen;
  });
}

/** False if `serve` gave up. */
async function eachPiece(
  { allowance }: PieceChannel,
  request: Request,
  serve: (offset: number, lengthBytes: number) => Promise<boolean>,
): Promise<boolean> {
  // Counted from the length, which is exact even where a refused request's offset is not.
  for (let doneBytes = 0; doneBytes < request.lengthBytes;) {
    const offset = request.offset + doneBytes;
    const leftBytes = request.lengthBytes - doneBytes;
    // A power of two fills its slab.
    const maxBytes = Math.min(1 << (31 - Math.clz32(allowance.roomBytes)), MAX_PIECE_BYTES);
    const lengthBytes = Math.min(leftBytes, maxBytes - (offset % BLOCK_BYTES));
    allowance.take(lengthBytes);
    const served = await serve(offset, lengthBytes);
    await new Promise(setImmediate);
    allowance.give(lengthBytes);
    if (!served) return false;
    doneBytes += lengthBytes;
  }
  return true;
}

async function attempt(channel: PieceChannel, run: () => Promise<void>): Promise<number> {
  try {
    await run();
    return 0;
  } catch (error) {
    return channel.failed(error);
  }
}

function sendResult({ wire }: PieceChannel, put: (bytes: Buffer) => number): Promise<void> {
  const bytes = Buffer.alloc(ERROR_CHUNK_BYTES);
  return send(wire, [bytes.subarray(0, put(bytes))]);
}

function send(wire: Wire, parts: Buffer[]): Promise<void> {
  return new Promise((resolve) => {
    if (wire.lend(parts, resolve)) resolve();
  });
}
