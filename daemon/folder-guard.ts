// Keeps a daemon from starting afresh where its folder is only out of sight. The first row that fits decides.
//
//   the folder is                     and                                          so
//   a cache that was replaced                                                      refuse: its log is stale
//   the one that was noted                                                         go on
//   new                               /etc/fstab has a bare mount point above it   wait for the mount
//   new, or another cache             the noted mount is absent                    wait for the mount
//   new, where a sole copy was        that one was deleted in place                warn, and go on
//   any, where a sole copy was                                                     refuse, but for --discard-dirty
//   anything else                                                                  go on
import { existsSync, lstatSync, readdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { BelayError, hasCode, messageOf, rethrowBug, shortageOf } from '../src/errors.js';
import { openDataFolder } from '../src/folder/data-folder.js';
import type { Host } from '../src/host/host.js';
import { type FolderNote, NoteFile } from './folder-notes.js';
import { bareMountPointOf, mountOf, readMounts } from './mounts.js';

const MAX_REPLACED = 16;
const DISCARD = 'serve this volume once by itself with --discard-dirty';

/** The folder's file system is not there, and may still come. */
export class MissingMount extends BelayError {
  constructor(message: string) {
    super('NOT_FOUND', message);
  }
}

function isFresh(path: string): boolean {
  try {
    return readdirSync(path).every((name) => name === 'lost+found' || name === 'lock');
  } catch (error) {
    if (shortageOf(error)) throw error;
    // Opening it names any other trouble.
    return hasCode(error, 'ENOENT');
  }
}

/** Device numbers may change at a boot, and inode numbers are used again. */
function inodeOf(path: string): string {
  const found = statSync(path, { bigint: true, throwIfNoEntry: false });
  return found ? `${found.ino}@${found.birthtimeNs}` : '';
}

function wasDeleted({ path, inodes: [own, parent] }: FolderNote): boolean {
  return lstatSync(path, { throwIfNoEntry: false })
    ? inodeOf(path) === own
    : inodeOf(dirname(path)) === parent;
}

function absentMountOf(note: FolderNote | undefined): string | undefined {
  const mount = note?.mount ?? '/';
  return mount === '/' || readMounts().some(({ point }) => point === mount) ? undefined : mount;
}

/** Whether a folder that does not exist may come with its file system. */
export function awaitsMount(path: string, stateFolder: string | undefined): boolean {
  return (
    !existsSync(path) &&
    (bareMountPointOf(path) ?? absentMountOf(new NoteFile(path, stateFolder).read())) !== undefined
  );
}

export class FolderGuard {
  readonly #notes: NoteFile;
  /** Of the cache that was admitted. */
  #id: string | undefined;
  readonly #warnings = new Set<string>();

  constructor(
    private readonly host: Host,
    private readonly path: string,
    stateFolder: string | undefined,
  ) {
    this.#notes = new NoteFile(path, stateFolder);
  }

  /** For a replica or a store. Its circles notice by themselves if its folder is another. */
  admitPeerFolder(): void {
    const note = this.#notes.read();
    if (isFresh(this.path)) {
      this.#checkFstab();
      this.#checkMount(note);
    }
    this.#warnOfMemory();
    this.#save(note, {
      path: this.path,
      mount: mountOf(this.path).point,
      isSoleCopy: false,
      inodes: [],
      replaced: [],
    });
  }

  /** Makes the folder, if it may be made. */
  async admitCache(discardDirty: boolean): Promise<void> {
    const { path } = this;
    this.#id = undefined;
    const note = this.#notes.read();
    let id = isFresh(path) ? undefined : await this.#openedId();
    if (id === undefined) this.#checkFstab();
    else if (note?.replaced.includes(id)) {
      throw new BelayError(
        'FOREIGN',
        `cache ${path} was missing at an earlier start, and the volume went on without it, so its log would overwrite ` +
          `newer writes. Move that folder away, where \`belay inspect\` can still show it, and start again.`,
      );
    }
    const isKnown = id !== undefined && (id === note?.id || id === note?.successor);
    if (note && !isKnown) this.#checkMayReplace(note, id, discardDirty);
    id ??= await this.#openedId();
    if (note?.isSoleCopy && !isKnown) this.#save(note, { ...note, successor: id });
    this.#id = id;
    this.#warnOfMemory();
  }

  /** Call it before a client can write, when the circle has changed, and after a release. */
  noteCache(isSoleCopy: boolean): void {
    const { path } = this;
    const id = this.#id;
    const inodes = [path, dirname(path)].map(inodeOf);
    const note = this.#notes.read();
    const replaced = [
      ...(note?.replaced ?? []),
      ...(note?.isSoleCopy && note.id && note.id !== id ? [note.id] : []),
    ];
    this.#save(note, {
      path,
      mount: mountOf(path).point,
      inodes,
      id,
      isSoleCopy,
      replaced: replaced.slice(-MAX_REPLACED),
    });
  }

  #checkMayReplace(note: FolderNote, foundId: string | undefined, discardDirty: boolean): void {
    if (!discardDirty) this.#checkMount(note);
    if (!note.isSoleCopy) return;
    const holds = `The cache that was in ${this.path} may have held the only copy of dirty data`;
    if (discardDirty) return this.#warn(`${holds}. It is given up, as --discard-dirty allows.`);
    if (foundId === undefined && wasDeleted(note))
      return this.#warn(`${holds}, and was deleted. Making a new one.`);
    throw new BelayError(
      'NOT_FOUND',
      `${holds}, and ${foundId ? 'another is there now' : 'is missing'}. It was on the file system at ${note.mount}. ` +
        `Mount its disk, or put the folder back. If it is gone for good, ${DISCARD}.`,
    );
  }

  #checkFstab(): void {
    const point = bareMountPointOf(this.path);
    if (point === undefined) return;
    throw new MissingMount(
      `${this.path} belongs on ${point}, which is not mounted. Mount it or, if it is gone for good, take it out of /etc/fstab.`,
    );
  }

  #checkMount(note: FolderNote | undefined): void {
    const point = absentMountOf(note);
    if (point === undefined) return;
    const wayOut = note?.isSoleCopy ? `${DISCARD}, which loses its dirty data` : `delete ${this.#notes.file}`;
    throw new MissingMount(
      `${this.path} was on ${point}, which is not mounted. Mount it or, if it is gone for good, ${wayOut}.`,
    );
  }

  async #openedId(): Promise<string> {
    const data = await openDataFolder(this.host, this.path, 'cache');
    await data.close();
    return data.id;
  }

  #save(old: FolderNote | undefined, note: FolderNote): void {
    try {
      if (note.isSoleCopy || note.mount !== '/' || note.replaced.length > 0) this.#notes.write(note);
      else if (old) this.#notes.remove();
    } catch (error) {
      rethrowBug(error);
      if (shortageOf(error)) throw error;
      this.#warn(
        `No note of ${this.path} can be kept (${messageOf(error)}), so a start without its disk may go unnoticed. ` +
          'Give --state-dir a folder that this user can write, on another file system.',
      );
    }
  }

  #warnOfMemory(): void {
    const { point, type } = mountOf(this.path);
    if (type !== 'tmpfs' && type !== 'ramfs') return;
    this.#warn(
      `${this.path} is in memory (${type} at ${point}), so a reboot loses what it holds, flushed or not. Choose a folder on a disk.`,
    );
  }

  #warn(message: string): void {
    if (!this.#warnings.has(message)) this.host.logger.warn(message);
    this.#warnings.add(message);
  }
}
