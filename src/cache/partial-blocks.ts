import { BLOCK_BYTES } from '../block-device.js';
import { blocksOf } from '../util/chunks.js';

/** The newest content of a block that is being written in part. */
export interface Edge {
  readonly block: number;
  image: Buffer | undefined;
  users: number;
}

/**
 * The log holds whole blocks, so a partial write needs the rest of its block. While that is read, other
 * writes may change it: each passes through here, in log order, and so the image is always the newest.
 */
export class Edges {
  private readonly open = new Map<number, Edge>();

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  /** Runs `use` once the block's image is known. */
  async with(
    block: number,
    read: (target: Buffer) => Promise<void>,
    use: (edge: Edge) => Promise<void>,
  ): Promise<void> {
    const edge = this.open.get(block) ?? { block, image: undefined, users: 0 };
    this.open.set(block, edge);
    edge.users++;
    try {
      if (!edge.image) {
        const stored = Buffer.allocUnsafe(BLOCK_BYTES);
        await read(stored);
        edge.image ??= stored;
      }
      await use(edge);
    } finally {
      if (--edge.users === 0) this.open.delete(block);
    }
  }

  /** With no data, the blocks become zeros. */
  written(block: number, count: number, data: Buffer | undefined): void {
    if (this.open.size === 0) return;
    const covered =
      count < this.open.size
        ? Array.from({ length: count }, (_, index) => this.open.get(block + index))
        : this.open.values();
    for (const edge of covered) {
      if (!edge || edge.block < block || edge.block >= block + count) continue;
      edge.image = data ? Buffer.from(blocksOf(data, edge.block - block)) : Buffer.alloc(BLOCK_BYTES);
    }
  }
}
