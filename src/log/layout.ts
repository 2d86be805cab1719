import { NumberQueue, partitionPoint } from '../util/number-queue.js';
import type { Branded, Epoch, Sequence } from './record.js';
import type { Segment } from './segment.js';

/** Counts the blocks of a log, headers included, since it was opened. A later write has a higher position. */
export type Position = Branded<'position'>;

/** Records that lie back to back in one segment. */
export interface Span {
  readonly segment: Segment;
  readonly fileBlock: number;
  readonly position: Position;
  readonly first: Sequence;
  last: Sequence;
  end: Position;
}

/** Where each record after the clean mark lies. */
export class Layout {
  tail: Sequence;
  head: Position = 0;
  spans: Span[] = [];
  private readonly starts = new NumberQueue();
  private epochs: { readonly first: Sequence; readonly epoch: Epoch }[] = [];

  constructor(public mark: Sequence) {
    this.tail = mark;
  }

  add(epoch: Epoch, segment: Segment, fileBlock: number, blocks: number): void {
    const { head: position } = this;
    this.addGap();
    this.head += blocks;
    if (this.epochs.at(-1)?.epoch !== epoch) this.epochs.push({ first: this.tail, epoch });
    const span = this.spans.at(-1);
    const follows = span?.last === this.tail - 1 && span.fileBlock + position - span.position === fileBlock;
    if (follows && span.segment === segment) {
      span.last = this.tail;
      span.end = this.head;
    } else {
      this.spans.push({ segment, fileBlock, position, first: this.tail, last: this.tail, end: this.head });
    }
  }

  /** A record that is missing takes no room. */
  addGap(): void {
    this.starts.push(this.head);
    this.tail++;
  }

  /** The mark may pass the tail, which then moves with it. */
  advanceMark(mark: Sequence): void {
    this.starts.drop(mark - this.mark);
    this.mark = mark;
    this.tail = Math.max(this.tail, mark);
    this.spans = this.spans.filter((span) => span.last > mark);
    this.epochs = this.epochs.filter((_, index) => (this.epochs[index + 1]?.first ?? Infinity) > mark + 1);
  }

  /** Where the record ends, and the next begins. Everything up to the mark ends at the mark. */
  endOf(sequence: Sequence): Position {
    return sequence >= this.tail || this.starts.length === 0
      ? this.head
      : this.starts.at(Math.max(0, sequence - this.mark));
  }

  /** The record that holds the position. */
  sequenceAt(position: Position): Sequence {
    return this.mark + this.starts.countUpTo(position);
  }

  /** 0 unless the record lies between the mark and the tail. */
  epochOf(sequence: Sequence): Epoch {
    if (sequence <= this.mark || sequence > this.tail) return 0;
    return this.epochs.findLast(({ first }) => first <= sequence)?.epoch ?? 0;
  }

  /** The last record of the epoch, or of an earlier one. At least the mark. */
  lastUpTo(epoch: Epoch): Sequence {
    const later = this.epochs.find((run) => run.epoch > epoch);
    return later ? Math.max(this.mark, later.first - 1) : this.tail;
  }

  spanAt(position: Position): Span {
    return this.spans[partitionPoint(this.spans.length, (index) => this.spans[index].end <= position)];
  }

  /** Undefined for a record that is missing, or behind the mark. */
  spanOf(sequence: Sequence): Span | undefined {
    const span = this.spans.at(
      partitionPoint(this.spans.length, (index) => this.spans[index].last < sequence),
    );
    return span && span.first <= sequence && sequence > this.mark ? span : undefined;
  }
}
