import { hasCode, isOutOfSpace } from '../errors.js';

/** Of descriptors or memory. */
export function isPassingShortage(error: unknown): boolean {
  return hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM');
}

/** The machine lacks something for now. Nothing is broken. */
export function isShortage(error: unknown): boolean {
  return isOutOfSpace(error) || isPassingShortage(error);
}

/** Errors are the operating system's own, with its codes (ENOSPC, EIO). */
export interface DiskFile {
  sizeBytes(): number;
  /**
   * Fills `target`, with zeros past the end of the file. Returns undefined if it has done so already,
   * which is quickest for pages in memory, and a promise if it reads in the background.
   */
  read(position: number, target: Buffer): Promise<void> | undefined;
  /** Hands all of `parts` to the operating system before it returns, or throws with any part written. */
  write(position: number, parts: readonly Buffer[]): void;
  /**
   * A write for a cache, which may go on in the background. It copies `parts`, and later calls see them. It returns a
   * promise, which never rejects, while the disk is behind, and throws EAGAIN, with nothing written, once it is too
   * far behind. A write that fails in the background leaves older bytes, and a later `fill` throws its error.
   */
  fill?(position: number, parts: readonly Buffer[]): Promise<void> | undefined;
  /** Fills a new file with zeros, durably and in the background, where that makes later writes quicker. */
  preallocate?(sizeBytes: number): Promise<void>;
  truncate(sizeBytes: number): void;
  /** Truncates in the background, after the fills that are under way. */
  shrink?(sizeBytes: number): Promise<void>;
  /** Makes earlier writes, and the size, durable. */
  sync(): Promise<void>;
  /** Reads and syncs that are under way finish first. */
  close(): void;
}

export type StoreEntries = [key: string, value: Buffer][];

/** LevelDB, as far as the catalog uses it. It may lose damaged entries without a word. */
export interface KeyValueStore {
  entries(): Promise<StoreEntries>;
  /** Atomic and synced. An undefined value deletes its key. */
  write(changes: ReadonlyMap<string, Buffer | undefined>): Promise<void>;
  close(): Promise<void>;
}

export interface FileOptions {
  /** It is large, is read at random, and holds nothing that is needed. */
  readonly isCache?: boolean;
  /** It is a segment of a log. */
  readonly isLog?: boolean;
}

/** Writes that the disk has yet to take. */
export interface Backlog {
  /** Writers should wait while there is any. */
  readonly excessBytes: number;
  /** Resolves when the disk has next taken some. Ask only while there is an excess. */
  progress(): Promise<void>;
}

export interface Backlogs {
  readonly log: Backlog;
  readonly fills: Backlog;
}

/** Undefined if there is no excess now. */
export function caughtUp(backlog: Backlog | undefined): Promise<void> | undefined {
  if (!backlog || backlog.excessBytes === 0) return undefined;
  return (async (): Promise<void> => {
    while (backlog.excessBytes > 0) await backlog.progress();
  })();
}

/** How reads and writes run in the background. */
export interface IoStatus {
  readonly backend: 'io_uring' | 'threads';
  /** Why it is not io_uring. */
  readonly reason?: string;
}

export interface FolderOptions {
  /** For rescue: the folder opens, and can be read, even if nothing can be written to it. */
  readonly mayBeReadOnly?: boolean;
}

/** A flat folder that this process has locked. */
export interface Folder {
  readonly path: string;
  readonly backlogs?: Backlogs;
  /** The files, without the lock and the store. */
  list(): string[];
  /** Creates the file if there is none. Close it before it is removed or renamed. */
  open(name: string, options?: FileOptions): DiskFile;
  /** Does nothing if there is no such file. */
  remove(name: string): void;
  /** Replaces any file that has the new name. */
  rename(name: string, to: string): void;
  /** Makes earlier creations and removals durable. */
  sync(): Promise<void>;
  freeBytes(): number;
  openStore(): Promise<KeyValueStore>;
  /** What the store holds, without a write to the folder. */
  readStore?(): Promise<StoreEntries>;
  /** One of the files that stand in for the store. They are not listed. */
  openSpare?(number: number): DiskFile;
  /** Gives the lock up. */
  close(): void;
}

export interface Disk {
  /** Changes whenever writes that were not synced may have been lost. */
  readonly bootId: string;
  /** Undefined until a folder is open. */
  io?(): IoStatus | undefined;
  /** Creates the folder if need be. Rejects with LOCKED if another process has it. */
  openFolder(path: string, options?: FolderOptions): Promise<Folder>;
}
