import type { Position } from '../log/layout.js';
import type { RangeKind } from '../log/record.js';
import { Spans } from '../util/spans.js';

export interface LoggedRange {
  readonly block: number;
  readonly count: number;
  readonly kind: RangeKind;
  readonly position: Position;
}

/** The newest logged range for each block. */
export class RangeMap {
  private readonly spans = new Spans<LoggedRange>();
  private pieces: readonly LoggedRange[] | undefined;

  /** In order, and cut down to what no later range covers. */
  get ranges(): readonly LoggedRange[] {
    return (this.pieces ??= this.spans.all.map(({ start, end, value }) => {
      const count = end - start;
      return count === value.count
        ? value
        : { block: start, count, kind: value.kind, position: value.position };
    }));
  }

  set(range: LoggedRange): void {
    this.spans.update({ start: range.block, end: range.block + range.count }, () => range);
    this.pieces = undefined;
  }

  /** The range as it was logged, uncut. */
  find(block: number): LoggedRange | undefined {
    return this.spans.valueAt(block);
  }

  dropBefore(position: Position): void {
    this.spans.keep((range) => range.position >= position);
    this.pieces = undefined;
  }
}
