import fs from 'node:fs';
import { promisify } from 'node:util';
import { BelayError, hasCode, toError } from '../../errors.js';
import { isPassingShortage } from '../../host/disk.js';
import {
  closeDescriptor,
  descriptorLimit,
  openDescriptor,
  outlastShortage,
  reclaimers,
} from './descriptors.js';

const fdatasync = promisify((descriptor: number, done: fs.NoParamCallback) => fs.fdatasync(descriptor, done));
const { O_RDONLY, O_RDWR, O_CREAT, O_DIRECT } = fs.constants;

const SWEEP_EVERY_MS = 1000;

/** Open files, the oldest first. Those that are in use or unsynced may exceed the limit, until their sync is over. */
class OpenFiles {
  private readonly handles = new Set<Handle>();
  private sweeper: NodeJS.Timeout | undefined;

  constructor(private readonly limit: number) {
    reclaimers.push(() => this.handles.forEach((handle) => handle.rest()));
  }

  add(handle: Handle): void {
    let excess = this.handles.size + 1 - this.limit;
    for (const older of this.handles) {
      if (excess-- <= 0) break;
      older.rest();
    }
    this.handles.add(handle);
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_EVERY_MS).unref();
  }

  delete(handle: Handle): void {
    this.handles.delete(handle);
  }

  private sweep(): void {
    for (const handle of this.handles) {
      if (!handle.wasUsed) handle.rest();
      handle.wasUsed = false;
    }
    if (this.handles.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}

const buffered = new OpenFiles(32);
/** Random reads of a large log go to all of its segments. */
const direct = new OpenFiles(Math.min(128, descriptorLimit() / 16));

export interface HandleOptions {
  /** It keeps its descriptor. */
  readonly isPinned?: boolean;
  /** A file that cannot be opened for writing is opened for reading. */
  readonly mayBeReadOnly?: boolean;
  readonly isDirect?: boolean;
  /** Called with each new descriptor. */
  readonly opened?: (descriptor: number) => void;
}

/**
 * A file that has a descriptor only while it is in use. Linux may forget a failed write once a file is closed, so
 * one with unsynced writes is synced first, and the next `sync` reports the outcome.
 */
export class Handle {
  wasUsed = false;
  readonly isDirect: boolean;
  private readonly openFiles: OpenFiles;
  private descriptor: number | undefined;
  private readonly inode: number;
  private users = 0;
  private isUnsynced = false;
  private isClosed = false;
  private restingSync: Promise<void> | undefined;
  private syncFailure: Error | undefined;

  /** Creates the file if there is none. */
  constructor(
    private readonly path: string,
    private readonly options: HandleOptions = {},
    inode?: number,
  ) {
    this.isDirect = options.isDirect === true;
    this.openFiles = this.isDirect ? direct : buffered;
    this.inode =
      inode ??
      fs.statSync(path, { throwIfNoEntry: false })?.ino ??
      fs.fstatSync(this.adopt(openDescriptor(path, O_RDWR | O_CREAT))).ino;
  }

  /** The same file, with a descriptor of its own when it needs one. */
  twin({ isDirect }: { isDirect: boolean }): Handle {
    return new Handle(this.path, { mayBeReadOnly: this.options.mayBeReadOnly, isDirect }, this.inode);
  }

  /** Undefined while descriptors are short. It is good until another file is used, or while it is held. */
  ifAvailable(): number | undefined {
    try {
      return this.current();
    } catch (error) {
      if (!isPassingShortage(error)) throw error;
      return undefined;
    }
  }

  forWriting(): number {
    const descriptor = this.current();
    this.isUnsynced = true;
    return descriptor;
  }

  sizeBytes(): number {
    this.checkOpen();
    return (this.descriptor === undefined ? fs.statSync(this.path) : fs.fstatSync(this.descriptor)).size;
  }

  /** The number of a closed descriptor soon names another file, so work in the background holds it. */
  retain(): void {
    this.users++;
  }

  release(): void {
    if (--this.users === 0 && this.isClosed) this.drop();
  }

  /** Runs `work` with the descriptor, at once unless there is none to be had. */
  async use<T>(work: (descriptor: number) => Promise<T>): Promise<T> {
    this.checkOpen();
    this.retain();
    try {
      this.wasUsed = true;
      const open = (): number => this.descriptor ?? this.adopt(this.reopen());
      return await work(this.descriptor ?? (await outlastShortage(open)));
    } finally {
      this.release();
    }
  }

  sync(): Promise<void> {
    return this.use(async (descriptor) => {
      // Of two syncs at once, only one is told of a failure.
      if (this.restingSync) await this.restingSync;
      this.isUnsynced = false;
      await fdatasync(descriptor);
      const failure = this.syncFailure;
      this.syncFailure = undefined;
      if (failure) throw failure;
    });
  }

  /** Gives the descriptor up, now or after a sync, unless it is in use. */
  rest(): void {
    if (this.users > 0) return;
    if (!this.isUnsynced) return this.drop();
    this.isUnsynced = false;
    this.retain();
    this.restingSync = fdatasync(this.descriptor!)
      .catch((error: unknown) => void (this.syncFailure = toError(error)))
      .then(() => {
        this.restingSync = undefined;
        this.release();
        if (this.users === 0 && !this.isUnsynced) this.drop();
      });
  }

  close(): void {
    this.isClosed = true;
    if (this.users === 0) this.drop();
  }

  private checkOpen(): void {
    if (this.isClosed) throw new BelayError('CLOSED', 'the file is closed');
  }

  private current(): number {
    this.checkOpen();
    this.wasUsed = true;
    return this.descriptor ?? this.adopt(this.reopen());
  }

  private reopen(): number {
    const flags = this.isDirect ? O_DIRECT : 0;
    let descriptor: number;
    try {
      descriptor = openDescriptor(this.path, flags | O_RDWR);
    } catch (error) {
      if (hasCode(error, 'ENOENT')) throw this.gone();
      if (!this.options.mayBeReadOnly) throw error;
      descriptor = openDescriptor(this.path, flags | O_RDONLY);
    }
    if (fs.fstatSync(descriptor).ino === this.inode) return descriptor;
    closeDescriptor(descriptor);
    throw this.gone();
  }

  /** What it held is as lost as in a bad sector. */
  private gone(): Error {
    const error = new Error(`${this.path} was deleted or replaced while it was in use`);
    return Object.assign(error, { code: 'EIO', syscall: 'open' });
  }

  private adopt(descriptor: number): number {
    this.descriptor = descriptor;
    this.options.opened?.(descriptor);
    if (!this.options.isPinned) this.openFiles.add(this);
    return descriptor;
  }

  private drop(): void {
    if (this.descriptor === undefined) return;
    closeDescriptor(this.descriptor);
    this.descriptor = undefined;
    this.openFiles.delete(this);
  }
}
