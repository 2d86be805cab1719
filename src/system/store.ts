// The catalog's LevelDB.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { tryLock } from 'fs-native-extensions';
import { Level } from 'level';
import { BelayError, hasCode, isOutOfSpace, messageOf } from '../errors.js';
import { type KeyValueStore, type StoreEntries, isShortage } from '../host/disk.js';
import { checkDescriptors, closeDescriptor, openDescriptor } from './io/descriptors.js';

const DESCRIPTORS_TO_OPEN = 6;
const DATA_FILE = /^(CURRENT|MANIFEST-\d+|\d+\.(log|ldb|sst))$/;
/** LevelDB passes on the system's words, and not its codes. */
const SHORTAGES = {
  ENOSPC: /No space left/i,
  EDQUOT: /quota exceeded/i,
  ENFILE: /Too many open files in system/i,
  EMFILE: /Too many open files|No file descriptors/i,
  ENOMEM: /Cannot allocate memory|Out of memory/i,
};

export function inUse(folderPath: string): BelayError {
  return new BelayError(
    'LOCKED',
    `${folderPath} is in use by another belay process. Stop that one, or choose another folder.`,
  );
}

/** `shownAs` names the original of a copy. */
export async function openLevel(path: string, shownAs = path): Promise<KeyValueStore> {
  // LevelDB skips a journal that it cannot open, and then deletes it.
  checkDescriptors(DESCRIPTORS_TO_OPEN);
  // The catalog is small: LevelDB's default buffers would only cost memory.
  const level = new Level<string, Buffer>(path, {
    valueEncoding: 'buffer',
    cacheSize: 2 ** 18,
    writeBufferSize: 2 ** 20,
  });
  const explain = (action: string) => (error: Error) => {
    throw explained(`cannot ${action} ${shownAs}`, shownAs, error);
  };
  await level.open().catch(explain('open'));
  return {
    entries: () => level.iterator().all().catch(explain('read')),
    write: (changes) =>
      level
        .batch<string, Buffer>(
          [...changes].map(([key, value]) => (value ? { type: 'put', key, value } : { type: 'del', key })),
          { sync: true },
        )
        .catch(explain('write')),
    close: () => level.close(),
  };
}

/** LevelDB writes whenever it is opened, so this opens a copy, in the first temporary folder that takes one. */
export async function readLevel(path: string): Promise<StoreEntries> {
  if (!fs.existsSync(path)) return [];
  checkUnlocked(path);
  const files = readDataFiles(path);
  const places = [...new Set([tmpdir(), '/dev/shm', '/run', '/var/tmp'])];
  for (const place of places) {
    const copy = copyTo(place, files);
    if (!copy) continue;
    try {
      const store = await openLevel(copy, path);
      return await store.entries().finally(() => store.close());
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
    } finally {
      fs.rmSync(copy, { recursive: true, force: true });
    }
  }
  throw new BelayError(
    'NO_SPACE',
    `${path} is read from a copy, and none of ${places.join(', ')} takes one. Set TMPDIR to a folder with 4 MiB free.`,
  );
}

/** The folder's own lock file may have been deleted under its daemon. */
function checkUnlocked(path: string): void {
  if (!fs.existsSync(join(path, 'LOCK'))) return;
  const lock = openDescriptor(join(path, 'LOCK'), 'r');
  const isFree = tryLock(lock, { shared: true });
  closeDescriptor(lock);
  if (!isFree) throw inUse(dirname(path));
}

function readDataFiles(path: string): [name: string, bytes: Buffer][] {
  try {
    const names = fs.readdirSync(path).filter((name) => DATA_FILE.test(name));
    return names.map((name) => [name, fs.readFileSync(join(path, name))]);
  } catch (error) {
    throw hasCode(error, 'EIO') ? damaged(path, messageOf(error)) : error;
  }
}

function copyTo(place: string, files: [name: string, bytes: Buffer][]): string | undefined {
  let copy: string | undefined;
  try {
    copy = fs.mkdtempSync(join(place, 'belay-catalog-'));
    for (const [name, bytes] of files) fs.writeFileSync(join(copy, name), bytes);
    return copy;
  } catch (error) {
    if (copy) fs.rmSync(copy, { recursive: true, force: true });
    if (isShortage(error) && !isOutOfSpace(error)) throw error;
    return undefined;
  }
}

function explained(what: string, path: string, error: Error): Error {
  const reason = messageOf(error.cause ?? error);
  if (/corrupt/i.test(reason)) return damaged(path, reason);
  const code = Object.entries(SHORTAGES).find(([, words]) => words.test(reason))?.[0];
  if (!code) return new BelayError('IO', `${what}: ${reason}`);
  return Object.assign(new Error(`${what}: ${reason}`), { code, syscall: 'write' });
}

function damaged(path: string, reason: string): BelayError {
  const advice = `\`belay inspect ${dirname(path)}\` shows what can be recovered.`;
  return new BelayError('DAMAGED', `${path} is damaged (${reason}). ${advice}`);
}
