import type { Extent } from '../src/block-device.js';
import { KIB } from '../src/util/units.js';
import {
  Chunk,
  CHUNK_BYTES,
  CHUNK_DONE,
  CHUNK_ERROR_BIT,
  CHUNK_MAGIC,
  Command,
  DATA_CHUNK_BYTES,
  Errno,
  ExtentFlag,
  protocolError,
  readUint64,
  SIMPLE_BYTES,
  SIMPLE_MAGIC,
} from './protocol.js';

const MAX_CHUNKS_PER_READ = 64 * KIB;
/** Further extents of a reply are skipped. */
const MAX_EXTENTS = 8 * KIB;

/** A request on the wire, and what its reply has brought so far. */
export interface Awaited {
  readonly command: number;
  readonly offset: number;
  readonly lengthBytes: number;
  /** A read's target, or a write's payload. */
  readonly buffer?: Buffer;
  errno: number;
  /** The parts of a read's target that chunks have filled. */
  filled?: [start: number, end: number][];
  extents?: Extent[];
}

/**
 * Parses replies as they arrive, and copies data straight to its target. It buffers nothing but headers.
 * Throws PROTOCOL for whatever could make a request succeed with wrong bytes.
 */
export class ReplyParser<T extends Awaited> {
  /** The request whose payload is arriving. */
  private current: T | undefined;
  private isLast = false;
  private leftBytes = 0;
  private payload: 'data' | 'extents' | 'skipped' = 'skipped';
  /** Bytes into the request's range. */
  private position = 0;

  constructor(
    private readonly awaited: ReadonlyMap<number, T>,
    private readonly contextId: number | undefined,
    private readonly answered: (request: T) => void,
  ) {}

  /** Returns the position up to which the bytes are consumed. */
  parse(bytes: Buffer, at: number, end: number): number {
    for (;;) {
      const next = this.current
        ? this.parsePayload(this.current, bytes, at, end)
        : this.parseHeader(bytes, at, end);
      if (this.current && this.leftBytes === 0) this.endChunk(this.current);
      else if (next === at) return at;
      at = next;
    }
  }

  private parseHeader(bytes: Buffer, at: number, end: number): number {
    if (end - at < SIMPLE_BYTES) return at;
    const magic = bytes.readUInt32BE(at);
    if (magic !== SIMPLE_MAGIC && magic !== CHUNK_MAGIC) throw protocolError('a reply has the wrong magic');
    const request = this.awaited.get(readUint64(bytes, at + 8));
    if (!request) throw protocolError('a reply answers no request');
    if (magic === CHUNK_MAGIC) return this.parseChunk(request, bytes, at, end);
    request.errno ||= bytes.readUInt32BE(at + 4);
    const hasData = request.command === Command.READ && request.errno === 0;
    if (hasData) this.fill(request, request.offset, request.lengthBytes);
    this.begin(request, true, 'data', hasData ? request.lengthBytes : 0);
    return at + SIMPLE_BYTES;
  }

  private parseChunk(request: T, bytes: Buffer, at: number, end: number): number {
    if (end - at < CHUNK_BYTES) return at;
    const isLast = (bytes.readUInt16BE(at + 4) & CHUNK_DONE) !== 0;
    const type = bytes.readUInt16BE(at + 6);
    const payloadBytes = bytes.readUInt32BE(at + 16);
    const fixedBytes = fixedBytesOf(type);
    const isExact = type === Chunk.NONE || type === Chunk.OFFSET_HOLE;
    if (isExact ? payloadBytes !== fixedBytes : payloadBytes < fixedBytes) {
      throw protocolError('a chunk has the wrong length');
    }
    const fixedAt = at + CHUNK_BYTES;
    if (end - fixedAt < fixedBytes) return at;
    const restBytes = payloadBytes - fixedBytes;
    this.begin(request, isLast, 'skipped', restBytes);
    if (type & CHUNK_ERROR_BIT) {
      request.errno ||= bytes.readUInt32BE(fixedAt) || Errno.EINVAL;
    } else if (type === Chunk.OFFSET_DATA) {
      this.fill(request, readUint64(bytes, fixedAt), restBytes);
      this.payload = 'data';
    } else if (type === Chunk.OFFSET_HOLE) {
      const holeBytes = bytes.readUInt32BE(at + DATA_CHUNK_BYTES);
      this.fill(request, readUint64(bytes, fixedAt), holeBytes);
      request.buffer!.fill(0, this.position, this.position + holeBytes);
    } else if (type === Chunk.BLOCK_STATUS) {
      const fits = request.command === Command.BLOCK_STATUS && !request.extents && restBytes % 8 === 0;
      if (!fits || bytes.readUInt32BE(fixedAt) !== this.contextId)
        throw protocolError('it sent stray extents');
      request.extents = [];
      this.payload = 'extents';
    }
    return fixedAt + fixedBytes;
  }

