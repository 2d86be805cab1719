import { trim as punchHole } from 'fs-native-extensions';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { hasCode, rethrowBug } from '../../src/errors.js';
import { inPieces, writeZeros } from '../../src/source/align.js';
import { isAllZeros } from '../../src/util/chunks.js';
import { MIB } from '../../src/util/units.js';
import type { FileIo } from './io.js';

/** Zeroes ranges of a file or a block device, with as little space as it can. They must keep to its limits. */
export class FileZeroing {
  private triesPunch = true;

  constructor(
    private readonly file: FileIo,
    private readonly beforeCall: () => void,
  ) {}

  async zero(offset: number, lengthBytes: number, mayPunch = false): Promise<void> {
    const end = offset + lengthBytes;
    const [holeStart, holeEnd] = mayPunch ? await this.punch(offset, end) : [end, end];
    const fill = (from: number, to: number): Promise<void> =>
      mayPunch && this.file.facts.mayBeThin && from < to
        ? inPieces(from, to - from, MIB, (at, bytes) => this.zeroWhereNeeded(at, bytes))
        : this.writeZeros(from, to);
    await fill(offset, holeStart);
    await fill(holeEnd, end);
  }

  /** A discard does not promise zeros, so none is sent. Blocks that read as zeros are left alone, and stay thin. */
  private async zeroWhereNeeded(offset: number, lengthBytes: number): Promise<void> {
    const data = Buffer.allocUnsafe(lengthBytes);
    const isRead = await this.file.read(offset, data, this.beforeCall).then(() => true, rethrowBug);
    // Writing may repair a block that cannot be read.
    if (!isRead) return this.writeZeros(offset, offset + lengthBytes);
    const stepBytes = Math.max(BLOCK_BYTES, this.file.facts.sectorBytes);
    let from = 0;
    for (let at = 0; at < lengthBytes; at += stepBytes) {
      if (!isAllZeros(data.subarray(at, at + stepBytes))) continue;
      if (from < at) await this.writeZeros(offset + from, offset + at);
      from = at + stepBytes;
    }
    if (from < lengthBytes) await this.writeZeros(offset + from, offset + lengthBytes);
  }

  private writeZeros(start: number, end: number): Promise<void> {
    return writeZeros((at, zeros) => this.file.write(at, zeros, this.beforeCall), start, end - start);
  }

  /** Returns the part of the range that is a hole now, which may be empty. Linux makes one only if it reads zeros. */
  async punch(start: number, end: number): Promise<[start: number, end: number]> {
    const { isDevice, sectorBytes } = this.file.facts;
    const unit = isDevice ? sectorBytes : 1;
    const [holeStart, holeEnd] = [Math.ceil(start / unit) * unit, Math.floor(end / unit) * unit];
    if (!this.triesPunch || holeStart >= holeEnd) return [end, end];
    this.beforeCall();
    try {
      await punchHole(this.file.fd, holeStart, holeEnd - holeStart);
      return [holeStart, holeEnd];
    } catch (error) {
      if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EINVAL')) throw error;
      this.triesPunch = false;
      return [end, end];
    }
  }
}
