import { BLOCK_BYTES } from '../block-device.js';
import { blocksOf } from '../util/chunks.js';

/** The newest content of a block that is being written in part. */
export interface PartialBlock {
  readonly block: number;
  image: Buffer | undefined;
  users: number;
}

/**
 * The log holds whole blocks, so a partial write needs the rest of its block. While that is read, other
 * writes may change it: each passes through here, in log order, and so the image is always the newest.
 */
export class PartialBlocks {
  private readonly open = new Map<number, PartialBlock>();

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  /** Runs `use` once the block's image is known. */
  async with(
    block: number,
    read: (target: Buffer) => Promise<void>,
    use: (partial: PartialBlock) => Promise<void>,
  ): Promise<void> {
    const partial = this.open.get(block) ?? { block, image: undefined, users: 0 };
    this.open.set(block, partial);
    partial.users++;
    try {
      if (!partial.image) {
        const stored = Buffer.allocUnsafe(BLOCK_BYTES);
        await read(stored);
        partial.image ??= stored;
      }
      await use(partial);
    } finally {
      if (--partial.users === 0) this.open.delete(block);
    }
  }

  /** With no data, the blocks become zeros. */
  written(block: number, count: number, data: Buffer | undefined): void {
    if (this.open.size === 0) return;
    const covered =
      count < this.open.size
        ? Array.from({ length: count }, (_, index) => this.open.get(block + index))
        : this.open.values();
    for (const partial of covered) {
      if (!partial || partial.block < block || partial.block >= block + count) continue;
      partial.image = data ? Buffer.from(blocksOf(data, partial.block - block)) : Buffer.alloc(BLOCK_BYTES);
    }
  }
}
