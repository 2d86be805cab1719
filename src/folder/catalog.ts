import type { z } from 'zod';
import { BelayError, rethrowBug } from '../errors.js';
import {
  type DiskFile,
  type Folder,
  type FolderOptions,
  type KeyValueStore,
  type StoreEntries,
  isShortage,
} from '../host/disk.js';
import { crc32c } from '../util/checksum.js';
import { CatalogSpare } from './catalog-spare.js';

/** Stands for the whole folder. Version 2 has the spare, and escapes blocks in its logs. */
const FORMAT_VERSION = 2;
const SEAL_KEY = 'seal';
/** Holds the newest synced generation outside LevelDB, to tell when LevelDB has gone back in time. */
export const GENERATION_FILE = 'catalog.generation';

/** Written with every change, so that an entry that LevelDB dropped is missed. */
interface Seal {
  readonly version: number;
  readonly generation: number;
  readonly digest: number;
}

/** A folder's small durable facts. Reads come from memory; changes reach the disk in the order made. */
export class Catalog {
  private changed = new Set<string>();
  /** The store may lack more than `changed`. */
  private isStoreBehind: boolean;
  private nextWrite: Promise<void> | undefined;
  private lastWrite: Promise<unknown> = Promise.resolve();
  private closed = false;

  private constructor(
    private readonly folder: Folder,
    private store: KeyValueStore | undefined,
    private readonly counter: DiskFile,
    private readonly spare: CatalogSpare,
    private readonly values: Map<string, Buffer>,
    private generation: number,
    isFromSpare: boolean,
  ) {
    this.isStoreBehind = isFromSpare || !store;
  }

  /** Rejects with DAMAGED if anything that was synced is missing or altered. */
  static async open(folder: Folder, { mayBeReadOnly }: FolderOptions = {}): Promise<Catalog> {
    const { store, entries } = await loadStore(folder, mayBeReadOnly);
    const spare = new CatalogSpare(folder);
    let counter: DiskFile | undefined;
    try {
      counter = folder.open(GENERATION_FILE);
      let { values, generation } = unseal(folder, entries);
      const snapshot = await spare.load();
      const isFromSpare = snapshot !== undefined && snapshot.generation > generation;
      if (isFromSpare) ({ values, generation } = unseal(folder, snapshot.entries));
      if (generation < (await readGeneration(counter))) throw damaged(folder);
      if (!mayBeReadOnly) await folder.sync();
      return new Catalog(folder, store, counter, spare, values, generation, isFromSpare);
    } catch (error) {
      counter?.close();
      spare.close();
      await store?.close();
      throw error;
    }
  }

  get<T>(key: string, schema: z.ZodType<T>): T | undefined {
    const value = this.values.get(key);
    if (!value) return undefined;
    const result = schema.safeParse(decode(value));
    if (!result.success) throw damaged(this.folder);
    return result.data;
  }

  /** The keys that start with `prefix`, without it. */
  keysUnder(prefix: string): string[] {
    return [...this.values.keys()]
      .filter((key) => key.startsWith(prefix))
      .map((key) => key.slice(prefix.length));
  }

  /** Resolves once it is durable. Undefined deletes. A change whose write failed stays in memory, and goes with the next. */
  put(key: string, value: unknown): Promise<void> {
    if (this.closed) return Promise.reject(new BelayError('CLOSED', 'the catalog is closed'));
    if (value === undefined) this.values.delete(key);
    else this.values.set(key, encode(value));
    this.changed.add(key);
    this.nextWrite ??= this.lastWrite.then(() => this.write());
    this.lastWrite = this.nextWrite.catch(rethrowBug);
    return this.nextWrite;
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.lastWrite;
    this.counter.close();
    this.spare.close();
    await this.store?.close();
  }

