import { assert, BelayError } from '../../src/errors.js';
import type { Disk, DiskFile, Folder, KeyValueStore } from '../../src/host/disk.js';
import type { Dice } from './dice.js';
import { Inode, Ledger } from './inode.js';
import { PAGE_BYTES, POISON } from './pages.js';
import { never, type SimProcess } from './process.js';
import type { World } from './world.js';

/**
 * none  all is well
 * full  whatever needs new space fails with ENOSPC
 * eio   reads, writes and syncs fail with EIO, each with probability `errorRate`
 * hang  reads and syncs do not finish until the fault is over
 */
export type DiskFault = 'none' | 'full' | 'eio' | 'hang';

export class FolderState {
  readonly files = new Ledger<Inode>();
  readonly store = new Ledger<Buffer>();
  holder: SimProcess | undefined;
}

function systemError(code: 'EIO' | 'ENOSPC'): Error {
  const text = code === 'EIO' ? 'i/o error' : 'no space left on device';
  return Object.assign(new Error(`${code}: ${text}`), { code });
}

/** A machine's disk, which outlives its processes. */
export class SimDisk {
  capacityBytes = 2 ** 40;
  /** A background call takes up to twice this. */
  latencyMs = 0.5;
  /** The share of reads that finish at once. */
  cachedShare = 0.7;
  errorRate = 1;
  canPreallocate = false;
  readonly dice: Dice;
  readonly folders = new Map<string, FolderState>();
  private boots = 1;
  private currentFault: DiskFault = 'none';
  private hung: (() => void)[] = [];

  constructor(readonly world: World) {
    this.dice = world.dice.fork();
  }

  get fault(): DiskFault {
    return this.currentFault;
  }

  set fault(fault: DiskFault) {
    this.currentFault = fault;
    for (const retry of this.hung.splice(0)) retry();
  }

  mount(process: SimProcess): Disk {
    return {
      bootId: `boot-${this.boots}`,
      openFolder: (path) =>
        this.background(process, () => {
          const state = this.folder(path);
          if (state.holder?.alive) throw new BelayError('LOCKED', `${path} is in use by another process.`);
          state.holder = process;
          return new SimFolder(this, process, state, path);
        }),
    };
  }

  folder(path: string): FolderState {
    if (!this.folders.has(path)) this.folders.set(path, new FolderState());
    return this.folders.get(path)!;
  }

  /** Each unsynced change survives with probability `survival`. */
  powerCut(survival = this.dice.pick([0, 0, 0.5, 0.9, 1])): void {
    this.boots++;
    this.hung = [];
    for (const { files, store } of this.folders.values()) {
      files.powerCut(survival, this.dice);
      store.powerCut(survival, this.dice);
      for (const inode of files.entries.values()) inode.powerCut(survival, this.dice);
    }
  }

  /** Flips a bit of some page that was written, and says where. Headers sit at the front, so it leans there. */
  flipRandomBit(): string | undefined {
    const pages = [...this.folders].flatMap(([path, { files }]) =>
      [...files.entries].flatMap(([name, inode]) =>
        [...inode.image.pages.keys()].map((index) => ({ file: `${path}/${name}`, inode, index })),
      ),
    );
    if (pages.length === 0) return undefined;
    const { file, inode, index } = this.dice.pick(pages);
    const reach = Math.min(this.dice.pick([128, PAGE_BYTES]), inode.sizeBytes - index * PAGE_BYTES);
    const position = index * PAGE_BYTES + this.dice.below(reach);
    inode.flipBit(position, this.dice.below(8));
    return `byte ${position} of ${file}`;
  }

  /** Drops some entry of a key-value store, or flips a bit of it, and says which. */
  damageRandomEntry(): string | undefined {
    const entries = [...this.folders].flatMap(([path, { store }]) =>
      [...store.entries].map(([key, value]) => ({ path, store, key, value })),
    );
    if (entries.length === 0) return undefined;
    const { path, store, key, value } = this.dice.pick(entries);
    const damaged = this.dice.chance(0.6) ? undefined : Buffer.from(value);
    if (damaged) damaged[this.dice.below(damaged.length)] ^= 1 << this.dice.below(8);
    store.overwrite(key, damaged);
    return `entry ${key} of ${path} (${damaged ? 'flipped' : 'dropped'})`;
  }

  /** Whether some page of a log starts with these bytes, and would after any power cut. */
  holdsDurably(data: Buffer): boolean {
    for (const { files } of this.folders.values())
      for (const [name, inode] of files.durable)
        if (name.endsWith('.log') && inode.holdsDurably(data)) return true;
    return false;
  }

  freeBytes(): number {
    if (this.fault === 'full') return 0;
    let pages = 0;
    for (const { files } of this.folders.values())
      for (const inode of files.entries.values()) pages += inode.image.pages.size;
    return Math.max(0, this.capacityBytes - pages * PAGE_BYTES);
  }

  failsNow(): boolean {
    return this.fault === 'eio' && this.dice.chance(this.errorRate);
  }

  /** The effect comes some time after the call, and the answer some time after that. Calls overtake each other. */
  background<T>(process: SimProcess, effect: () => T): Promise<T> {
    if (!process.enter()) return never();
    return new Promise((resolve, reject) => {
      const attempt = (): void => {
        if (!process.alive) return;
        if (this.fault === 'hang') return void this.hung.push(start);
        const answerMs = this.dice.fraction() * this.latencyMs;
        try {
          const result = effect();
          process.after(answerMs, () => resolve(result));
        } catch (error) {
          process.after(answerMs, () => reject(error));
        }
      };
      const start = (): void => {
        this.world.scheduler.after(this.dice.fraction() * this.latencyMs, attempt);
      };
      start();
    });
  }
}

