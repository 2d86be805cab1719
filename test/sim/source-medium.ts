import { BelayError, hasCode } from '../../src/errors.js';
import { PAGE_BYTES } from './pages.js';
import type { Request } from './source-session.js';

/**
 * read        reads fail
 * pending     reads fail until the block is written, as when a disk remaps a sector
 * write       writes fail
 * both        reads and writes fail
 * flush       the cache takes a write, and the flush then fails and drops it
 */
export type Defect = 'read' | 'pending' | 'write' | 'both' | 'flush';

export interface Refusal {
  /** The request may have been carried out up to here. */
  readonly atByte: number;
  readonly error: BelayError;
}

/** Which blocks a source cannot read or write. */
export class SourceMedium {
  readonly badBlocks = new Map<number, Defect>();
  isReadOnly = false;
  /** A thin source: each of these blocks takes one of `freeBlocks` when it is written, and a hole gives it back. */
  space: { readonly unallocated: Set<number>; freeBlocks: number } | undefined;
  /** Blocks whose writes have failed at some time, for a fault of their own. */
  readonly refusedBlocks = new Set<number>();
  /** How often that has happened. */
  refusedWrites = 0;
  private hasRefused = false;

  constructor(private readonly uri: string) {}

  /** Takes the space that the request needs, as far as it gets. */
  admit({ kind, offset, lengthBytes, mayPunch }: Request): Refusal | undefined {
    if (lengthBytes === 0) return undefined;
    if (this.isReadOnly && kind !== 'read') return this.refuse(offset, 'READ_ONLY', 'is read-only');
    if (kind === 'trim' || (this.badBlocks.size === 0 && !this.space)) return undefined;
    for (let block = Math.floor(offset / PAGE_BYTES); block * PAGE_BYTES < offset + lengthBytes; block++) {
      const defect = this.badBlocks.get(block);
      const atByte = Math.max(offset, block * PAGE_BYTES);
      if (kind === 'read') {
        if (defect === 'read' || defect === 'pending' || defect === 'both')
          return this.refuse(atByte, 'IO', 'answered a read with an I/O error');
        continue;
      }
      const isBad = defect === 'write' || defect === 'both';
      if (isBad || !this.allocate(block, mayPunch)) {
        this.refusedBlocks.add(block);
        this.refusedWrites++;
        return isBad
          ? this.refuse(atByte, 'IO', 'answered a write with an I/O error')
          : this.refuse(atByte, 'NO_SPACE', 'has no space left');
      }
      if (defect === 'pending') this.badBlocks.delete(block);
    }
    return undefined;
  }

  /** Whether a client's error may come from a request that was refused here. */
  explains(error: unknown): boolean {
    return this.hasRefused && hasCode(error, 'IO', 'NO_SPACE', 'READ_ONLY');
  }

  /** Whether the block's cached data fails to reach the medium. */
  dropsAtFlush(block: number): boolean {
    if (this.badBlocks.get(block) !== 'flush') return false;
    this.refusedBlocks.add(block);
    this.refusedWrites++;
    return (this.hasRefused = true);
  }

  private allocate(block: number, isHole: boolean): boolean {
    const { space } = this;
    if (!space || space.unallocated.has(block) === isHole) return true;
    if (!isHole && space.freeBlocks === 0) return false;
    if (isHole) space.unallocated.add(block);
    else space.unallocated.delete(block);
    space.freeBlocks += isHole ? 1 : -1;
    return true;
  }

  private refuse(atByte: number, code: BelayError['code'], what: string): Refusal {
    this.hasRefused = true;
    return { atByte, error: new BelayError(code, `${this.uri} ${what}.`) };
  }
}
