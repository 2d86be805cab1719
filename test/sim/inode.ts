import type { Dice } from './dice.js';
import { Image, PAGE_BYTES, type PageChange, type PagePool } from './pages.js';

type Change = PageChange | { readonly sizeBytes: number; readonly truncates: boolean };

const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);

/** A file: what programs see, what the medium holds, and the changes in between. */
export class Inode {
  image: Image;
  sizeBytes = 0;
  readonly durable: Image;
  private durableBytes = 0;
  private unsynced: Change[] = [];
  /** How many changes have left `unsynced`. */
  private settled = 0;

  constructor(pool: PagePool) {
    this.image = new Image(pool);
    this.durable = new Image(pool);
  }

  write(position: number, data: Buffer): void {
    if (data.length === 0) return;
    for (const change of this.image.write(position, data)) this.unsynced.push(change);
    if (position + data.length <= this.sizeBytes) return;
    this.sizeBytes = position + data.length;
    this.unsynced.push({ sizeBytes: this.sizeBytes, truncates: false });
  }

  /** Fills a new file with zeros, durably. */
  allocate(sizeBytes: number): void {
    for (let index = 0; index * PAGE_BYTES < sizeBytes; index++)
      for (const image of [this.image, this.durable]) image.apply({ index, page: ZERO_PAGE });
    this.sizeBytes = this.durableBytes = sizeBytes;
  }

  truncate(sizeBytes: number): void {
    this.image.zero(sizeBytes, Infinity);
    this.sizeBytes = sizeBytes;
    this.unsynced.push({ sizeBytes, truncates: true });
  }

  /** Names the changes so far, for `finishSync`. */
  startSync(): number {
    return this.settled + this.unsynced.length;
  }

  /** As on Linux, pages whose sync failed stay readable, and no later sync writes them. */
  finishSync(upTo: number, succeeded: boolean): void {
    const changes = this.unsynced.splice(0, Math.max(0, upTo - this.settled));
    this.settled += changes.length;
    for (const change of changes) {
      if (!('index' in change)) this.resize(change.sizeBytes, change.truncates);
      else if (succeeded) this.durable.apply(change);
    }
  }

  powerCut(survival: number, dice: Dice): void {
    for (const change of this.unsynced) {
      if ('index' in change) this.durable.applyAtPowerCut(change, survival, dice);
      else if (dice.chance(survival)) this.resize(change.sizeBytes, change.truncates);
    }
    this.settled += this.unsynced.length;
    this.unsynced = [];
    this.resize(this.durableBytes, true);
    this.image = this.durable.clone();
    this.sizeBytes = this.durableBytes;
  }

  flipBit(position: number, bit = 0): void {
    this.image.flipBit(position, bit);
    if (position < this.durableBytes) this.durable.flipBit(position, bit);
  }

  /** Whether some page on the medium starts with these bytes. A hole before the durable end is a page of zeros. */
  holdsDurably(data: Buffer): boolean {
    const word = data.readInt32LE();
    for (let index = 0; index * PAGE_BYTES < this.durableBytes; index++) {
      const page = this.durable.pages.get(index) ?? ZERO_PAGE;
      if (page.readInt32LE() === word && data.compare(page, 0, data.length) === 0) return true;
    }
    return false;
  }

  /** How many pages a write would have to allocate. */
  holesIn(position: number, lengthBytes: number): number {
    let holes = 0;
    for (let index = Math.floor(position / PAGE_BYTES); index * PAGE_BYTES < position + lengthBytes; index++)
      if (!this.image.pages.has(index)) holes++;
    return holes;
  }

  private resize(sizeBytes: number, truncates: boolean): void {
    if (truncates) this.durable.zero(sizeBytes, Infinity);
    this.durableBytes = truncates ? sizeBytes : Math.max(sizeBytes, this.durableBytes);
  }
}

/** Names and values whose changes reach the medium in atomic batches: a folder's entries, or LevelDB's. */
export class Ledger<T> {
  entries = new Map<string, T>();
  readonly durable = new Map<string, T>();
  private unsynced: ReadonlyMap<string, T | undefined>[] = [];
  private settled = 0;

  change(batch: ReadonlyMap<string, T | undefined>): void {
    applyBatch(this.entries, batch);
    this.unsynced.push(batch);
  }

  startSync(): number {
    return this.settled + this.unsynced.length;
  }

  finishSync(upTo: number): void {
    const batches = this.unsynced.splice(0, Math.max(0, upTo - this.settled));
    this.settled += batches.length;
    for (const batch of batches) applyBatch(this.durable, batch);
  }

  powerCut(survival: number, dice: Dice): void {
    for (const batch of this.unsynced) if (dice.chance(survival)) applyBatch(this.durable, batch);
    this.settled += this.unsynced.length;
    this.unsynced = [];
    this.entries = new Map(this.durable);
  }

  /** Changes an entry behind everyone's back. */
  overwrite(key: string, value: T | undefined): void {
    this.change(new Map([[key, value]]));
    this.finishSync(this.startSync());
  }
}

function applyBatch<T>(entries: Map<string, T>, batch: ReadonlyMap<string, T | undefined>): void {
  for (const [key, value] of batch) {
    if (value === undefined) entries.delete(key);
    else entries.set(key, value);
  }
}
