import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, hasCode, ignoring, messageOf, rethrowBug } from '../errors.js';
import { every, type Timer } from '../host/clock.js';
import type { Host } from '../host/host.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES, forEachRun } from '../util/chunks.js';
import { allFinished, inParallel } from '../util/in-parallel.js';
import { MIB } from '../util/units.js';
import type { BlockMap } from './block-map.js';
import type { CacheFiles } from './cache-files.js';
import type { CacheRoom } from './cache-room.js';
import type { ChunkStore } from './chunk-store.js';
import type { CacheCheck, CleanReader, Origin, ReadCacheExtras, ReadCacheStats } from './clean-reader.js';
import { DedupMap } from './dedup-map.js';
import { chunksIn, encodeHotList, hotRanges } from './hot-list.js';
import { Loader, PIECE_BLOCKS, type Supply } from './loader.js';
import { type Stream, StreamedWrites, Streams } from './streams.js';
import { verifyStore } from './verify.js';

const HOT_LIST_PERIOD_MS = 60_000;
const WARMING_DEPTH = 4;
/** Two misses with fewer cached blocks between them share one read from the origin. */
const MAX_BRIDGED_BLOCKS = CHUNK_BLOCKS;
/** A hit that takes more reads than these, and one for so many blocks, is worth storing anew. */
const MAX_PIECES = 2;
const BLOCKS_PER_PIECE = 4;
const REQUESTS_BEFORE_READ_AHEAD = 3;
const MAX_WINDOW_BLOCKS = (4 * MIB) / BLOCK_BYTES;
/** A block that the source cannot read costs the range around it, and no more. */
const passOverBadBlock = ignoring('IO');

/** The cooperating side, which hears of the life of the volume. */
export interface CacheWatcher {
  extras(): ReadCacheExtras;
  closing(): void;
  /** The volume has begun to serve. */
  serving?(): unknown;
  written?(): void;
  sourceChanged?(): void;
}

export interface ReadCacheOptions {
  readonly host: Host;
  readonly origin: Origin;
  /** Lends it more than its own capacity. */
  readonly room?: CacheRoom;
  /** 0 admits everything. */
  readonly sequentialCutoffBytes: number;
  /** To warm from. Another host's takes the place of the saved one. */
  readonly hotList?: Buffer;
  /** Takes the origin's place for misses, which then fetch whole chunks. */
  readonly supply?: Supply;
  readonly watcher?: CacheWatcher;
}

/** Serves each run of a read from the store, from a fetch that is under way, or from the origin. */
export class ReadCache implements CleanReader {
  private readonly map: BlockMap;
  private readonly loader: Loader;
  private readonly reads = new Streams();
  private readonly writes: StreamedWrites | undefined;
  private readonly cutoffBlocks: number;
  private readonly saver: Timer;
  /** Set until it has been fetched. Saving before then would put a shorter list in its place. */
  private hotList: Buffer | undefined;
  private isWarming = false;
  private hasChanged = false;
  private closing: Promise<void> | undefined;
  private hitBytes = 0;
  private missBytes = 0;
  private partialHits = 0;
  /** Hits under way that will be stored anew, unless a write meets them first. */
  private readonly gathering = new Set<{ readonly block: number; readonly end: number }>();

  constructor(
    private readonly parts: ReadCacheOptions,
    private readonly files: CacheFiles,
    readonly store: ChunkStore,
  ) {
    const { host, origin, sequentialCutoffBytes } = parts;
    this.map = store.map;
    this.hotList = parts.hotList;
    this.loader = new Loader(origin, store, host.clock, parts.supply);
    this.cutoffBlocks = Math.ceil(sequentialCutoffBytes / BLOCK_BYTES) || Infinity;
    if (sequentialCutoffBytes > 0) this.writes = new StreamedWrites(this.cutoffBlocks);
    this.saver = every(host.clock, HOT_LIST_PERIOD_MS, () => this.saveHotList());
  }

  read(block: number, target: Buffer): Promise<void> | undefined {
    if (this.closing) return this.parts.origin.read(block, target);
    const end = block + target.length / BLOCK_BYTES;
    const stream = this.reads.follow(block, end);
    const admit = end - stream.start <= this.cutoffBlocks;
    const missedBefore = this.missBytes;
    let waits: Promise<void>[] | undefined;
    let pieces = 0;
    for (let at = block, count; at < end; at += count, pieces++) {
      const slot = this.map.find(at);
      count = slot >= 0 ? this.map.runAt(slot, at, end, true) : this.missRun(at, end);
      const piece = blocksOf(target, at - block, count);
      const wait = slot >= 0 ? this.hit(slot, at, piece) : this.miss(at, piece, admit);
      if (wait) (waits ??= []).push(wait);
    }
    if (this.missBytes > missedBefore) {
      if (this.missBytes - missedBefore < target.length) this.partialHits++;
      this.readAhead(stream);
    }
    let finished = waits && (waits.length === 1 ? waits[0] : allFinished(waits));
    if (pieces > MAX_PIECES + (end - block) / BLOCKS_PER_PIECE && this.missBytes === missedBefore)
      finished = this.gatherAfter(finished, block, target);
    return this.map.index.policy.together ? this.groupAfter(finished, stream.start, end) : finished;
  }

