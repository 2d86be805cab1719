import { assert } from '../errors.js';
import type { Position } from '../log/layout.js';
import type { RecordHeader, RecordKind } from '../log/record.js';
import { blocksMatch } from '../util/checksum.js';
import { SlotTable } from '../util/slot-table.js';
import { type LoggedRange, RangeMap } from './range-map.js';

/** Writers wait for write-back while the log holds this many ranges. */
export const MAX_RANGES = 2 ** 15;
/** A window is sorted by block and place in one 64-bit key: 41 bits and these. */
const PLACE_BITS = 23;
const PLACES = 2 ** PLACE_BITS;
const LOW_BLOCKS = 2 ** (32 - PLACE_BITS);
const NO_BLOCK = -1;

/** What the source must be sent to be as new as the end of a window of the log. Ranges go first. */
export interface WindowPlan {
  readonly ranges: readonly LoggedRange[];
  /** Rising. */
  readonly blocks: number[];
  /** Where each block's data lies. */
  readonly positions: Position[];
  /** The last position that it depends on: the window's own, or that of a copy which supersedes one in it. */
  readonly restsOn: Position;
}

/** Finds the newest copy of each block in a log. It is a ring with a slot for each log block, 17 bytes each. */
export class DirtyIndex {
  /** What the last `find` found, if it found anything. */
  foundKind: RecordKind = 'data';
  start: Position;
  head: Position;
  private readonly blocks: Float64Array;
  private readonly crcs: Uint32Array;
  private readonly table: SlotTable;
  private readonly newestRanges = new RangeMap();
  private loggedRanges: LoggedRange[] = [];
  private lostCount = 0;

  constructor(
    private readonly slots: number,
    start: Position = 0,
  ) {
    this.start = this.head = start;
    this.blocks = new Float64Array(slots);
    this.crcs = new Uint32Array(slots);
    this.table = new SlotTable(this.blocks);
  }

  get isEmpty(): boolean {
    return this.table.size === 0 && this.loggedRanges.length === 0;
  }

  get freeSlots(): number {
    return this.slots - (this.head - this.start);
  }

  /** Without lost blocks: write-back cannot be rid of those, and only a write can. */
  get rangeCount(): number {
    return this.loggedRanges.length - this.lostCount;
  }

  /** A block that is dirty both as data and in a range counts twice. */
  countDirtyBlocks(): number {
    return this.newestRanges.ranges.reduce((sum, { count }) => sum + count, this.table.size);
  }

  /** The blocks that read as EIO. */
  lostBlocks(): number[] {
    return this.newestRanges.ranges.flatMap((range) => (range.kind === 'lost' ? this.stillLost(range) : []));
  }

  stillLost({ block, count, position }: LoggedRange): number[] {
    return Array.from({ length: count }, (_, index) => block + index).filter(
      (one) => this.find(one) === position,
    );
  }

  add(header: RecordHeader): void {
    const { blocks, slots } = this;
    const position = this.head;
    this.head += 1 + header.blockCount;
    assert(this.head - this.start <= slots, 'the index has a slot for every log block');
    let slot = position % slots;
    blocks[slot] = NO_BLOCK;
    const { kind } = header;
    for (let extent = 0, index = 0; extent < header.extentCount; extent++) {
      const block = header.extentBlock(extent);
      const count = header.extentLength(extent);
      if (kind !== 'data') {
        this.addRange({ block, count, kind, position });
        continue;
      }
      for (let step = 0; step < count; step++) {
        if (++slot === slots) slot = 0;
        blocks[slot] = block + step;
        this.crcs[slot] = header.blockCrc(index++);
        this.table.preload(block + step);
      }
    }
    slot = position % slots;
    for (let left = header.blockCount; left > 0; left--) {
      if (++slot === slots) slot = 0;
      this.table.put(slot);
    }
  }

  /** The position of the block's newest copy, or -1 if it is clean. Sets `foundKind`. */
  find(block: number): Position {
    const slot = this.table.find(block);
    const position =
      slot < 0 ? -1 : this.start + ((slot + this.slots - (this.start % this.slots)) % this.slots);
    this.foundKind = 'data';
    if (this.loggedRanges.length === 0) return position;
    const range = this.newestRanges.find(block);
    if (!range || range.position < position) return position;
    this.foundKind = range.kind;
    return range.position;
  }

  crcAt(position: Position): number {
    return this.crcs[position % this.slots];
  }

  /** Whether the blocks are those that were logged from `position` on. */
  matches(position: Position, blocks: Buffer): boolean {
    return blocksMatch(blocks, (index) => this.crcAt(position + index));
  }

