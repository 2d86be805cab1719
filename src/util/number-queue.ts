/** A first-in, first-out queue of numbers in one typed array, which grows as needed. */
export class NumberQueue {
  private items = new Float64Array(16);
  private start = 0;
  length = 0;

  at(index: number): number {
    return this.items[(this.start + index) % this.items.length];
  }

  push(value: number): void {
    if (this.length === this.items.length) {
      const larger = new Float64Array(Math.ceil(this.length * 1.5));
      larger.set(this.items.subarray(this.start));
      larger.set(this.items.subarray(0, this.start), this.length - this.start);
      this.items = larger;
      this.start = 0;
    }
    this.items[(this.start + this.length++) % this.items.length] = value;
  }

  /** Drops up to `count` from the front. */
  drop(count: number): void {
    count = Math.min(count, this.length);
    this.start = (this.start + count) % this.items.length;
    this.length -= count;
  }

  /** In a queue that never falls: how many are at most `value`. */
  countUpTo(value: number): number {
    return partitionPoint(this.length, (index) => this.at(index) <= value);
  }
}

/** The first index at which `holds` is false, given that it holds up to some index and not after. */
export function partitionPoint(length: number, holds: (index: number) => boolean): number {
  let low = 0;
  for (let high = length; low < high;) {
    const middle = (low + high) >>> 1;
    if (holds(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}
