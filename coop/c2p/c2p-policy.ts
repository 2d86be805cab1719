import type { Policy, Slots } from '../../src/read-cache/policy/policy.js';
import { CHUNK_BLOCKS } from '../../src/util/chunks.js';
import { AGGREGATION_MS, type CacheEvent, type EventKind } from './events.js';
import { BROKEN, COMPLETE, Segments, type Usage } from './segments.js';

/** Segments that were used within this time of each other are ordered by time, and others by hits. */
const AFFINITY_MS = 10_000;
/** An eviction compares so many segments: those that were used longest ago. */
const CANDIDATES = 128;

/** One node's view of a striped source. Segments are numbered by their place on the node's own disk. */
export interface StripeContext {
  readonly segmentChunks: number;
  nowMs(): number;
  objectOf(segment: number): number;
  /** Those on this node. */
  segmentsOf(object: number): readonly number[];
  /** On all nodes. */
  segmentCount(object: number): number;
  /** To the other nodes that have segments of the object. */
  publish(kind: EventKind, object: number): void;
  prefetch(segment: number): void;
}

/**
 * C2P (Nadgowda et al., 2014). A read of a stripe is as slow as its slowest segment, so nodes tell each
 * other what they cache, and each evicts first the segments whose objects are incomplete anyway.
 */
export class C2pPolicy implements Policy {
  private readonly segments: Segments;

  constructor(
    private readonly slots: Slots,
    private readonly stripe: StripeContext,
  ) {
    this.segments = new Segments(slots.slotCount);
  }

  admitted(slot: number): void {
    const { segments } = this;
    const id = this.idOfSlot(slot);
    if (segments.cachedChunks[id]++ > 0) return;
    if (this.hasMissed(id)) segments.refile(id);
    else this.record(id, 'add');
  }

  used(slot: number, again: boolean): void {
    if (!again) return;
    const id = this.idOfSlot(slot);
    // A read of a segment uses many chunks, and counts once.
    if (this.stripe.nowMs() - this.segments.local.lastMs[id] >= AGGREGATION_MS) this.record(id, 'hit');
  }

  /** A miss makes other nodes fetch whole segments, so a few blocks do not count as one. */
  missed(block: number, end: number): void {
    const segmentBlocks = this.stripe.segmentChunks * CHUNK_BLOCKS;
    for (let at = block, stop; at < end; at = stop) {
      const segment = Math.floor(at / segmentBlocks);
      stop = Math.min(end, (segment + 1) * segmentBlocks);
      const id = this.segments.idOf(segment);
      if (this.hasMissed(id)) continue;
      this.segments.missedBlocks[id] += stop - at;
      if (this.hasMissed(id)) this.record(id, 'miss');
    }
  }

  victim(): number {
    const { lists } = this.segments;
    const nowMs = this.stripe.nowMs();
    let worst = -1;
    let left = CANDIDATES;
    for (const id of lists.oldestFirst(lists.size(BROKEN) > 0 ? BROKEN : COMPLETE)) {
      if (worst < 0 || this.compare(id, worst, nowMs) < 0) worst = id;
      if (--left === 0) break;
    }
    return this.nextCached(this.segments.table.chunkAt(worst));
  }

  companion(slot: number): number {
    const chunk = this.slots.chunkAt(slot);
    return this.nextCached(Math.floor(chunk / this.stripe.segmentChunks), chunk + 1);
  }

  removed(slot: number, evicted: boolean): void {
    const { segments } = this;
    const id = this.idOfSlot(slot);
    if (--segments.cachedChunks[id] > 0) return;
    segments.missedBlocks[id] = 0;
    segments.local.clear(id);
    this.record(id, evicted ? 'replace' : 'delete');
  }

  *ranking(): Generator<number> {
    const { lists } = this.segments;
    for (const state of [COMPLETE, BROKEN]) {
      for (const id of lists.newestFirst(state)) {
        const first = this.nextCached(this.segments.table.chunkAt(id));
        for (let slot = first; slot >= 0; slot = this.companion(slot)) yield slot;
      }
    }
  }

  receive(events: readonly CacheEvent[]): void {
    for (const event of events) this.apply(event);
    for (const [kind, object] of events) {
      if (kind !== 'miss') continue;
      for (const segment of this.stripe.segmentsOf(object)) {
        const id = this.segments.idOf(segment);
        const isWanted = this.segments.cachedChunks[id] < this.stripe.segmentChunks && !this.hasMissed(id);
        if (isWanted) this.stripe.prefetch(segment);
      }
    }
  }

  private record(id: number, kind: EventKind): void {
    const object = this.stripe.objectOf(this.segments.table.chunkAt(id));
    if (kind !== 'replace' && kind !== 'delete') this.segments.local.add(id, this.stripe.nowMs(), 1);
    this.apply([kind, object, 1]);
    this.stripe.publish(kind, object);
  }

  private apply([kind, object, count]: CacheEvent): void {
    const { segments, stripe } = this;
    const share = count / stripe.segmentCount(object);
    for (const segment of stripe.segmentsOf(object)) {
      const id = segments.idOf(segment);
      if (kind === 'replace' || kind === 'delete')
        segments.inCache[id] = Math.max(0, segments.inCache[id] - share);
      else segments.global.add(id, stripe.nowMs(), share);
      // Objects are read whole, so the other segments are on their way in too.
      if (kind === 'add' || kind === 'miss') segments.inCache[id] = 1;
      segments.refile(id);
    }
  }

  /** Negative if `a` should go before `b`. */
  private compare(a: number, b: number, nowMs: number): number {
    const { inCache, global, local } = this.segments;
    return inCache[a] - inCache[b] || compareUse(global, a, b, nowMs) || compareUse(local, a, b, nowMs);
  }

  private hasMissed(id: number): boolean {
    return 2 * this.segments.missedBlocks[id] >= this.stripe.segmentChunks * CHUNK_BLOCKS;
  }

  private idOfSlot(slot: number): number {
    return this.segments.idOf(Math.floor(this.slots.chunkAt(slot) / this.stripe.segmentChunks));
  }

  /** The slot of the segment's first cached chunk from `chunk` on, or -1. */
  private nextCached(segment: number, chunk = segment * this.stripe.segmentChunks): number {
    for (; chunk < (segment + 1) * this.stripe.segmentChunks; chunk++) {
      const slot = this.slots.find(chunk);
      if (slot >= 0) return slot;
    }
    return -1;
  }
}

function compareUse(usage: Usage, a: number, b: number, nowMs: number): number {
  const gapMs = usage.lastMs[a] - usage.lastMs[b];
  return Math.abs(gapMs) < AFFINITY_MS ? gapMs : usage.hits(a, nowMs) - usage.hits(b, nowMs);
}
