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
  /** Fills a new file with zeros, durably and in the background, where that makes later writes quicker. */
  preallocate?(sizeBytes: number): Promise<void>;
  truncate(sizeBytes: number): void;
  /** Makes earlier writes, and the size, durable. */
  sync(): Promise<void>;
  /** Reads and syncs that are under way finish first. */
  close(): void;
}

/** LevelDB, as far as the catalog uses it. It may lose damaged entries without a word. */
export interface KeyValueStore {
  entries(): Promise<[key: string, value: Buffer][]>;
  /** Atomic and synced. An undefined value deletes its key. */
  write(changes: ReadonlyMap<string, Buffer | undefined>): Promise<void>;
  close(): Promise<void>;
}

/** A flat folder that this process has locked. */
export interface Folder {
  readonly path: string;
  /** The files, without the lock and the store. */
  list(): string[];
  /** Creates the file if there is none. */
  open(name: string): DiskFile;
  /** Does nothing if there is no such file. */
  remove(name: string): void;
  /** Replaces any file that has the new name. */
  rename(name: string, to: string): void;
  /** Makes earlier creations and removals durable. */
  sync(): Promise<void>;
  freeBytes(): number;
  openStore(): Promise<KeyValueStore>;
  /** Gives the lock up. */
  close(): void;
}

export interface Disk {
  /** Changes whenever writes that were not synced may have been lost. */
  readonly bootId: string;
  /** Creates the folder if need be. Rejects with LOCKED if another process has it. */
  openFolder(path: string): Promise<Folder>;
}
