import { CHUNK_BLOCKS } from '../util/chunks.js';
import { SlotTable } from '../util/slot-table.js';
import type { FileSpace } from './file-space.js';

const DIGEST_BYTES = 32;
const UNNAMED = 0;

/**
 * The places of a deduplicated cache, each a frame of its file. A piece of content takes one place for each chunk that
 * it touches. These are chained, so one look-up by digest finds them all.
 */
export class ContentPool {
  lookups = 0;
  size = 0;
  /** The first 48 bits of each place's digest. */
  private readonly keys: Float64Array;
  private readonly table: SlotTable;
  private readonly digests: Buffer;
  /** Which part of its content a place holds, from 1; or UNNAMED. */
  private readonly parts: Uint8Array;
  private readonly next: Uint32Array;
  private readonly users: Uint32Array;
  private readonly written: Uint8Array;

  constructor(private readonly space: FileSpace) {
    const placeCount = space.maxFrames;
    this.keys = new Float64Array(placeCount);
    this.table = new SlotTable(this.keys);
    this.digests = Buffer.alloc(placeCount * DIGEST_BYTES);
    this.parts = new Uint8Array(placeCount);
    this.next = new Uint32Array(placeCount);
    this.users = new Uint32Array(placeCount);
    this.written = new Uint8Array(placeCount);
  }

  get isFull(): boolean {
    return this.space.freeBlocks === 0;
  }

  /** The content's places, if all of them are still there. The caller releases each. */
  acquire(digest: Buffer, partCount: number): number[] | undefined {
    this.lookups++;
    const found: number[] = [];
    for (let place = this.table.find(keyOf(digest)); found.length < partCount; place = this.next[place]) {
      if (place < 0 || place >= this.space.frames || this.parts[place] !== found.length + 1) return undefined;
      if (digest.compare(this.digests, place * DIGEST_BYTES, (place + 1) * DIGEST_BYTES) !== 0)
        return undefined;
      found.push(place);
    }
    for (const place of found) this.users[place]++;
    return found;
  }

  /** A place for the blocks in `mask` of the content's next part. The pool is not full. */
  create(digest: Buffer, part: number, previous: number, mask: number): number {
    const address = this.space.findRun(CHUNK_BLOCKS);
    const place = address / CHUNK_BLOCKS;
    this.space.take(address, CHUNK_BLOCKS);
    this.size++;
    this.keys[place] = keyOf(digest);
    digest.copy(this.digests, place * DIGEST_BYTES);
    this.parts[place] = part + 1;
    this.users[place] = 1;
    this.written[place] = mask;
    if (part === 0) this.table.put(place);
    else if (previous >= 0) this.next[previous] = place;
    return place;
  }

  /** Lets one user write the blocks in `mask`, unless others may be reading them. */
  claim(place: number, mask: number): boolean {
    if (place >= this.space.frames) return false;
    if (this.written[place] & mask) {
      if (this.users[place] > 1) return false;
      this.unname(place);
    }
    this.written[place] |= mask;
    return true;
  }

  /** No look-up finds the place from now on. */
  unname(place: number): void {
    if (this.parts[place] === 1) this.table.remove(place);
    this.parts[place] = UNNAMED;
  }

  release(place: number): void {
    if (--this.users[place] > 0) return;
    this.unname(place);
    this.space.release(place * CHUNK_BLOCKS, CHUNK_BLOCKS);
    this.size--;
  }
}

function keyOf(digest: Buffer): number {
  return digest.readUIntLE(0, 6);
}
