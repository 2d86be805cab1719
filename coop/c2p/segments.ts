import { ChunkTable } from '../../src/read-cache/policy/chunk-table.js';
import { SlotLists } from '../../src/read-cache/policy/slot-lists.js';

const DECAY_PERIOD_MS = 60_000;
const DECAY = 0.8;
/** Segments that are not cached keep their history, up to this many. */
const MAX_ABSENT = 2 ** 16;

const ABSENT = 0;
/** Cached, with all of its object as far as is known. */
export const COMPLETE = 1;
/** Cached, though some other segment of its object is not. */
export const BROKEN = 2;

/** When, and how often, each segment was used. The count shrinks for every idle minute. */
export class Usage {
  readonly lastMs: Float64Array;
  private readonly counts: Float32Array;

  constructor(size: number) {
    this.lastMs = new Float64Array(size);
    this.counts = new Float32Array(size);
  }

  hits(id: number, nowMs: number): number {
    return this.counts[id] * DECAY ** Math.floor((nowMs - this.lastMs[id]) / DECAY_PERIOD_MS);
  }

  add(id: number, nowMs: number, hits: number): void {
    this.counts[id] = this.hits(id, nowMs) + hits;
    this.lastMs[id] = nowMs;
  }

  clear(id: number): void {
    this.counts[id] = 0;
    this.lastMs[id] = -DECAY_PERIOD_MS;
  }
}

/** What a node knows of its own segments, in arrays by id. */
export class Segments {
  readonly table: ChunkTable;
  /** From this node's events, while the segment is cached. */
  readonly local: Usage;
  /** From all nodes' events on the segment's object. */
  readonly global: Usage;
  /** The fraction of the segment's object that is in some cache. */
  readonly inCache: Float32Array;
  readonly cachedChunks: Uint32Array;
  readonly missedBlocks: Uint32Array;
  /** One for each state, in the order of last use. */
  readonly lists: SlotLists;
  private readonly states: Uint8Array;

  constructor(maxCached: number) {
    const size = maxCached + MAX_ABSENT + 1;
    this.table = new ChunkTable(size);
    this.local = new Usage(size);
    this.global = new Usage(size);
    this.inCache = new Float32Array(size);
    this.cachedChunks = new Uint32Array(size);
    this.missedBlocks = new Uint32Array(size);
    this.lists = new SlotLists(size, 3);
    this.states = new Uint8Array(size);
  }

  /** Begins a record if there is none. */
  idOf(segment: number): number {
    const known = this.table.find(segment);
    if (known >= 0) return known;
    while (this.lists.size(ABSENT) >= MAX_ABSENT) this.forget(this.lists.oldest(ABSENT));
    const id = this.table.add(segment);
    this.local.clear(id);
    this.global.clear(id);
    this.inCache[id] = this.missedBlocks[id] = 0;
    this.states[id] = ABSENT;
    this.lists.addNewest(ABSENT, id);
    return id;
  }

  /** Makes the segment the newest in the list of the state that it is in now. */
  refile(id: number): void {
    this.lists.remove(this.states[id], id);
    this.states[id] = this.cachedChunks[id] === 0 ? ABSENT : this.inCache[id] < 1 ? BROKEN : COMPLETE;
    this.lists.addNewest(this.states[id], id);
  }

  private forget(id: number): void {
    this.lists.remove(ABSENT, id);
    this.table.delete(id);
  }
}