  private begin(request: T, isLast: boolean, payload: typeof this.payload, lengthBytes: number): void {
    this.current = request;
    this.isLast = isLast;
    this.payload = payload;
    this.leftBytes = lengthBytes;
    this.position = 0;
  }

  private fill(request: T, offset: number, lengthBytes: number): void {
    const start = offset - request.offset;
    if (request.command !== Command.READ || start < 0 || start + lengthBytes > request.lengthBytes) {
      throw protocolError('it sent data that was not asked for');
    }
    const filled = (request.filled ??= []);
    if (lengthBytes === 0 || filled.push([start, start + lengthBytes]) > MAX_CHUNKS_PER_READ) {
      throw protocolError('a read has empty chunks, or too many');
    }
    this.position = start;
  }

  private parsePayload(request: T, bytes: Buffer, at: number, end: number): number {
    let takenBytes = Math.min(this.leftBytes, end - at);
    if (this.payload === 'data') {
      this.position += bytes.copy(request.buffer!, this.position, at, at + takenBytes);
    } else if (this.payload === 'extents') {
      takenBytes -= takenBytes % 8;
      for (let entry = at; entry < at + takenBytes; entry += 8) this.addExtent(request, bytes, entry);
    }
    this.leftBytes -= takenBytes;
    return at + takenBytes;
  }

  private addExtent(request: T, bytes: Buffer, at: number): void {
    const extents = request.extents!;
    const lengthBytes = Math.min(bytes.readUInt32BE(at), request.lengthBytes - this.position);
    if (lengthBytes === 0 || extents.length === MAX_EXTENTS) return;
    const status = bytes.readUInt32BE(at + 4);
    extents.push({
      lengthBytes,
      hole: (status & ExtentFlag.HOLE) !== 0,
      zero: (status & ExtentFlag.ZERO) !== 0,
    });
    this.position += lengthBytes;
  }

  private endChunk(request: T): void {
    this.current = undefined;
    if (!this.isLast) return;
    if (request.errno === 0 && request.command === Command.READ && !isCovered(request)) {
      throw protocolError('the chunks of a read overlap or leave a gap');
    }
    if (request.errno === 0 && request.command === Command.BLOCK_STATUS && !request.extents?.length) {
      throw protocolError('a block status reply has no extents');
    }
    this.answered(request);
  }
}

/** The part of a chunk's payload that is parsed with its header. */
function fixedBytesOf(type: number): number {
  if (type & CHUNK_ERROR_BIT) return 6;
  if (type === Chunk.NONE) return 0;
  if (type === Chunk.OFFSET_DATA) return 8;
  if (type === Chunk.OFFSET_HOLE) return 12;
  if (type === Chunk.BLOCK_STATUS) return 4;
  throw protocolError(`a chunk has the unknown type ${type}`);
}

function isCovered({ filled = [], lengthBytes }: Awaited): boolean {
  let position = 0;
  for (const [start, end] of filled.sort((a, b) => a[0] - b[0])) {
    if (start !== position) return false;
    position = end;
  }
  return position === lengthBytes;
}
