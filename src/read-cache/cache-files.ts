import { BLOCK_BYTES } from '../block-device.js';
import { messageOf, rethrowBug } from '../errors.js';
import type { DiskFile, Folder } from '../host/disk.js';
import type { Logger } from '../host/host.js';
import { CHUNK_BYTES } from '../util/chunks.js';
import type { ChunkStore } from './chunk-store.js';
import { encodeHotList, MAX_HOT_LIST_BYTES } from './hot-list.js';
import { loadFile, type Saved, type SavedKind, saveFile } from './saved-file.js';
import {
  canSnapshot,
  encodeSnapshot,
  MAX_SNAPSHOT_BYTES,
  restoreSnapshot,
  SNAPSHOT_VERSION,
} from './snapshot.js';

const DATA = 'read.data';
const HOT_LIST: SavedKind = { name: 'read.hot', version: 1, maxBytes: MAX_HOT_LIST_BYTES };
const SNAPSHOT: SavedKind = { name: 'read.index', version: SNAPSHOT_VERSION, maxBytes: MAX_SNAPSHOT_BYTES };

export function dataFileBytes(folder: Folder): number {
  return withDataFile(folder, (file) => file.sizeBytes()) ?? 0;
}

/** For a read cache that is not open. */
export function cutDataFile(folder: Folder, sizeBytes: number): void {
  withDataFile(folder, (file) => {
    if (file.sizeBytes() > sizeBytes) file.truncate(sizeBytes - (sizeBytes % CHUNK_BYTES));
  });
}

/** A failure must not keep the log from its work. It comes up again when the read cache is opened. */
function withDataFile<T>(folder: Folder, work: (file: DiskFile) => T): T | undefined {
  let file: DiskFile | undefined;
  try {
    return folder.list().includes(DATA) ? work((file = folder.open(DATA))) : undefined;
  } catch (error) {
    return void rethrowBug(error);
  } finally {
    file?.close();
  }
}

/** The read cache's files. Losing any of them costs a cold start, and nothing else. */
export class CacheFiles {
  readonly data: DiskFile;
  private saving = Promise.resolve();

  constructor(
    private readonly folder: Folder,
    private readonly sourceKey: string,
    /** What the cache is sure of, in chunks. A snapshot is for one size. */
    private readonly ownFrames: number,
    private readonly logger: Logger,
  ) {
    this.data = folder.open(DATA, { isCache: true });
  }

  async loadHotList(): Promise<Buffer | undefined> {
    return (await this.load(HOT_LIST, this.sourceKey))?.body;
  }

  /** Restores the store if the seal fits. Either way no later start finds the snapshot. */
  async takeSnapshot(store: ChunkStore, seal: string | undefined): Promise<void> {
    if (seal !== undefined && canSnapshot(store)) {
      const snapshot = await this.load(SNAPSHOT, this.labelOf(seal));
      if (snapshot) restoreSnapshot(store, snapshot, this.data.sizeBytes() / BLOCK_BYTES);
    }
    // Synced even if it is not listed: an earlier start may have died between these two lines.
    this.folder.remove(SNAPSHOT.name);
    await this.folder.sync();
  }

  saveHotList(store: ChunkStore): void {
    const list = encodeHotList(store.map);
    this.save(HOT_LIST, () => saveFile(this.folder, HOT_LIST, this.sourceKey, list));
  }

  saveSnapshot(store: ChunkStore, seal: string): void {
    if (!canSnapshot(store)) return;
    const snapshot = encodeSnapshot(store);
    this.save(SNAPSHOT, async () => {
      await this.data.sync();
      await saveFile(this.folder, SNAPSHOT, this.labelOf(seal), snapshot);
    });
  }

  async close(): Promise<void> {
    await this.saving;
    this.data.close();
  }

  private labelOf(seal: string): string {
    return JSON.stringify([this.sourceKey, seal, this.ownFrames]);
  }

  private load(kind: SavedKind, label: string): Promise<Saved | undefined> {
    return loadFile(this.folder, kind, label).catch((error) => void this.complain(kind, 'read', error));
  }

  private save(kind: SavedKind, write: () => Promise<void>): void {
    this.saving = this.saving.then(write).catch((error) => this.complain(kind, 'saved', error));
  }

  private complain({ name }: SavedKind, verb: string, error: unknown): void {
    rethrowBug(error);
    this.logger.warn(
      `${this.folder.path}/${name} cannot be ${verb}: ${messageOf(error)}. The read cache starts colder for it.`,
    );
  }
}