class SimFolder implements Folder {
  constructor(
    private readonly disk: SimDisk,
    private readonly process: SimProcess,
    private readonly state: FolderState,
    readonly path: string,
  ) {}

  list(): string[] {
    return [...this.state.files.entries.keys()].sort();
  }

  open(name: string): DiskFile {
    let inode = this.state.files.entries.get(name);
    if (!inode) {
      inode = new Inode(this.disk.world.pages);
      if (this.process.enter()) {
        if (this.disk.failsNow()) throw systemError('EIO');
        if (this.disk.fault === 'full') throw systemError('ENOSPC');
        this.state.files.change(new Map([[name, inode]]));
      }
    }
    return new SimFile(this.disk, this.process, inode);
  }

  remove(name: string): void {
    if (!this.process.enter()) return;
    if (this.disk.failsNow()) throw systemError('EIO');
    this.state.files.change(new Map([[name, undefined]]));
  }

  rename(name: string, to: string): void {
    if (!this.process.enter()) return;
    if (this.disk.failsNow()) throw systemError('EIO');
    const { files } = this.state;
    const inode = files.entries.get(name);
    if (!inode) throw systemError('ENOENT');
    files.change(
      new Map([
        [name, undefined],
        [to, inode],
      ]),
    );
  }

  sync(): Promise<void> {
    const upTo = this.state.files.startSync();
    return this.disk.background(this.process, () => {
      if (this.disk.failsNow()) throw systemError('EIO');
      this.state.files.finishSync(upTo);
    });
  }

  freeBytes(): number {
    return this.disk.freeBytes();
  }

  openStore(): Promise<KeyValueStore> {
    return this.disk.background(this.process, () => {
      if (this.disk.failsNow()) throw systemError('EIO');
      return new SimStore(this.disk, this.process, this.state.store);
    });
  }

  close(): void {
    if (this.state.holder === this.process) this.state.holder = undefined;
  }
}

class SimFile implements DiskFile {
  readonly preallocate?: DiskFile['preallocate'];
  private closed = false;

  constructor(
    private readonly disk: SimDisk,
    private readonly process: SimProcess,
    private readonly inode: Inode,
  ) {
    if (!disk.canPreallocate) return;
    this.preallocate = (sizeBytes) =>
      disk.background(process, () => {
        if (disk.failsNow()) throw systemError('EIO');
        if (sizeBytes > disk.freeBytes()) throw systemError('ENOSPC');
        inode.allocate(sizeBytes);
      });
  }

  sizeBytes(): number {
    return this.inode.sizeBytes;
  }

  read(position: number, target: Buffer): Promise<void> | undefined {
    if (!this.process.alive) return never();
    this.checkOpen();
    const fill = (): undefined => {
      if (this.disk.failsNow()) throw systemError('EIO');
      this.inode.image.read(position, target);
    };
    if (this.disk.fault !== 'hang' && this.disk.dice.chance(this.disk.cachedShare)) return fill();
    target.fill(POISON);
    return this.disk.background(this.process, fill);
  }

  write(position: number, parts: readonly Buffer[]): void {
    if (!this.process.enter(() => this.writeSome(position, parts))) return;
    this.checkOpen();
    if (this.disk.failsNow()) {
      this.writeSome(position, parts);
      throw systemError('EIO');
    }
    for (const part of parts) {
      const holes = this.inode.holesIn(position, part.length);
      if (holes > 0 && holes * PAGE_BYTES > this.disk.freeBytes()) throw systemError('ENOSPC');
      this.inode.write(position, part);
      position += part.length;
    }
  }

  truncate(sizeBytes: number): void {
    if (!this.process.enter()) return;
    this.checkOpen();
    if (this.disk.failsNow()) throw systemError('EIO');
    this.inode.truncate(sizeBytes);
  }

  sync(): Promise<void> {
    this.checkOpen();
    const upTo = this.inode.startSync();
    return this.disk.background(this.process, () => {
      const fails = this.disk.failsNow();
      this.inode.finishSync(upTo, !fails);
      if (fails) throw systemError('EIO');
    });
  }

  close(): void {
    this.closed = true;
  }

  private checkOpen(): void {
    assert(!this.closed, 'a closed file is not used');
  }

  /** The kernel copies page by page, and can be stopped between any two. */
  private writeSome(position: number, parts: readonly Buffer[]): void {
    const data = Buffer.concat(parts);
    const end = position + this.disk.dice.below(data.length + PAGE_BYTES);
    this.inode.write(position, data.subarray(0, Math.max(0, end - (end % PAGE_BYTES) - position)));
  }
}

class SimStore implements KeyValueStore {
  private closed = false;

  constructor(
    private readonly disk: SimDisk,
    private readonly process: SimProcess,
    private readonly ledger: Ledger<Buffer>,
  ) {}

  entries(): Promise<[string, Buffer][]> {
    return this.disk.background(this.process, () => {
      if (this.disk.failsNow()) throw systemError('EIO');
      const { entries } = this.ledger;
      return [...entries.keys()].sort().map((key) => [key, Buffer.from(entries.get(key)!)]);
    });
  }

  write(changes: ReadonlyMap<string, Buffer | undefined>): Promise<void> {
    if (this.closed) return Promise.reject(new Error('Database is not open'));
    const batch = new Map([...changes].map(([key, value]) => [key, value && Buffer.from(value)]));
    return this.disk.background(this.process, () => {
      if (this.disk.fault === 'full') throw systemError('ENOSPC');
      if (this.disk.failsNow()) throw systemError('EIO');
      this.ledger.change(batch);
      this.ledger.finishSync(this.ledger.startSync());
    });
  }

  close(): Promise<void> {
    this.closed = true;
    return this.disk.background(this.process, () => {});
  }
}
