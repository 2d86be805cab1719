import fs from 'node:fs';
import { promisify } from 'node:util';
import { BelayError, hasCode, toError } from '../errors.js';
import { closeDescriptor, openDescriptor, outlastShortage } from './descriptors.js';

const fdatasync = promisify((descriptor: number, done: fs.NoParamCallback) => fs.fdatasync(descriptor, done));
const { O_RDONLY, O_RDWR, O_CREAT } = fs.constants;

/** In the process. Files that are in use or unsynced come on top, until their sync is over. */
const MAX_OPEN = 32;
const SWEEP_EVERY_MS = 1000;

/** The oldest first. */
const opened = new Set<Handle>();
let sweeper: NodeJS.Timeout | undefined;

function sweep(): void {
  for (const handle of opened) {
    if (!handle.wasUsed) handle.rest();
    handle.wasUsed = false;
  }
  if (opened.size > 0) return;
  clearInterval(sweeper);
  sweeper = undefined;
}

export interface HandleOptions {
  /** It keeps its descriptor. */
  readonly isPinned?: boolean;
  /** A file that cannot be opened for writing is opened for reading. */
  readonly mayBeReadOnly?: boolean;
}

/**
 * A file that has a descriptor only while it is in use. Linux may forget a failed write once a file is closed, so
 * one with unsynced writes is synced first, and the next `sync` reports the outcome.
 */
export class Handle {
  wasUsed = false;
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
  ) {
    const found = fs.statSync(path, { throwIfNoEntry: false });
    this.inode = (found ?? fs.fstatSync(this.adopt(openDescriptor(path, O_RDWR | O_CREAT)))).ino;
  }

  /** Good until this turn ends, or for as long as `hold` says. */
  forReading(): number {
    this.checkOpen();
    this.wasUsed = true;
    return this.descriptor ?? this.adopt(this.reopen());
  }

  forWriting(): number {
    const descriptor = this.forReading();
    this.isUnsynced = true;
    return descriptor;
  }

  sizeBytes(): number {
    this.checkOpen();
    return (this.descriptor === undefined ? fs.statSync(this.path) : fs.fstatSync(this.descriptor)).size;
  }

  /** The number of a closed descriptor soon names another file, so work in the background holds it. */
  hold(): void {
    this.users++;
  }

  release(): void {
    if (--this.users === 0 && this.isClosed) this.drop();
  }

  /** Runs `work` with the descriptor, at once unless there is none to be had. */
  async use<T>(work: (descriptor: number) => Promise<T>): Promise<T> {
    this.checkOpen();
    this.hold();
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
    this.hold();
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

  private reopen(): number {
    let descriptor: number;
    try {
      descriptor = openDescriptor(this.path, O_RDWR);
    } catch (error) {
      if (hasCode(error, 'ENOENT')) throw this.gone();
      if (!this.options.mayBeReadOnly) throw error;
      descriptor = openDescriptor(this.path, O_RDONLY);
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
    if (this.options.isPinned) return descriptor;
    let excess = opened.size + 1 - MAX_OPEN;
    for (const handle of opened) {
      if (excess-- <= 0) break;
      handle.rest();
    }
    opened.add(this);
    sweeper ??= setInterval(sweep, SWEEP_EVERY_MS).unref();
    return descriptor;
  }

  private drop(): void {
    if (this.descriptor === undefined) return;
    closeDescriptor(this.descriptor);
    this.descriptor = undefined;
    opened.delete(this);
  }
}
