import fs from 'node:fs';
import { uptime } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { tryLock } from 'fs-native-extensions';
import { Level } from 'level';
import type { Disk, DiskFile, Folder, KeyValueStore } from '../disk.js';
import { BelayError, hasCode, messageOf } from '../errors.js';
import { ReadPace, SystemFile } from './file.js';

const LOCK = 'lock';
const STORE = 'catalog';
const fsync = promisify(fs.fsync);

class SystemFolder implements Folder {
  private readonly pace = new ReadPace();
  private closed = false;

  constructor(
    readonly path: string,
    private readonly lock: number,
  ) {}

  list(): string[] {
    return fs.readdirSync(this.path).filter((name) => name !== LOCK && name !== STORE);
  }

  open(name: string): DiskFile {
    const flags = fs.constants.O_RDWR | fs.constants.O_CREAT;
    return new SystemFile(fs.openSync(join(this.path, name), flags, 0o600), this.pace);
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
    // The catalog is small: LevelDB's default buffers would only cost memory.
    const level = new Level<string, Buffer>(path, {
      valueEncoding: 'buffer',
      cacheSize: 2 ** 18,
      writeBufferSize: 2 ** 20,
    });
    await level.open().catch((error: Error) => {
      const reason = messageOf(error.cause ?? error);
      if (!/corrupt/i.test(reason)) throw new BelayError('IO', `cannot open ${path}: ${reason}`);
      const advice = `\`belay inspect ${this.path}\` shows what can be recovered.`;
      throw new BelayError('DAMAGED', `${path} is damaged (${reason}). ${advice}`);
    });
    await syncDirectory(path);
    await this.sync();
    return {
      entries: () => level.iterator().all(),
      write: (changes) =>
        level.batch<string, Buffer>(
          [...changes].map(([key, value]) => (value ? { type: 'put', key, value } : { type: 'del', key })),
          { sync: true },
        ),
      close: () => level.close(),
    };
  }

  close(): void {
    if (!this.closed) fs.closeSync(this.lock);
    this.closed = true;
  }
}

async function syncDirectory(path: string): Promise<void> {
  const descriptor = fs.openSync(path, 'r');
  await fsync(descriptor).finally(() => fs.closeSync(descriptor));
}

async function openFolder(path: string): Promise<Folder> {
  let lock: number;
  try {
    const firstMade = fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    lock = fs.openSync(join(path, LOCK), 'a', 0o600);
    // A folder whose own name is not durable takes its synced files with it.
    for (let made = path; firstMade && made.length >= firstMade.length; made = join(made, '..')) {
      await syncDirectory(join(made, '..'));
    }
  } catch (error) {
    const cause = hasCode(error, 'EEXIST', 'ENOTDIR') ? 'it is not a folder' : messageOf(error);
    throw new BelayError(
      'BAD_SETTING',
      `cannot use ${path}: ${cause}. Choose a folder that this user can write.`,
    );
  }
  if (tryLock(lock)) return new SystemFolder(path, lock);
  fs.closeSync(lock);
  throw new BelayError(
    'LOCKED',
    `${path} is in use by another belay process. Stop that one, or choose another folder.`,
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

export const systemDisk: Disk = { bootId: readBootId(), openFolder: (path) => openFolder(resolve(path)) };
