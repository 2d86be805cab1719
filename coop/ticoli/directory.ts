import { ChunkTable } from '../../src/read-cache/policy/chunk-table.js';
import { SlotLists } from '../../src/read-cache/policy/slot-lists.js';

/** Chunks with more copies than this count as equally rich. */
const MAX_WEALTH = 255;
const END = -1;

export interface Victim {
  readonly holder: number;
  readonly chunk: number;
}

/**
 * Which hosts hold which chunks, as far as they have said. It is a hint: a wrong entry costs a round trip,
 * and a missing one a read from the source. When it is full, it ignores what is new.
 */
export class Directory {
  private readonly table: ChunkTable;
  private readonly counts: Uint16Array;
  /** An entry's copies form a list, the oldest first. */
  private readonly firstCopy: Int32Array;
  private readonly nextCopy: Int32Array;
  private readonly holderOf: Uint16Array;
  /** Copies that were removed form a list too. No copy from `unusedCopy` on has been used. */
  private freeCopy = END;
  private unusedCopy = 0;
  /** The wealth vector: list n has the entries with n copies. */
  private readonly wealth: SlotLists;
  private richestList = 0;

  constructor(maxCopies: number) {
    this.table = new ChunkTable(maxCopies);
    this.counts = new Uint16Array(maxCopies);
    this.firstCopy = new Int32Array(maxCopies);
    this.nextCopy = new Int32Array(maxCopies);
    this.holderOf = new Uint16Array(maxCopies);
    this.wealth = new SlotLists(maxCopies, MAX_WEALTH + 1);
  }

  /** The oldest first. */
  holders(chunk: number): number[] {
    const holders = [];
    const entry = this.table.find(chunk);
    for (let copy = entry < 0 ? END : this.firstCopy[entry]; copy !== END; copy = this.nextCopy[copy]) {
      holders.push(this.holderOf[copy]);
    }
    return holders;
  }

  add(chunk: number, holder: number): void {
    if (this.freeCopy === END && this.unusedCopy === this.holderOf.length) return;
    let entry = this.table.find(chunk);
    if (entry < 0) {
      entry = this.table.add(chunk);
      this.firstCopy[entry] = END;
    }
    let last = END;
    for (let copy = this.firstCopy[entry]; copy !== END; last = copy, copy = this.nextCopy[copy]) {
      if (this.holderOf[copy] === holder) return;
    }
    const copy = this.freeCopy === END ? this.unusedCopy++ : this.freeCopy;
    if (copy === this.freeCopy) this.freeCopy = this.nextCopy[copy];
    this.holderOf[copy] = holder;
    this.nextCopy[copy] = END;
    this.link(entry, last, copy);
    this.recount(entry, +1);
  }

  remove(chunk: number, holder: number): void {
    const entry = this.table.find(chunk);
    if (entry >= 0) this.removeCopy(entry, holder);
  }

  removeHolder(holder: number): void {
    for (let entry = 0; entry < this.table.reach; entry++) {
      if (this.counts[entry] > 0) this.removeCopy(entry, holder);
    }
  }

  /**
   * Removes an evicted copy, and says what to do with it: nothing if others remain, else pass it on, in
   * place of a victim if one is wanted and there is any. The victim is struck off at once.
   */
  evicted(chunk: number, holder: number, wantsVictim: boolean): { victim?: Victim } | undefined {
    this.remove(chunk, holder);
    if (this.table.find(chunk) >= 0) return undefined;
    while (this.richestList > 1 && this.wealth.size(this.richestList) === 0) this.richestList--;
    if (!wantsVictim || this.richestList <= 1) return {};
    const entry = this.wealth.oldest(this.richestList);
    const first = this.firstCopy[entry];
    const copy = this.holderOf[first] === holder ? this.nextCopy[first] : first;
    const victim = { holder: this.holderOf[copy], chunk: this.table.chunkAt(entry) };
    this.removeCopy(entry, victim.holder);
    return { victim };
  }

  private removeCopy(entry: number, holder: number): void {
    for (
      let last = END, copy = this.firstCopy[entry];
      copy !== END;
      last = copy, copy = this.nextCopy[copy]
    ) {
      if (this.holderOf[copy] !== holder) continue;
      this.link(entry, last, this.nextCopy[copy]);
      this.nextCopy[copy] = this.freeCopy;
      this.freeCopy = copy;
      return this.recount(entry, -1);
    }
  }

  private link(entry: number, after: number, copy: number): void {
    if (after === END) this.firstCopy[entry] = copy;
    else this.nextCopy[after] = copy;
  }

  private recount(entry: number, change: number): void {
    if (this.counts[entry] > 0) this.wealth.remove(Math.min(this.counts[entry], MAX_WEALTH), entry);
    const list = Math.min((this.counts[entry] += change), MAX_WEALTH);
    if (list === 0) return this.table.delete(entry);
    this.wealth.addNewest(list, entry);
    this.richestList = Math.max(this.richestList, list);
  }
}
