import { BLOCK_BYTES } from '../../src/block-device.js';

/** What each block may hold. It lives outside the daemons. A block has one request at a time. */
export class Ledger {
  writes = 0;
  checkedBlocks = 0;
  private readonly acknowledged: Uint32Array;
  /** A write that got no answer may land at any time. There are a few for each fault. */
  private readonly unanswered = new Set<number>();

  constructor(readonly blocks: number) {
    this.acknowledged = new Uint32Array(blocks);
  }

  /** Every word of a block names the block and the write. */
  async write(first: number, count: number, send: (data: Buffer) => Promise<void>): Promise<void> {
    const version = ++this.writes;
    this.unanswered.add(version);
    await send(Buffer.concat(Array.from({ length: count }, (_, at) => contentOf(first + at, version))));
    this.unanswered.delete(version);
    this.acknowledged.fill(version, first, first + count);
  }

  /** Returns what is wrong with the blocks, if anything. */
  faultIn(first: number, data: Buffer): string | undefined {
    for (let block = first, at = 0; at < data.length; block++, at += BLOCK_BYTES) {
      const version = data.readUInt32LE(at);
      this.checkedBlocks++;
      if (!data.subarray(at, at + BLOCK_BYTES).equals(contentOf(block, version)))
        return `Block ${block} holds bytes that nobody wrote there.`;
      if (version !== this.acknowledged[block] && !this.unanswered.has(version))
        return `Block ${block} holds write ${version}, though ${this.acknowledged[block]} was acknowledged.`;
    }
    return undefined;
  }
}

function contentOf(block: number, version: number): Buffer {
  const word = Buffer.from(new Uint32Array([version, version && block]).buffer);
  return Buffer.alloc(BLOCK_BYTES, word);
}