  private async write(): Promise<void> {
    const { changed } = this;
    this.changed = new Set();
    this.nextWrite = undefined;
    const seal: Seal = {
      version: FORMAT_VERSION,
      generation: ++this.generation,
      digest: digestOf(this.values),
    };
    const entries = new Map(this.values).set(SEAL_KEY, encode(seal));
    try {
      await this.writeStore(entries, changed.add(SEAL_KEY));
    } catch (error) {
      this.isStoreBehind = true;
      // After one failed write, LevelDB refuses all others until it is opened again.
      await this.store?.close().catch(rethrowBug);
      this.store = undefined;
      const snapshot = { generation: seal.generation, entries: [...entries] };
      if (!isShortage(error) || !(await this.spare.save(snapshot))) throw error;
    }
    try {
      this.spare.reserve(entries);
      this.counter.write(0, [encode(String(seal.generation).padStart(16))]);
      await this.counter.sync();
    } catch (error) {
      // The change is durable, and a count that lags only checks less.
      if (!isShortage(error)) throw error;
    }
  }

  private async writeStore(entries: ReadonlyMap<string, Buffer>, keys: Set<string>): Promise<void> {
    this.store ??= await this.folder.openStore();
    if (this.isStoreBehind) for (const [key] of [...entries, ...(await this.store.entries())]) keys.add(key);
    await this.store.write(new Map([...keys].map((key) => [key, entries.get(key)])));
    this.isStoreBehind = false;
  }
}

/** Opening the store writes to it. Where that is not wanted or there is no room, it is opened for the first change. */
async function loadStore(
  folder: Folder,
  mayBeReadOnly = false,
): Promise<{ store?: KeyValueStore; entries: StoreEntries }> {
  if (mayBeReadOnly && folder.readStore) return { entries: await folder.readStore() };
  let store: KeyValueStore | undefined;
  try {
    store = await folder.openStore();
    return { store, entries: await store.entries() };
  } catch (error) {
    await store?.close();
    if (!isShortage(error) || !folder.readStore) throw error;
    return { entries: await folder.readStore() };
  }
}

function encode(value: unknown): Buffer {
  const bytes = Buffer.from(`....${JSON.stringify(value)}`);
  bytes.writeUInt32LE(crc32c(bytes.subarray(4)));
  return bytes;
}

function decode(bytes: Buffer): unknown {
  const intact = bytes.length > 4 && bytes.readUInt32LE() === crc32c(bytes.subarray(4));
  return intact ? JSON.parse(bytes.toString('utf8', 4)) : undefined;
}

function digestOf(values: ReadonlyMap<string, Buffer>): number {
  let digest = 0;
  for (const [key, value] of values) digest = (digest + crc32c(key, value.readUInt32LE())) >>> 0;
  return digest;
}

async function readGeneration(counter: DiskFile): Promise<number> {
  const bytes = Buffer.alloc(Math.min(counter.sizeBytes(), 64));
  await counter.read(0, bytes);
  return Number(decode(bytes) ?? 0);
}

/** The entries without their seal, and its generation. */
function unseal(folder: Folder, entries: StoreEntries): { values: Map<string, Buffer>; generation: number } {
  const values = new Map(entries);
  const sealed = values.get(SEAL_KEY);
  values.delete(SEAL_KEY);
  const seal = (sealed ? decode(sealed) : { version: 0, generation: 0, digest: 0 }) as Seal | undefined;
  if (seal && seal.version > FORMAT_VERSION) {
    throw new BelayError(
      'NEWER_FORMAT',
      `${folder.path} has catalog format ${seal.version}, and this belay reads up to ${FORMAT_VERSION}. Upgrade belay.`,
    );
  }
  const intact = [...values.values()].every((value) => decode(value) !== undefined);
  if (!seal || !intact || seal.digest !== digestOf(values)) throw damaged(folder);
  return { values, generation: seal.generation };
}

export function damaged(folder: Folder): BelayError {
  return new BelayError(
    'DAMAGED',
    `the catalog of ${folder.path} is damaged, and nothing was changed. \`belay inspect\` shows what the folder ` +
      'holds, and `belay recover` can flush it. To go on without it, move the folder aside.',
  );
}
