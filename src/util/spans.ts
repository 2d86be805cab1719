import { BLOCK_BYTES } from '../block-device.js';
import { partitionPoint } from './number-queue.js';

/** A call takes only so many arguments. */
const MAX_SPLICED = 1024;

/** Bytes or blocks of a volume. `end` is left out. */
export interface Range {
  readonly start: number;
  readonly end: number;
}

export interface Span<T> extends Range {
  readonly value: T;
}

export const EVERYTHING: Range = { start: 0, end: Number.MAX_SAFE_INTEGER };

export function overlaps(one: Range, other: Range): boolean {
  return one.start < other.end && other.start < one.end;
}

export function widen({ start, end }: Range, unitBytes = BLOCK_BYTES): Range {
  return { start: start - (start % unitBytes), end: Math.ceil(end / unitBytes) * unitBytes };
}

export function isWholeBlocks({ start, end }: Range): boolean {
  return start % BLOCK_BYTES === 0 && end % BLOCK_BYTES === 0;
}

/** Cuts at the multiples of `unitBytes`. */
export function* piecesOf({ start, end }: Range, unitBytes: number): Generator<Range> {
  for (let at = start; at < end; at += unitBytes - (at % unitBytes))
    yield { start: at, end: Math.min(end, at + unitBytes - (at % unitBytes)) };
}

/** Gives values to ranges. Neighbours with the same value are one span. */
export class Spans<T> {
  private spans: Span<T>[] = [];

  get all(): readonly Span<T>[] {
    return this.spans;
  }

  valueAt(offset: number): T | undefined {
    const span = this.spans.at(this.firstEndingAfter(offset));
    return span && span.start <= offset ? span.value : undefined;
  }

  some(range: Range, passes: (value: T) => boolean): boolean {
    const { spans } = this;
    for (let at = this.firstEndingAfter(range.start); at < spans.length && spans[at].start < range.end; at++)
      if (passes(spans[at].value)) return true;
    return false;
  }

  /** Whether every byte has a value, and each passes. */
  covers(range: Range, passes: (value: T) => boolean): boolean {
    let reached = range.start;
    for (let at = this.firstEndingAfter(reached); reached < range.end; at++) {
      const span = this.spans.at(at);
      if (!span || span.start > reached || !passes(span.value)) return false;
      reached = span.end;
    }
    return true;
  }

  /** Undefined stands for no value, before and after. */
  update({ start, end }: Range, change: (value: T | undefined) => T | undefined): void {
    const { spans } = this;
    // Spans that only touch the range are taken too, so that they can merge.
    const from = this.firstEndingAfter(start - 1);
    const to = partitionPoint(spans.length, (index) => spans[index].start <= end);
    const made: Span<T>[] = [];
    const add = (first: number, last: number, value: T | undefined): void => {
      if (first >= last || value === undefined) return;
      const before = made.at(-1);
      const joined = before?.end === first && before.value === value ? made.pop()!.start : first;
      made.push({ start: joined, end: last, value });
    };
    let reached = start;
    for (const old of spans.slice(from, to)) {
      add(old.start, Math.min(old.end, start), old.value);
      if (reached < old.start) add(reached, old.start, change(undefined));
      reached = Math.min(old.end, end);
      if (old.start < reached && start < reached) add(Math.max(old.start, start), reached, change(old.value));
      add(Math.max(old.start, end), old.end, old.value);
    }
    if (reached < end) add(reached, end, change(undefined));
    if (made.length <= MAX_SPLICED) spans.splice(from, to - from, ...made);
    else this.spans = spans.slice(0, from).concat(made, spans.slice(to));
  }

  keep(passes: (value: T) => boolean): void {
    this.spans = this.spans.filter(({ value }) => passes(value));
  }

  clear(): void {
    this.spans = [];
  }

  private firstEndingAfter(offset: number): number {
    const { spans } = this;
    return partitionPoint(spans.length, (index) => spans[index].end <= offset);
  }
}
