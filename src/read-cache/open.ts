import type { Folder } from '../host/disk.js';
import { CHUNK_BLOCKS, CHUNK_BYTES } from '../util/chunks.js';
import { CacheFiles } from './cache-files.js';
import { ChunkStore } from './chunk-store.js';
import type { CleanReader } from './clean-reader.js';
import { DedupMap } from './dedup-map.js';
import { PackedMap } from './packed-map.js';
import { DEFAULT_POLICY, LOCAL_POLICIES } from './policy/local-policies.js';
import type { MakePolicy } from './policy/policy.js';
import { ReadCache, type ReadCacheOptions } from './read-cache.js';

export interface CleanReaderOptions extends ReadCacheOptions {
  readonly folder: Folder;
  /** What the read cache has whatever the log needs. */
  readonly capacityBytes: number;
  /** Files that were saved under another key are for another source. */
  readonly sourceKey: string;
  /** The cache is kept if the last `close` was given the same. */
  readonly seal?: string;
  readonly policy?: MakePolicy;
  readonly dedup?: boolean;
  /** So many chunks' room stays empty, so that an evicted chunk can still be read for a while. */
  readonly restingChunks?: number;
}

export type OpenCleanReader = (options: CleanReaderOptions) => Promise<CleanReader>;

export async function openCleanReader(options: CleanReaderOptions): Promise<ReadCache> {
  const { host, dedup, room, policy = LOCAL_POLICIES[DEFAULT_POLICY], restingChunks = 0 } = options;
  const framesIn = (bytes: number): number => Math.floor(bytes / CHUNK_BYTES);
  const ownFrames = framesIn(options.capacityBytes);
  const maxFrames = Math.max(ownFrames, framesIn(room?.cacheBytes ?? 0));
  const files = new CacheFiles(options.folder, options.sourceKey, ownFrames, host.logger);
  try {
    const map = dedup
      ? new DedupMap(maxFrames, policy)
      : new PackedMap(maxFrames, policy, restingChunks * CHUNK_BLOCKS);
    const store = new ChunkStore(files.data, map, host, room);
    map.resize(Math.max(ownFrames, framesIn(room?.readBytes ?? 0)));
    await files.takeSnapshot(store, options.seal);
    // A cold cache borrows anew, as it fills.
    if (map.index.size === 0) map.resize(ownFrames);
    const sizeBytes = map.space.frames * CHUNK_BYTES;
    if (files.data.sizeBytes() > sizeBytes) files.data.truncate(sizeBytes);
    const hotList = map.index.size === 0 ? (options.hotList ?? (await files.loadHotList())) : undefined;
    room?.attach(sizeBytes, (leftBytes) => store.shrink(leftBytes));
    return new ReadCache({ ...options, hotList }, files, store);
  } catch (error) {
    await files.close();
    throw error;
  }
}
