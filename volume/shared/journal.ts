import type { DiskFile, Folder } from '../../src/host/disk.js';
import { crc32c } from '../../src/util/checksum.js';
import { OUTBOX_PREFIX } from '../folder/stored-volume.js';
import { PIECE_BYTES } from './protocol.js';
import type { Change } from './route.js';

// An entry is a checksum (4), the kind (1), the start (8) and the end (8) as doubles, and any data.
const HEAD_BYTES = 21;
const KINDS = ['data', 'zero', 'hole'] as const;
const FILE_NAME = new RegExp(`^${OUTBOX_PREFIX}([0-9a-f]{16})-(\\d+)-(\\d+)$`);
const ASIDE_PREFIX = 'aside-';

export interface Restored {
  readonly session: string;
  readonly epoch: number;
  /** Oldest first. Undefined if they cannot be trusted. */
  readonly changes: readonly Change[] | undefined;
}

/**
 * Keeps lazy writes through `kill -9`. It is never synced, so a removed file could come back after a reboot: the
 * checksums start from the boot's id for that reason. A file holds the writes between two commits.
 */
export class Journal {
  private files: { readonly name: string; readonly number: number }[] = [];
  private active: DiskFile | undefined;
  private activeBytes = 0;
  private nextNumber = 0;
  private readonly seed: number;

  constructor(
    private readonly folder: Folder,
    bootId: string,
  ) {
    this.seed = crc32c(bootId);
  }

  get isEmpty(): boolean {
    return this.files.length === 0;
  }

  /** What an earlier process left, if anything. */
  async restore(): Promise<Restored | undefined> {
    const found = this.folder.list().flatMap((name) => {
      const match = FILE_NAME.exec(name);
      return match ? [{ name, session: match[1], epoch: Number(match[2]), number: Number(match[3]) }] : [];
    });
    if (found.length === 0) return undefined;
    this.files = found.sort((a, b) => a.number - b.number);
    const { session, epoch, number } = found.at(-1)!;
    this.nextNumber = number + 1;
    const changes: Change[] = [];
    // An older write must never be repeated without the newer ones, so one bad entry spoils all.
    for (const file of found)
      if (file.session !== session || !this.parse(await this.load(file.name), changes))
        return { session, epoch, changes: undefined };
    return { session, epoch, changes };
  }

  /** After it throws, nothing may be appended until the journal is empty. */
  append(session: string, epoch: number, { start, end, kind, data }: Change): void {
    if (!this.active) {
      const file = {
        name: `${OUTBOX_PREFIX}${session}-${epoch}-${this.nextNumber}`,
        number: this.nextNumber++,
      };
      this.files.push(file);
      this.active = this.folder.open(file.name);
      this.activeBytes = 0;
    }
    const head = Buffer.allocUnsafe(HEAD_BYTES);
    head[4] = KINDS.indexOf(kind);
    head.writeDoubleLE(end, head.writeDoubleLE(start, 5));
    const headCrc = crc32c(head.subarray(4), this.seed);
    head.writeUInt32LE(data ? crc32c(data, headCrc) : headCrc);
    this.active.write(this.activeBytes, data ? [head, data] : [head]);
    this.activeBytes += HEAD_BYTES + (data?.length ?? 0);
  }

  /** Later writes go to another file. The result names all so far, to `removeBefore`. */
  seal(): number {
    this.active?.close();
    this.active = undefined;
    return this.nextNumber;
  }

  /** Where `removeBefore` leaves what it keeps. */
  get asidePattern(): string {
    return `${this.folder.path}/${ASIDE_PREFIX}${OUTBOX_PREFIX}*`;
  }

  /** The oldest goes first, for the same reason. `keep` sets the files aside, where nothing replays them. */
  removeBefore(sealed: number, keep = false): void {
    while (this.files.length > 0 && this.files[0].number < sealed) {
      const { name } = this.files[0];
      if (keep) this.folder.rename(name, ASIDE_PREFIX + name);
      else this.folder.remove(name);
      this.files.shift();
    }
  }

  private async load(name: string): Promise<Buffer> {
    const file = this.folder.open(name);
    try {
      const bytes = Buffer.allocUnsafe(file.sizeBytes());
      await file.read(0, bytes);
      return bytes;
    } finally {
      file.close();
    }
  }

  /** An entry that the file's end cuts short was never acknowledged. */
  private parse(bytes: Buffer, changes: Change[]): boolean {
    for (let at = 0, next; at + HEAD_BYTES <= bytes.length; at = next) {
      const kind = KINDS.at(bytes[at + 4]);
      const [start, end] = [bytes.readDoubleLE(at + 5), bytes.readDoubleLE(at + 13)];
      const dataBytes = kind === 'data' ? end - start : 0;
      if (!kind || !Number.isInteger(dataBytes) || dataBytes < 0 || dataBytes > PIECE_BYTES) return false;
      next = at + HEAD_BYTES + dataBytes;
      if (next > bytes.length) break;
      if (crc32c(bytes.subarray(at + 4, next), this.seed) !== bytes.readUInt32LE(at)) return false;
      changes.push({
        start,
        end,
        kind,
        data: kind === 'data' ? bytes.subarray(at + HEAD_BYTES, next) : undefined,
      });
    }
    return true;
  }
}
