import fs from 'node:fs';
import { uptime } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { tryLock } from 'fs-native-extensions';
import { BelayError, hasCode, messageOf } from '../errors.js';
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
} from '../host/disk.js';
import { MIB } from '../util/units.js';
import { SystemFile } from './file.js';
import {
  closeDescriptor,
  openDescriptor,
  outlastShortage,
  refillReserve,
  withReserve,
} from './io/descriptors.js';
import { Drive } from './io/drive.js';
import { Handle } from './io/handle.js';
import { Native } from './io/native.js';
import { PageBudget } from './io/page-budget.js';
import { type Appending, CacheFile, LogFile } from './large-file.js';
import { inUse, openLevel, readLevel } from './store.js';

const LOCK = 'lock';
const STORE = 'catalog';
const SPARE = 'catalog.spare-';
/** The segment that is being written fits. */
const MIN_LOG_PAGE_BYTES = 40 * MIB;
const MIN_CACHE_PAGE_BYTES = 8 * MIB;
const MAX_REMOVING = 4;
const fsync = promisify(fs.fsync);

interface Budgets {
  readonly log: PageBudget;
  readonly cache: PageBudget;
}

class SystemFolder implements Folder {
  private readonly appending: Appending = {};
  private removing = 0;

  constructor(
    readonly path: string,
    private lock: number | undefined,
    private readonly options: FolderOptions,
    readonly backlogs: Drive,
    private readonly budgets: Budgets,
  ) {}

  list(): string[] {
    const names = withReserve(() => fs.readdirSync(this.path));
    refillReserve();
    return names.filter((name) => name !== LOCK && name !== STORE && !name.startsWith(SPARE));
  }

  open(name: string, { isCache, isLog }: FileOptions = {}): DiskFile {
    const { backlogs: drive, budgets } = this;
    const { mayBeReadOnly } = this.options;
    // Reading ahead would take pages that no budget counts.
    const opened =
      isCache || isLog ? (descriptor: number) => drive.native?.stopReadAhead(descriptor) : undefined;
    try {
      const handle = new Handle(join(this.path, name), { mayBeReadOnly, isPinned: isCache, opened });
      if (isCache) return new CacheFile(handle, drive, budgets.cache);
      return isLog ? new LogFile(handle, drive, budgets.log, this.appending) : new SystemFile(handle, drive);
    } catch (error) {
      if (!mayBeReadOnly || isPassingShortage(error)) throw error;
      return absentFile(error);
    }
  }

  openSpare(number: number): DiskFile {
    return this.open(SPARE + number);
  }

  /** Freeing a file's blocks waits for the disk. That happens at its last close, so one is made in the background. */
  remove(name: string): void {
    const path = join(this.path, name);
    let last: number | undefined;
    try {
      if (this.removing < MAX_REMOVING) last = fs.openSync(path, 'r');
    } catch {
      // It is gone already, or is freed in place.
    }
    try {
      fs.rmSync(path, { force: true });
    } finally {
      if (last !== undefined) this.closeInBackground(last);
    }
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

  private closeInBackground(descriptor: number): void {
    this.removing++;
    fs.close(descriptor, () => this.removing--);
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

/** Returns the lock's descriptor. A folder that cannot be written may have no lock. */
async function lockFolder(path: string, options: FolderOptions): Promise<number | undefined> {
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
  if (lock === undefined || tryLock(lock, { shared })) return lock;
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

export interface DiskOptions {
  /** `threads` goes without io_uring, and `plain` without koffi too. */
  readonly io?: string;
  /** What the page cache's budgets are a share of. */
  readonly memoryBytes?: () => number;
}

export function openSystemDisk({ io, memoryBytes }: DiskOptions): Disk {
  const budgets = {
    log: new PageBudget(MIN_LOG_PAGE_BYTES, memoryBytes),
    cache: new PageBudget(MIN_CACHE_PAGE_BYTES, memoryBytes),
  };
  /** By file system, and for good: the kernel may hold their memory. */
  const drives = new Map<number, Drive>();
  const refusal = `BELAY_DISK_IO is ${io}`;
  let native: Native | string | undefined;
  const driveOf = (path: string): Drive => {
    const { dev } = fs.statSync(path);
    native ??= io === 'plain' ? refusal : Native.load();
    if (!drives.has(dev)) drives.set(dev, new Drive(native, io === 'threads' ? refusal : undefined));
    return drives.get(dev)!;
  };
  return {
    bootId: readBootId(),
    io() {
      const all = [...drives.values()].map(({ status }) => status);
      return all.find(({ reason }) => reason) ?? all.at(0);
    },
    async openFolder(given, options = {}) {
      const path = resolve(given);
      const lock = await lockFolder(path, options);
      try {
        return new SystemFolder(path, lock, options, driveOf(path), budgets);
      } catch (error) {
        if (lock !== undefined) closeDescriptor(lock);
        throw error;
      }
    },
  };
}

export const systemDisk = openSystemDisk({ io: process.env.BELAY_DISK_IO });
