import type { Position } from '../log/layout.js';
import type { RangeKind } from '../log/record.js';
import { partitionPoint } from '../util/number-queue.js';

export interface LoggedRange {
  readonly block: number;
  readonly count: number;
  readonly kind: RangeKind;
  readonly position: Position;
}

/** Ranges that do not overlap, in order. A new one replaces what it covers. */
export class RangeMap {
  ranges: LoggedRange[] = [];

  set(range: LoggedRange): void {
    const { ranges } = this;
    const end = range.block + range.count;
    const from = this.firstEndingAfter(range.block);
    const to = partitionPoint(ranges.length, (index) => ranges[index].block < end);
    const pieces = [range];
    if (from < to) {
      const [left, right] = [ranges[from], ranges[to - 1]];
      const rightEnd = right.block + right.count;
      if (left.block < range.block) pieces.unshift({ ...left, count: range.block - left.block });
      if (rightEnd > end) pieces.push({ ...right, block: end, count: rightEnd - end });
    }
    ranges.splice(from, to - from, ...pieces);
  }

  find(block: number): LoggedRange | undefined {
    const range = this.ranges.at(this.firstEndingAfter(block));
    return range && range.block <= block ? range : undefined;
  }

  dropBefore(position: Position): void {
    this.ranges = this.ranges.filter((range) => range.position >= position);
  }

  private firstEndingAfter(block: number): number {
    const { ranges } = this;
    return partitionPoint(ranges.length, (index) => ranges[index].block + ranges[index].count <= block);
  }
}