  async prefetch(block: number, count: number): Promise<void> {
    const end = block + Math.min(count, this.capacityBytes / BLOCK_BYTES);
    this.hasChanged = true;
    for (let at = block; at < end && !this.closing; at += PIECE_BLOCKS) {
      await this.loader.load(at, Math.min(end, at + PIECE_BLOCKS));
    }
  }

  invalidate(block: number, count: number): void {
    this.parts.watcher?.written?.();
    this.writes?.written(block, block + count);
    this.forget(block, block + count);
  }

  offer(block: number, data: Buffer): void {
    this.parts.watcher?.written?.();
    this.hasChanged = true;
    forEachRun(
      block,
      block + data.length / BLOCK_BYTES,
      (at) => !this.writes?.has(at) && !this.loader.isPadded(at),
      (start, count) => {
        void this.store.put(start, blocksOf(data, start - block, count), true);
        this.map.index.policy.together?.(start, start + count);
      },
    );
  }

  invalidateAll(): void {
    this.parts.watcher?.sourceChanged?.();
    this.forget(0, Infinity);
  }

  warm(): void {
    this.parts.watcher?.serving?.();
    if (this.hotList === undefined || this.isWarming) return;
    this.isWarming = true;
    const ranges = hotRanges(this.hotList);
    void inParallel(WARMING_DEPTH, ranges, async ({ block, end }) => {
      // What clients have read since the start is worth more than the rest of the list.
      if (this.closing || !this.store.makeRoom(1)) ranges.return(undefined);
      else await this.loader.load(block, end).catch(passOverBadBlock);
    })
      .catch((error) => {
        rethrowBug(error);
        if (!this.closing) this.parts.host.logger.warn(`Warming the read cache stopped: ${messageOf(error)}`);
      })
      .then(() => (this.hotList = undefined));
  }

  async follow(hotList: Buffer, isWanted: () => boolean): Promise<void> {
    const { index } = this.map;
    const listed = chunksIn(hotList);
    for (const slot of [...index.policy.ranking()]) {
      const chunk = index.chunkAt(slot);
      if (!listed.has(chunk)) this.map.drop(chunk * CHUNK_BLOCKS, (chunk + 1) * CHUNK_BLOCKS);
    }
    // If the standby is promoted meanwhile, `warm` goes on with the list.
    this.hotList = hotList;
    for (const { block, end } of hotRanges(hotList)) {
      if (this.closing || !isWanted() || !this.store.makeRoom(1)) return;
      await this.loader.load(block, end).catch(passOverBadBlock);
    }
  }

  listHot(): Buffer {
    return this.hotList ?? encodeHotList(this.map);
  }

  async verify(onProgress?: (doneBytes: number, totalBytes: number) => void): Promise<CacheCheck> {
    // Read-ahead is not compared, so it must not outlive the check.
    this.loader.fetches.spoil(0, Infinity);
    const check = await verifyStore(this.store, this.loader, (doneBytes, totalBytes) => {
      if (this.closing) throw new BelayError('CLOSED', 'The volume was closed during the check.');
      onProgress?.(doneBytes, totalBytes);
    });
    // Peers may hold the same stale blocks, and would hand them straight back.
    if (check.staleBlocks > 0) this.parts.watcher?.written?.();
    return check;
  }

  stats(): ReadCacheStats {
    const pool = this.map instanceof DedupMap ? this.map.pool : undefined;
    const dedup = pool && { storedBytes: pool.size * CHUNK_BYTES, contentLookups: pool.lookups };
    const cooperation = this.parts.watcher?.extras();
    return {
      capacityBytes: this.capacityBytes,
      cachedBytes: this.map.cachedBlocks * BLOCK_BYTES,
      hitBytes: this.hitBytes,
      missBytes: this.missBytes,
      partialHits: this.partialHits,
      ...((dedup ?? cooperation) && { extras: { ...dedup, ...cooperation } }),
    };
  }

  close(seal?: string): Promise<void> {
    if (this.closing) return this.closing;
    this.parts.watcher?.closing();
    this.saver.cancel();
    this.saveHotList();
    if (seal !== undefined) this.files.saveSnapshot(this.store, seal);
    this.store.freeze();
    this.parts.room?.detach();
    return (this.closing = this.files.close());
  }

