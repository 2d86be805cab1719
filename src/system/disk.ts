import fs from 'node:fs';
import { uptime } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { tryLock } from 'fs-native-extensions';
import {
  type Disk,
  type DiskFile,
  type FileOptions,
  type Folder,
  type FolderOptions,
  type KeyValueStore,
  type StoreEntries,
  isPassingShortage,
  isShortage,
} from '../disk.js';
import { BelayError, hasCode, messageOf } from '../errors.js';
import {
  closeDescriptor,
  openDescriptor,
  outlastShortage,
  refillReserve,
  withReserve,
} from './descriptors.js';
import { ReadPace, SystemFile } from './file.js';
import { Handle } from './handle.js';
import { inUse, openLevel, readLevel } from './store.js';

const LOCK = 'lock';
const STORE = 'catalog';
const SPARE = 'catalog.spare-';
const fsync = promisify(fs.fsync);

class SystemFolder implements Folder {
  private readonly pace = new ReadPace();

  constructor(
    readonly path: string,
    private lock: number | undefined,
    private readonly options: FolderOptions,
  ) {}

  list(): string[] {
    const names = withReserve(() => fs.readdirSync(this.path));
    refillReserve();
    return names.filter((name) => name !== LOCK && name !== STORE && !name.startsWith(SPARE));
  }

  open(name: string, { isCache }: FileOptions = {}): DiskFile {
    const { mayBeReadOnly } = this.options;
    try {
      return new SystemFile(
        new Handle(join(this.path, name), { mayBeReadOnly, isPinned: isCache }),
        this.pace,
      );
    } catch (error) {
      if (!mayBeReadOnly || isPassingShortage(error)) throw error;
      return absentFile(error);
    }
  }

  openSpare(number: number): DiskFile {
    return this.open(SPARE + number);
  }

  remove(name: string): void {
    fs.rmSync(join(this.path, name), { force: true });
  }

  rename(name: string, to: string): void {
    fs.renameSync(join(this.path, name), join(this.path, to));
  }

  sync(): Promise<void> {
    return syncDirectory(this.path);
  }

  freeBytes(): number {
    const { bavail, bsize } = fs.statfsSync(this.path);
    return bavail * bsize;
  }

  async openStore(): Promise<KeyValueStore> {
    const path = join(this.path, STORE);
    fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    const store = await openLevel(path);
    try {
      await syncDirectory(path);
      await this.sync();
      return store;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  readStore(): Promise<StoreEntries> {
    return outlastShortage(() => readLevel(join(this.path, STORE)));
  }

  close(): void {
    if (this.lock !== undefined) closeDescriptor(this.lock);
    this.lock = undefined;
  }
}

/** Stands for a file that is missing, and cannot be created. */
function absentFile(cause: unknown): DiskFile {
  const refuse = (): never => {
    throw cause;
  };
  return {
    sizeBytes: () => 0,
    read: (_, target) => void target.fill(0),
    write: refuse,
    truncate: refuse,
    sync: () => Promise.resolve(),
    close: () => {},
  };
}

async function syncDirectory(path: string): Promise<void> {
  const descriptor = await outlastShortage(() => openDescriptor(path, 'r'));
  await fsync(descriptor).finally(() => closeDescriptor(descriptor));
}

async function openFolder(path: string, options: FolderOptions): Promise<Folder> {
  refillReserve();
  let lock: number | undefined;
  let shared = false;
  try {
    const firstMade = fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    // A folder whose own name is not durable takes its synced files with it.
    for (let made = path; firstMade && made.length >= firstMade.length; made = join(made, '..')) {
      await syncDirectory(join(made, '..'));
    }
    lock = openDescriptor(join(path, LOCK), 'a');
  } catch (error) {
    if (!options.mayBeReadOnly || isPassingShortage(error)) throw unusable(path, error);
    // A file that is open for reading takes only a shared lock, but that and a daemon's exclude each other.
    shared = true;
    lock = openToRead(path);
  }
  if (lock === undefined || tryLock(lock, { shared })) return new SystemFolder(path, lock, options);
  closeDescriptor(lock);
  throw inUse(path);
}

function openToRead(path: string): number | undefined {
  try {
    return openDescriptor(join(path, LOCK), 'r');
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw unusable(path, error);
  }
}

function unusable(path: string, error: unknown): BelayError {
  const cause = hasCode(error, 'EEXIST', 'ENOTDIR') ? 'it is not a folder' : messageOf(error);
  if (isShortage(error)) return new BelayError('IO', `cannot use ${path}: ${cause}`);
  const rescue =
    hasCode(error, 'EROFS') && fs.existsSync(join(path, STORE))
      ? ` \`belay recover ${path}\` writes its dirty data to the source, and needs no write there.`
      : '';
  return new BelayError(
    'BAD_SETTING',
    `cannot use ${path}: ${cause}.${rescue} Choose a folder that this user can write.`,
  );
}

function readBootId(): string {
  try {
    return fs.readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  } catch {
    // The boot time, to ten seconds. Mistaking one boot for two only makes recovery more careful.
    return String(Math.round((Date.now() / 1000 - uptime()) / 10));
  }
}

export const systemDisk: Disk = {
  bootId: readBootId(),
  openFolder: (path, options = {}) => openFolder(resolve(path), options),
};
