// Recovery knows a header block by its salt, and a client may write a copy of the log. So a data block that starts
// with the salt is stored with its first four bytes inverted. A block that started that way by itself is stored as
// it is. The block's checksum tells the two apart, for a CRC changes with any change within 32 bits.
import { BLOCK_BYTES } from '../block-device.js';
import { getU32LE, putU32LE } from '../util/bytes.js';
import { crcOfBlock, type WholeRecord } from './record.js';

export class Escaper {
  private readonly plain: number;
  private readonly escaped: number;
  private readonly rest: number;

  constructor(salt: Buffer) {
    this.plain = getU32LE(salt, 0);
    this.escaped = ~this.plain >>> 0;
    this.rest = getU32LE(salt, 4);
  }

  /** The blocks as they are stored: a copy, if they differ. */
  escape(blocks: Buffer): Buffer {
    let stored = blocks;
    for (let at = 0; at < blocks.length; at += BLOCK_BYTES) {
      if (!this.startsWith(this.plain, blocks, at)) continue;
      if (stored === blocks) stored = Buffer.from(blocks);
      putU32LE(stored, at, this.escaped);
    }
    return stored;
  }

  mayBeEscaped(blocks: Buffer): boolean {
    for (let at = 0; at < blocks.length; at += BLOCK_BYTES)
      if (this.startsWith(this.escaped, blocks, at)) return true;
    return false;
  }

  /** In place. */
  restore({ header, data: [blocks] }: WholeRecord): void {
    for (let at = 0, index = 0; at < blocks.length; at += BLOCK_BYTES, index++) {
      if (this.startsWith(this.escaped, blocks, at) && crcOfBlock(blocks, index) !== header.blockCrc(index))
        putU32LE(blocks, at, this.plain);
    }
  }

  private startsWith(word: number, blocks: Buffer, at: number): boolean {
    return getU32LE(blocks, at) === word && getU32LE(blocks, at + 4) === this.rest;
  }
}