  /** Forgets the positions before `end`. */
  retire(end: Position): void {
    for (; this.start < end; this.start++) {
      const slot = this.start % this.slots;
      if (this.blocks[slot] !== NO_BLOCK) this.table.remove(slot);
    }
    if (this.loggedRanges.length === 0) return;
    this.loggedRanges = this.loggedRanges.filter(({ position }) => position >= end);
    this.lostCount = this.loggedRanges.filter(({ kind }) => kind === 'lost').length;
    this.newestRanges.dropBefore(end);
  }

  /** Whether a record from `start` to `end` touches the block. */
  touches(block: number, start: Position, end: Position): boolean {
    const position = this.find(block);
    if (position < end) return position >= start;
    for (let at = start; at < end; at++) if (this.blocks[at % this.slots] === block) return true;
    return this.rangesIn(start, end).some(
      (range) => range.block <= block && block < range.block + range.count,
    );
  }

  /** Plans the window from `start` to `end`. It leaves out data that is superseded before `horizon`, or trimmed if `skipsTrimmed`. */
  plan(start: Position, end: Position, horizon: Position, skipsTrimmed = false): WindowPlan {
    assert(end - start <= PLACES, 'a place in a window fits its sort key');
    const ranges = new RangeMap();
    for (const range of this.rangesIn(start, end)) ranges.set(range);
    const keys = new BigUint64Array(end - start);
    const halves = new Uint32Array(keys.buffer);
    let count = 0;
    let restsOn = end - 1;
    for (let position = start; position < end; position++) {
      const block = this.blocks[position % this.slots];
      if (block === NO_BLOCK) continue;
      const newest = this.find(block);
      if (newest !== position && (newest < horizon || (skipsTrimmed && this.foundKind === 'hole'))) {
        restsOn = Math.max(restsOn, newest);
        continue;
      }
      if (newest !== position && (ranges.find(block)?.position ?? -1) > position) continue;
      halves[2 * count + LOW_HALF] = (block % LOW_BLOCKS) * PLACES + position - start;
      halves[2 * count++ + 1 - LOW_HALF] = Math.floor(block / LOW_BLOCKS);
    }
    keys.subarray(0, count).sort();
    const plan: WindowPlan = { ranges: ranges.ranges, blocks: [], positions: [], restsOn };
    for (let index = 0; index < count; index++) {
      const position = start + (halves[2 * index + LOW_HALF] % PLACES);
      const block = this.blocks[position % this.slots];
      // Copies of one block are sorted oldest first.
      const place = plan.blocks.length - Number(plan.blocks.at(-1) === block);
      plan.blocks[place] = block;
      plan.positions[place] = position;
    }
    return plan;
  }

  /** The plan, less the blocks that a record from `start` on has replaced. */
  withoutReplaced(plan: WindowPlan, start: Position): WindowPlan {
    const places = [...plan.blocks.keys()].filter((place) => this.find(plan.blocks[place]) < start);
    const [blocks, positions] = [plan.blocks, plan.positions].map((list) => places.map((at) => list[at]));
    if (plan.ranges.length === 0) return { ...plan, blocks, positions };
    const ranges = new RangeMap();
    for (const range of [...plan.ranges, ...this.rangesIn(start, this.head)]) ranges.set(range);
    for (let position = start; position < this.head; position++) {
      const block = this.blocks[position % this.slots];
      if (block !== NO_BLOCK && ranges.find(block)) ranges.set({ block, count: 1, kind: 'zero', position });
    }
    return { ...plan, blocks, positions, ranges: ranges.ranges.filter(({ position }) => position < start) };
  }

  /** Plans only the holes from `start` on that nothing has replaced. They may be sent before their turn. */
  planHoles(start: Position): WindowPlan {
    const ranges = this.newestRanges.ranges.filter(
      ({ kind, position }) => kind === 'hole' && position >= start,
    );
    return { ranges, blocks: [], positions: [], restsOn: this.head - 1 };
  }

  private rangesIn(start: Position, end: Position): LoggedRange[] {
    return this.loggedRanges.filter(({ position }) => start <= position && position < end);
  }

  private addRange(range: LoggedRange): void {
    this.loggedRanges.push(range);
    if (range.kind === 'lost') this.lostCount++;
    this.newestRanges.set(range);
  }
}

/** Which 32-bit half of a 64-bit number comes first on this processor. */
const LOW_HALF = new Uint32Array(BigUint64Array.of(1n).buffer)[1];