  /** With what the log could spare now. */
  private get capacityBytes(): number {
    const offeredFrames = Math.floor((this.parts.room?.offeredBytes ?? 0) / CHUNK_BYTES);
    return Math.max(this.map.space.frames, offeredFrames) * CHUNK_BYTES;
  }

  private hit(slot: number, block: number, target: Buffer): Promise<void> | undefined {
    const outcome = this.store.read(slot, block, target);
    if (typeof outcome === 'boolean') return this.finishHit(outcome, block, target);
    return outcome.then((isGood) => this.finishHit(isGood, block, target));
  }

  private finishHit(isGood: boolean, block: number, target: Buffer): Promise<void> | undefined {
    if (isGood) return void (this.hitBytes += target.length);
    this.missBytes += target.length;
    return this.loader.fetch(block, target, true);
  }

  /** How many blocks from `block`, which is not in the store, one call of `miss` can bring. */
  private missRun(block: number, end: number): number {
    const fetch = this.loader.fetches.find(block);
    let last = block;
    for (let at = block + 1; at < end && at - last <= (fetch ? 1 : MAX_BRIDGED_BLOCKS); at++) {
      if (fetch ? fetch.isFresh(at) : this.loader.isMissing(at)) last = at;
    }
    return last + 1 - block;
  }

  private miss(block: number, target: Buffer, admit: boolean): Promise<void> | undefined {
    this.missBytes += target.length;
    this.hasChanged = true;
    if (admit) this.map.index.policy.missed?.(block, block + target.length / BLOCK_BYTES);
    const fetch = this.loader.fetches.find(block);
    if (fetch) return this.loader.join(fetch, block, target, admit);
    const fetching = this.loader.demand(block, target, admit);
    if (target.length <= 2 * BLOCK_BYTES) return fetching;
    return fetching?.catch((error) => this.readAroundCached(error, block, target, admit));
  }

  /** A fetch may have failed on a block that it only bridged, since the cache has it. */
  private readAroundCached(error: unknown, block: number, target: Buffer, admit: boolean): Promise<void> {
    const end = block + target.length / BLOCK_BYTES;
    const isCached = (at: number): boolean => this.map.find(at) >= 0;
    const cached: number[] = [];
    for (let at = block; at < end; at++) if (isCached(at)) cached.push(at);
    if (!hasCode(error, 'IO') || cached.length === 0) throw error;
    const waits: Promise<void>[] = [];
    const fetch = (at: number, count: number): void =>
      void waits.push(this.loader.fetch(at, blocksOf(target, at - block, count), admit));
    forEachRun(block, end, (at) => !isCached(at), fetch);
    for (const at of cached) {
      const wait = this.hit(this.map.find(at), at, blocksOf(target, at - block));
      if (wait) waits.push(wait);
    }
    return allFinished(waits);
  }

  /** Blocks that were cached one by one lie apart. Once they are read together, they are stored together. */
  private gatherAfter(
    reading: Promise<void> | undefined,
    block: number,
    data: Buffer,
  ): Promise<void> | undefined {
    if (!reading) return void this.store.gather(block, data);
    const range = { block, end: block + data.length / BLOCK_BYTES };
    this.gathering.add(range);
    return reading
      .then(() => void (this.gathering.has(range) && this.store.gather(block, data)))
      .finally(() => this.gathering.delete(range));
  }

  private groupAfter(
    reading: Promise<void> | undefined,
    block: number,
    end: number,
  ): Promise<void> | undefined {
    const group = (): undefined => void this.map.index.policy.together?.(block, end);
    return reading ? reading.then(group) : group();
  }

  /** The window grows with the stream, and is topped up when half of it has been read. */
  private readAhead(stream: Stream): void {
    if (stream.requests < REQUESTS_BEFORE_READ_AHEAD) return;
    const windowBlocks = Math.min(2 * (stream.end - stream.start), MAX_WINDOW_BLOCKS);
    if (stream.aheadEnd - stream.end > windowBlocks / 2) return;
    const goal = Math.ceil((stream.end + windowBlocks) / CHUNK_BLOCKS) * CHUNK_BLOCKS;
    for (let at = Math.max(stream.aheadEnd, stream.end); at < goal; stream.aheadEnd = at) {
      const end = Math.min(goal, at + PIECE_BLOCKS);
      if (!this.loader.readAhead(at, end)) return;
      at = end;
    }
  }

  private forget(block: number, end: number): void {
    this.map.drop(block, end);
    this.loader.fetches.spoil(block, end);
    if (this.gathering.size === 0) return;
    for (const range of this.gathering)
      if (block < range.end && end > range.block) this.gathering.delete(range);
  }

  private saveHotList(): void {
    if (!this.hasChanged || this.hotList !== undefined || this.map.index.size === 0) return;
    this.hasChanged = false;
    this.files.saveHotList(this.store);
  }
}
