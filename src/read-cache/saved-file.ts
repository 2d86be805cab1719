import { createHash } from 'node:crypto';
import type { Folder } from '../host/disk.js';
import { crc32c } from '../util/checksum.js';

// Magic (4), version (4), CRC32C of the body (4), SHA-256 of the label (32), then the body.
const MAGIC = 0x43524c42; // "BLRC"
const HEADER_BYTES = 44;

export interface SavedKind {
  readonly name: string;
  /** The one that is written. Earlier ones are read too. */
  readonly version: number;
  readonly maxBytes: number;
}

export interface Saved {
  readonly version: number;
  readonly body: Buffer;
}

/** Durable once it settles. A crash leaves the whole file, or one that `loadFile` turns down. */
export async function saveFile(folder: Folder, kind: SavedKind, label: string, body: Buffer): Promise<void> {
  const file = folder.open(kind.name);
  try {
    file.write(0, [headerFor(kind.version, label, body), body]);
    file.truncate(HEADER_BYTES + body.length);
    await file.sync();
  } finally {
    file.close();
  }
  await folder.sync();
}

/** Nothing, unless the file is whole and was saved under this label. */
export async function loadFile(
  folder: Folder,
  { name, version: newest, maxBytes }: SavedKind,
  label: string,
): Promise<Saved | undefined> {
  if (!folder.list().includes(name)) return undefined;
  const file = folder.open(name);
  try {
    const sizeBytes = file.sizeBytes();
    if (sizeBytes < HEADER_BYTES || sizeBytes > HEADER_BYTES + maxBytes) return undefined;
    const bytes = Buffer.allocUnsafe(sizeBytes);
    await file.read(0, bytes);
    const version = bytes.readUInt32LE(4);
    if (bytes.readUInt32LE(0) === MAGIC && version > newest) {
      throw new Error(`it has format ${version}, and this belay reads format ${newest}`);
    }
    const body = bytes.subarray(HEADER_BYTES);
    const isWhole = version > 0 && headerFor(version, label, body).equals(bytes.subarray(0, HEADER_BYTES));
    return isWhole ? { version, body } : undefined;
  } finally {
    file.close();
  }
}

function headerFor(version: number, label: string, body: Buffer): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32LE(MAGIC, 0);
  header.writeUInt32LE(version, 4);
  header.writeUInt32LE(crc32c(body), 8);
  createHash('sha256').update(label).digest().copy(header, 12);
  return header;
}
