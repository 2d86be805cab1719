import { CHUNK_BLOCKS, countBlocks, WHOLE_CHUNK } from '../util/chunks.js';

const FAN_OUT_BITS = 5;
const FAN_OUT = 1 << FAN_OUT_BITS;

/** Where in a frame with this mask of used blocks `count` free ones lie in a row, or -1. */
function placeOfRun(used: number, count: number): number {
  for (let at = 0; at + count <= CHUNK_BLOCKS; at++) if ((used & bitsOf(at, count)) === 0) return at;
  return -1;
}

function bitsOf(address: number, count: number): number {
  return ((1 << count) - 1) << (address & (CHUNK_BLOCKS - 1));
}

/** By a frame's mask of used blocks: bit n - 1 is set if its longest free run has n blocks. */
const LONGEST_RUN = Uint8Array.from({ length: WHOLE_CHUNK + 1 }, (_, used) => {
  for (let count = CHUNK_BLOCKS; count > 0; count--)
    if (placeOfRun(used, count) >= 0) return 1 << (count - 1);
  return 0;
});

/**
 * Which blocks of the cache's file are free. An address is a block's number in the file, and a frame is an
 * aligned chunk of it. A run lies in one frame, and goes where it fits most tightly, which keeps other frames
 * free for whole chunks; among equals it goes to the lowest, since the file shrinks from its end.
 */
export class FileSpace {
  /** The file's present length, in frames. */
  frames = 0;
  freeBlocks = 0;
  /** Those beyond the end that are not yet released. Their data is gone. */
  strandedBlocks = 0;
  private readonly used: Uint8Array;
  /** A tree over the frames, lowest level first: the bits of LONGEST_RUN that may be found below each node. */
  private readonly levels: Uint8Array[] = [];

  constructor(readonly maxFrames: number) {
    this.used = new Uint8Array(maxFrames);
    let nodes = maxFrames;
    do this.levels.push(new Uint8Array((nodes = Math.ceil(nodes / FAN_OUT) || 1)));
    while (nodes > 1);
  }

  get endAddress(): number {
    return this.frames * CHUNK_BLOCKS;
  }

  /** It grows only while no block is stranded. */
  resize(frames: number): void {
    for (; this.frames < frames; this.frames++) {
      this.freeBlocks += CHUNK_BLOCKS;
      this.note(this.frames);
    }
    while (this.frames > frames) {
      const usedBlocks = countBlocks(this.used[--this.frames]);
      this.strandedBlocks += usedBlocks;
      this.freeBlocks -= CHUNK_BLOCKS - usedBlocks;
    }
  }

  isFree(address: number, count: number): boolean {
    if (address < 0 || address >= this.endAddress) return false;
    const bits = bitsOf(address, count);
    return bits <= WHOLE_CHUNK && (this.used[address >>> 3] & bits) === 0;
  }

  /** The address of `count` free blocks in a row, or -1. */
  findRun(count: number): number {
    if (this.freeBlocks < count) return -1;
    for (let longest = count; longest <= CHUNK_BLOCKS; longest++) {
      const frame = this.search(this.levels.length - 1, 0, 1 << (longest - 1));
      if (frame >= 0) return frame * CHUNK_BLOCKS + placeOfRun(this.used[frame], count);
    }
    return -1;
  }

  /** The run is free. */
  take(address: number, count: number): void {
    this.used[address >>> 3] |= bitsOf(address, count);
    this.freeBlocks -= count;
    this.note(address >>> 3);
  }

  /** The run lies in one frame. */
  release(address: number, count: number): void {
    this.used[address >>> 3] &= ~bitsOf(address, count);
    if (address >= this.endAddress) return void (this.strandedBlocks -= count);
    this.freeBlocks += count;
    this.note(address >>> 3);
  }

  private note(frame: number): void {
    const bit = LONGEST_RUN[this.used[frame]];
    let node = frame;
    for (const level of this.levels) {
      node >>>= FAN_OUT_BITS;
      if ((level[node] & bit) === bit) return;
      level[node] |= bit;
    }
  }

  /** Bits that no longer hold are cleared here, as they are met. */
  private search(level: number, node: number, bit: number): number {
    if ((this.levels[level][node] & bit) === 0) return -1;
    const end = Math.min((node + 1) * FAN_OUT, level === 0 ? this.frames : this.levels[level - 1].length);
    for (let child = node * FAN_OUT; child < end; child++) {
      if (level === 0 && LONGEST_RUN[this.used[child]] === bit) return child;
      const frame = level === 0 ? -1 : this.search(level - 1, child, bit);
      if (frame >= 0) return frame;
    }
    this.levels[level][node] &= ~bit;
    return -1;
  }
}
