// A file is checksum:4, version:4, generation:6, length:4, and that much JSON: the entries, with values in base64.
import { hasCode } from '../errors.js';
import { type DiskFile, type Folder, type StoreEntries, isShortage } from '../host/disk.js';
import { crc32c } from '../util/checksum.js';
import { KIB } from '../util/units.js';

const VERSION = 2;
const HEAD_BYTES = 18;
const MIN_BYTES = 32 * KIB;

interface Snapshot {
  readonly generation: number;
  readonly entries: StoreEntries;
}

/**
 * Room for the catalog while LevelDB can get none: two files that are written in turn, and in place. Space that was
 * only freed for the purpose would go to whatever filled the file system.
 */
export class CatalogSpare {
  /** The one with the newest snapshot comes last. */
  private readonly files: DiskFile[] = [];
  private reservedBytes = 0;

  constructor(private readonly folder: Folder) {}

  /** The newest intact snapshot, if any. */
  async load(): Promise<Snapshot | undefined> {
    this.open();
    const [first, second] = await Promise.all(this.files.map(readSnapshot));
    if (!first || (second && second.generation > first.generation)) return second;
    this.files.reverse();
    return first;
  }

  /** Keeps both files at twice the size that the entries need, as far as there is room. */
  reserve(entries: ReadonlyMap<string, Buffer>): void {
    let neededBytes = HEAD_BYTES;
    for (const [key, value] of entries) neededBytes += key.length + 1.4 * value.length + 12;
    const sizeBytes = Math.max(MIN_BYTES, 2 ** Math.ceil(Math.log2(2 * neededBytes)));
    if (sizeBytes <= this.reservedBytes) return;
    this.open();
    try {
      for (const file of this.files) {
        const end = file.sizeBytes();
        if (end < sizeBytes) file.write(end, [Buffer.alloc(sizeBytes - end)]);
      }
      if (this.files.length === 2) this.reservedBytes = sizeBytes;
    } catch (error) {
      if (!isShortage(error)) throw error;
    }
  }

  /** False if the folder has no spare. */
  async save({ generation, entries }: Snapshot): Promise<boolean> {
    if (this.files.length < 2) return false;
    const json = JSON.stringify(entries.map(([key, value]) => [key, value.toString('base64')]));
    const bytes = Buffer.concat([Buffer.alloc(HEAD_BYTES), Buffer.from(json)]);
    bytes.writeUInt32LE(VERSION, 4);
    bytes.writeUIntLE(generation, 8, 6);
    bytes.writeUInt32LE(bytes.length - HEAD_BYTES, 14);
    bytes.writeUInt32LE(crc32c(bytes.subarray(4)));
    const [older, newer] = this.files;
    // A killed process may have left the newer one unsynced, and the names too.
    await Promise.all([newer.sync(), this.folder.sync()]);
    older.write(0, [bytes]);
    await older.sync();
    this.files.reverse();
    return true;
  }

  close(): void {
    for (const file of this.files) file.close();
  }

  private open(): void {
    try {
      while (this.folder.openSpare && this.files.length < 2)
        this.files.push(this.folder.openSpare(this.files.length));
    } catch (error) {
      if (!isShortage(error)) throw error;
    }
  }
}

/** The catalog's generation file tells if one that is damaged or unreadable was needed. */
async function readSnapshot(file: DiskFile): Promise<Snapshot | undefined> {
  const bytes = Buffer.alloc(Math.max(HEAD_BYTES, file.sizeBytes()));
  try {
    await file.read(0, bytes);
  } catch (error) {
    if (!hasCode(error, 'EIO')) throw error;
    return undefined;
  }
  const end = HEAD_BYTES + bytes.readUInt32LE(14);
  if (bytes.readUInt32LE(4) !== VERSION || bytes.readUInt32LE() !== crc32c(bytes.subarray(4, end)))
    return undefined;
  const pairs = JSON.parse(bytes.toString('utf8', HEAD_BYTES, end)) as [string, string][];
  return {
    generation: bytes.readUIntLE(8, 6),
    entries: pairs.map(([key, value]) => [key, Buffer.from(value, 'base64')]),
  };
}
