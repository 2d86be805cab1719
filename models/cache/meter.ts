import { BLOCK_BYTES } from '../../src/block-device.js';
import type { ChunkIndex } from '../../src/read-cache/policy/chunk-index.js';
import { MAX_OBJECT_BLOCKS } from '../../src/read-cache/policy/hccache.js';
import { CHUNK_BLOCKS, chunkOf, countBlocks, maskOf } from '../../src/util/chunks.js';
import { MIB } from '../../src/util/units.js';

/** A request pays once for each place that it gets data from: a round trip, and the bytes. */
const CACHE = { roundTripMs: 0.1, bytesPerMs: 1_000_000 };
const PEER = { roundTripMs: 0.5, bytesPerMs: 125_000 };
const SOURCE = { roundTripMs: 4, bytesPerMs: 125_000 };
const PAGE_CHUNKS = 256;
const MAX_SAMPLED_OBJECTS = 2 ** 16;

/** Where one read's blocks came from. */
export interface Outcome {
  hitBlocks: number;
  peerBlocks: number;
  sourceBlocks: number;
}

/** Reads, as their clients felt them. */
class Timings {
  count = 0;
  bytes = 0;
  totalMs = 0;
  private readonly clientMs: number[] = [];

  add(client: number, { hitBlocks, peerBlocks, sourceBlocks }: Outcome): void {
    const ms = costMs(CACHE, hitBlocks) + costMs(PEER, peerBlocks) + costMs(SOURCE, sourceBlocks);
    this.count++;
    this.bytes += (hitBlocks + peerBlocks + sourceBlocks) * BLOCK_BYTES;
    this.totalMs += ms;
    this.clientMs[client] = (this.clientMs[client] ?? 0) + ms;
  }

  get latencyMs(): number {
    return ratio(this.totalMs, this.count);
  }

  /** All the bytes, over the time of the client that took longest. */
  get mibPerSecond(): number {
    return ratio(this.bytes / MIB, this.clientMs.reduce((most, ms) => Math.max(most, ms), 0) / 1000);
  }
}

/** Counts what a run did. */
export class Meter {
  readonly all = new Timings();
  readonly small = new Timings();
  readonly blocks = { hit: 0, peer: 0, cold: 0, hot: 0, inserted: 0 };
  readonly requests = { hit: 0, partial: 0 };

  read(client: number, outcome: Outcome): void {
    const { hitBlocks, peerBlocks, sourceBlocks } = outcome;
    this.all.add(client, outcome);
    if (hitBlocks + peerBlocks + sourceBlocks <= MAX_OBJECT_BLOCKS) this.small.add(client, outcome);
    this.blocks.hit += hitBlocks;
    this.blocks.peer += peerBlocks;
    if (peerBlocks + sourceBlocks === 0) this.requests.hit++;
    else if (hitBlocks > 0) this.requests.partial++;
  }
}

/** The blocks of a disk that have been in some cache. A miss on any other is one that no policy avoids. */
export class SeenBlocks {
  private readonly pages = new Map<number, Uint8Array>();

  /** Returns how many are new. */
  add(block: number, end: number): number {
    let fresh = 0;
    for (let chunk = chunkOf(block); chunk * CHUNK_BLOCKS < end; chunk++) {
      const key = Math.floor(chunk / PAGE_CHUNKS);
      let page = this.pages.get(key);
      if (!page) this.pages.set(key, (page = new Uint8Array(PAGE_CHUNKS)));
      const mask = maskOf(chunk, block, end);
      fresh += countBlocks(mask & ~page[chunk % PAGE_CHUNKS]);
      page[chunk % PAGE_CHUNKS] |= mask;
    }
    return fresh;
  }
}

/** HCCache's average block distance: how far apart a small object's chunks lie in the order of eviction. */
export class BlockDistances {
  private readonly lastChunks = new Map<number, number>();

  add(block: number, end: number): void {
    if (end - block > MAX_OBJECT_BLOCKS || chunkOf(block) === chunkOf(end - 1)) return;
    if (this.lastChunks.size === MAX_SAMPLED_OBJECTS) this.lastChunks.clear();
    this.lastChunks.set(chunkOf(block), chunkOf(end - 1));
  }

  /** For each such object with two chunks or more in the cache now. 1 means side by side. */
  measure(index: ChunkIndex): number[] {
    const ranks = new Uint32Array(index.reach);
    let next = 0;
    for (const slot of index.policy.ranking()) ranks[slot] = next++;
    return [...this.lastChunks].flatMap(([first, last]) => {
      const slots = Array.from({ length: last - first + 1 }, (_, at) => index.find(first + at));
      const held = slots.filter((slot) => slot >= 0).map((slot) => ranks[slot]);
      return held.length < 2 ? [] : (Math.max(...held) - Math.min(...held)) / (held.length - 1);
    });
  }
}

export function ratio(part: number, whole: number): number {
  return whole === 0 ? 0 : part / whole;
}

function costMs(place: typeof CACHE, blocks: number): number {
  return blocks === 0 ? 0 : place.roundTripMs + (blocks * BLOCK_BYTES) / place.bytesPerMs;
}
