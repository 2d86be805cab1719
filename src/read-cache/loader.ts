import { BLOCK_BYTES } from '../block-device.js';
import { rethrowBug } from '../errors.js';
import type { Clock } from '../host/clock.js';
import { blocksOf, CHUNK_BLOCKS, chunkOf, forEachRun } from '../util/chunks.js';
import { MIB } from '../util/units.js';
import type { ChunkStore } from './chunk-store.js';
import type { Origin } from './clean-reader.js';
import { Fetch, Fetches } from './fetches.js';

/** The most that one fetch into a buffer of the cache's own takes. */
export const PIECE_BLOCKS = MIB / BLOCK_BYTES;
const MAX_AHEAD_BYTES = 32 * MIB;
/** Read-ahead that nobody has asked for in this time gives way to other streams. */
const READ_AHEAD_TIMEOUT_MS = 1000;

/** Fills `target` with what the origin holds, from wherever is best. */
export type Supply = (block: number, target: Buffer) => Promise<void>;

/** Brings blocks from the origin, and keeps those that no write has overtaken. */
export class Loader {
  readonly fetches = new Fetches();
  /** Read-ahead stays in memory, and enters the cache only as it is read. With when it began. */
  private readonly ahead = new Map<Fetch, number>();
  private aheadBytes = 0;

  constructor(
    private readonly origin: Origin,
    private readonly store: ChunkStore,
    private readonly clock: Clock,
    private readonly supply: Supply | undefined,
  ) {}

  /** Reads straight into `target`. */
  fetch(block: number, target: Buffer, admit: boolean): Promise<void> {
    return this.run(new Fetch(block, target, admit));
  }

  /** Like `fetch`, but a supply is asked for whole chunks: those are what hosts share. */
  demand(block: number, target: Buffer, admit: boolean): Promise<void> | undefined {
    if (!this.supply) return this.fetch(block, target, admit);
    const end = block + target.length / BLOCK_BYTES;
    const start = chunkOf(block) * CHUNK_BLOCKS;
    const stop = Math.min((chunkOf(end - 1) + 1) * CHUNK_BLOCKS, this.sizeBlocks);
    if (start === block && stop <= end) return this.fetch(block, target, admit);
    const fetch = new Fetch(start, Buffer.allocUnsafe((stop - start) * BLOCK_BYTES), admit);
    const joining = this.join(fetch, block, target, admit);
    this.run(fetch).catch(rethrowBug);
    return joining;
  }

  /** Reads from the origin itself, and keeps nothing. */
  async sample(block: number, count: number): Promise<Fetch> {
    const fetch = new Fetch(block, Buffer.allocUnsafe(count * BLOCK_BYTES), false);
    await this.run(fetch, true);
    return fetch;
  }

  /** Takes blocks that are fresh in `fetch`. */
  join(fetch: Fetch, block: number, target: Buffer, admit: boolean): Promise<void> | undefined {
    const end = block + target.length / BLOCK_BYTES;
    const take = (): void => {
      blocksOf(fetch.data, block - fetch.block, end - block).copy(target);
      if (admit && !fetch.admits) void this.keep(fetch, block, end);
      if (end === fetch.end) this.forget(fetch);
    };
    const { waiters } = fetch;
    if (waiters === undefined) return void take();
    return new Promise((resolve) => {
      // The other read may have failed on a block that this one does not need.
      waiters.push((arrived) => resolve(arrived ? take() : this.fetch(block, target, admit)));
    });
  }

  /** Brings what is missing of at most PIECE_BLOCKS into the cache. */
  async load(block: number, end: number): Promise<void> {
    const loads: Promise<void>[] = [];
    this.forEachGap(block, end, (start, count) => {
      loads.push(this.fetch(start, Buffer.allocUnsafe(count * BLOCK_BYTES), true));
    });
    await Promise.all(loads);
  }

  /** Brings what is missing of at most PIECE_BLOCKS into memory. False if there is no room. */
  readAhead(block: number, end: number): boolean {
    const nowMs = this.clock.nowMs();
    const hasRoom = (): boolean => this.aheadBytes + (end - block) * BLOCK_BYTES <= MAX_AHEAD_BYTES;
    for (const [fetch, sinceMs] of this.ahead) {
      if (hasRoom() || nowMs - sinceMs < READ_AHEAD_TIMEOUT_MS) break;
      if (fetch.waiters === undefined) this.forget(fetch);
    }
    if (!hasRoom()) return false;
    this.forEachGap(block, end, (start, count) => {
      const fetch = new Fetch(start, Buffer.allocUnsafe(count * BLOCK_BYTES), false);
      this.ahead.set(fetch, nowMs);
      this.aheadBytes += fetch.data.length;
      this.run(fetch).catch(rethrowBug);
    });
    return true;
  }

  isMissing(block: number): boolean {
    return this.store.map.find(block) < 0 && this.fetches.find(block) === undefined;
  }

  /** The zeros past the end of a disk become wrong when it grows, so such a block is never kept. */
  isPadded(block: number): boolean {
    return block === Math.floor(this.origin.sizeBytes / BLOCK_BYTES);
  }

  private get sizeBlocks(): number {
    return Math.ceil(this.origin.sizeBytes / BLOCK_BYTES);
  }

  private forEachGap(block: number, end: number, visit: (block: number, count: number) => void): void {
    const wanted = (at: number): boolean => this.isMissing(at) && !this.origin.isDirty(at);
    forEachRun(block, Math.min(end, this.sizeBlocks), wanted, visit);
  }

  private async run(fetch: Fetch, isDirect = false): Promise<void> {
    for (let at = fetch.block; at < fetch.end; at++) if (this.origin.isDirty(at)) fetch.spoil(at, at + 1);
    if (this.isPadded(fetch.end - 1)) fetch.spoil(fetch.end - 1, fetch.end);
    this.fetches.add(fetch);
    let arrived = false;
    let filling: Promise<void> | undefined;
    try {
      if (this.supply && !isDirect) await this.supply(fetch.block, fetch.data);
      else await this.origin.read(fetch.block, fetch.data);
      arrived = true;
      if (fetch.admits) filling = this.keep(fetch, fetch.block, fetch.end);
    } finally {
      const { waiters = [] } = fetch;
      fetch.waiters = undefined;
      if (!arrived || !this.ahead.has(fetch)) this.forget(fetch);
      for (const waiter of waiters) waiter(arrived);
    }
    if (filling) await filling;
  }

  private keep(fetch: Fetch, block: number, end: number): Promise<void> | undefined {
    let filling: Promise<void> | undefined;
    forEachRun(
      block,
      end,
      (at) => fetch.isFresh(at),
      (start, count) => {
        this.store.makeRoom(count);
        filling = this.store.put(start, blocksOf(fetch.data, start - fetch.block, count)) ?? filling;
      },
    );
    return filling;
  }

  private forget(fetch: Fetch): void {
    this.fetches.remove(fetch);
    if (this.ahead.delete(fetch)) this.aheadBytes -= fetch.data.length;
  }
}
