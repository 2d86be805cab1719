import { BelayError } from '../src/errors.js';
import type { Folder } from '../src/host/disk.js';
import { crc32c } from '../src/util/checksum.js';
import { KIB } from '../src/util/units.js';
import type { Binding } from './binding.js';

const NAMES = ['fence-a', 'fence-b'];
const MAGIC = 'BELAYFEN';
const VERSION = 2;
/** magic:8 crc:4 version:4 length:4, then JSON and zeros. The checksum covers all that follows it. */
const [CRC_AT, VERSION_AT, LENGTH_AT, BODY_AT] = [8, 12, 16, 20];
const FILE_BYTES = 8 * KIB;

export interface StoreState {
  readonly identity: string;
  /** The identity of the disk behind the store, where that has one. */
  readonly diskIdentity?: string;
  readonly binding: Binding;
}

interface Copy {
  readonly generation: number;
  readonly state: StoreState;
}

/**
 * The store's state, in two files. Both are synced, one after the other, before a change counts. So one
 * torn or damaged file never takes the fence back to an older epoch, as alternating between them would.
 */
export class StateFiles {
  /** The first may be bad, and so is written first. */
  private readonly order = [...NAMES];
  private generation = 0;

  constructor(readonly folder: Folder) {}

  /** Undefined if no state was ever saved here in full. */
  async load(): Promise<StoreState | undefined> {
    const present = this.folder.list();
    const copies: (Copy | undefined)[] = [];
    for (const name of NAMES) copies.push(present.includes(name) ? await this.read(name) : undefined);
    const [first, second] = copies.map((copy) => copy?.generation ?? 0);
    if (second < first) this.order.reverse();
    const newest = copies[second < first ? 0 : 1];
    if (!newest && present.includes(NAMES[1])) {
      throw new BelayError(
        'DAMAGED',
        `Both copies of the fence's state in ${this.folder.path} are damaged, so the store cannot tell who may write. Stop every replicator and replica of this disk. ${startAfreshAdvice(this.folder.path)}`,
      );
    }
    this.generation = newest?.generation ?? 0;
    return newest?.state;
  }

  /** One at a time. */
  async save(state: StoreState): Promise<void> {
    const bytes = encode({ generation: ++this.generation, state });
    for (let left = NAMES.length; left > 0; left--) {
      const file = this.folder.open(this.order[0]);
      try {
        file.write(0, [bytes]);
        await file.sync();
        await this.folder.sync();
      } finally {
        file.close();
      }
      this.order.reverse();
    }
  }

  private async read(name: string): Promise<Copy | undefined> {
    const bytes = Buffer.alloc(FILE_BYTES);
    const file = this.folder.open(name);
    try {
      await file.read(0, bytes);
    } catch {
      // The other copy may still be readable.
      return undefined;
    } finally {
      file.close();
    }
    const intact =
      bytes.toString('latin1', 0, CRC_AT) === MAGIC && bytes.readUInt32BE(CRC_AT) === checksumOf(bytes);
    if (!intact) return undefined;
    const version = bytes.readUInt32BE(VERSION_AT);
    if (version > VERSION) {
      const problem = `${this.folder.path} holds a store's state of format ${version}, and this belay reads ${VERSION}. Upgrade belay.`;
      throw new BelayError('NEWER_FORMAT', problem);
    }
    return JSON.parse(bytes.toString('utf8', BODY_AT, BODY_AT + bytes.readUInt32BE(LENGTH_AT))) as Copy;
  }
}

export function startAfreshAdvice(statePath: string): string {
  return (
    `Stop the store, remove ${statePath} and start it again: it then has a new identity, and counts as another disk. ` +
    'A cache that has dirty data for it writes that back with `belay recover CACHE --force`.'
  );
}

function encode(copy: Copy): Buffer {
  const bytes = Buffer.alloc(FILE_BYTES);
  const body = Buffer.from(JSON.stringify(copy));
  bytes.write(MAGIC);
  bytes.writeUInt32BE(versionFor(copy.state), VERSION_AT);
  bytes.writeUInt32BE(body.length, LENGTH_AT);
  bytes.set(body, BODY_AT);
  bytes.writeUInt32BE(checksumOf(bytes), CRC_AT);
  return bytes;
}

/** Version 2 adds seizures, which an older release would overlook. Without any, that release can still be gone back to. */
function versionFor({ binding }: StoreState): number {
  return binding.forgotSeized || binding.volumes.some(({ seized }) => seized) ? VERSION : 1;
}

function checksumOf(bytes: Buffer): number {
  return crc32c(bytes.subarray(VERSION_AT));
}
