/*
 * Zeroes by deallocating, and does not take the target's word for the result. LIO passes the command on as a
 * discard, which its disk may ignore, or carry out for whole chunks only. So a session proves, on data that it
 * has to zero anyway, that a whole chunk comes back as zeros. Whatever that proof does not cover is read back.
 */
import { inPieces } from '../src/source/align.js';
import { isAllZeros } from '../src/util/chunks.js';
import { MIB } from '../src/util/units.js';
import type { Disk } from './inquiry.js';

const MIN_CHUNK_BYTES = MIB;
/** How many chunks of a range are searched for data. */
const MAX_LOOKS = 4;

/** Whole sectors. A read fits one transfer. */
export interface PunchTarget {
  readonly disk: Disk;
  read(offset: number, target: Buffer): Promise<void>;
  /** Whether the LUN's map shows no space behind the range. False if it will not say, as LIO will not. */
  isHole(offset: number, lengthBytes: number): Promise<boolean>;
  /** One command. */
  deallocate(offset: number, lengthBytes: number): Promise<void>;
  /** Zeroes by writing. */
  fill(offset: number, lengthBytes: number): Promise<void>;
}

/** The most that one command deallocates: a power of two of granules, so that no seam splits one. 0 if it cannot. */
export function punchPieceBytes({ maxPunchBytes, maxUnmapBytes, granuleBytes }: Disk): number {
  const granules = (maxPunchBytes || maxUnmapBytes) / granuleBytes;
  return granules < 1 ? 0 : granuleBytes * 2 ** Math.floor(Math.log2(granules));
}

export class Puncher {
  /** Undefined until it has been tried on data. */
  zeroes: boolean | undefined;

  constructor(private readonly target: PunchTarget) {}

  /** If `zeroes` is false afterwards, the caller must zero the range in another way. */
  async punch(offset: number, lengthBytes: number): Promise<void> {
    const { granuleBytes } = this.target.disk;
    const chunkBytes = granuleBytes * 2 ** Math.max(0, Math.ceil(Math.log2(MIN_CHUNK_BYTES / granuleBytes)));
    const end = offset + lengthBytes;
    const [first, last] = this.inner(offset, end, chunkBytes);
    const sample = this.zeroes === undefined ? await this.findData(first, last, chunkBytes) : undefined;
    if (this.zeroes === false) return;
    await this.deallocate(offset, end);
    if (sample !== undefined) {
      const isZero = await this.isZero(sample, Math.min(chunkBytes, this.target.disk.maxTransferBytes));
      this.zeroes = isZero && (this.zeroes ?? true);
      if (!this.zeroes) return;
    }
    await this.repair(offset, first);
    await this.repair(last, end);
    if (!this.zeroes && first < last && !(await this.target.isHole(first, last - first)))
      await this.repair(first, last);
  }

  /** Blank space proves nothing, and nothing may be written that no client wrote. So the proof waits for data. */
  private async findData(first: number, last: number, chunkBytes: number): Promise<number | undefined> {
    if (first === last || (await this.target.isHole(first, last - first))) return undefined;
    const stepBytes = Math.ceil((last - first) / chunkBytes / MAX_LOOKS) * chunkBytes;
    for (let at = first; at < last; at += stepBytes) {
      if (!(await this.isZero(at, Math.min(chunkBytes, this.target.disk.maxTransferBytes)))) return at;
    }
    return undefined;
  }

  private async deallocate(start: number, end: number): Promise<void> {
    const { target } = this;
    const pieceBytes = punchPieceBytes(target.disk);
    const [first] = this.inner(start, Infinity, pieceBytes);
    if (start < first) await target.deallocate(start, Math.min(first, end) - start);
    if (first < end)
      await inPieces(first, end - first, pieceBytes, (at, bytes) => target.deallocate(at, bytes));
  }

  /** Writes zeros over whatever has kept its data. */
  private async repair(start: number, end: number): Promise<void> {
    if (start === end) return;
    await inPieces(start, end - start, this.target.disk.maxTransferBytes, async (at, bytes) => {
      if (!(await this.isZero(at, bytes))) await this.target.fill(at, bytes);
    });
  }

  private async isZero(offset: number, lengthBytes: number): Promise<boolean> {
    const data = Buffer.allocUnsafe(lengthBytes);
    await this.target.read(offset, data);
    return isAllZeros(data);
  }

  /** The whole units inside a range. With none, both are `end`. */
  private inner(start: number, end: number, unitBytes: number): [first: number, last: number] {
    const { granuleOffset } = this.target.disk;
    const first = granuleOffset + Math.ceil((start - granuleOffset) / unitBytes) * unitBytes;
    const last = granuleOffset + Math.floor((end - granuleOffset) / unitBytes) * unitBytes;
    return first < last ? [first, last] : [end, end];
  }
}
