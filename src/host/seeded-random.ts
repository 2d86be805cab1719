import type { Random } from './host.js';

/** Repeatable numbers for simulations and tests: a Weyl sequence through MurmurHash3's finalizer. */
export class SeededRandom implements Random {
  private state: number;

  constructor(seed: number) {
    this.state = scramble(seed);
  }

  fraction(): number {
    return this.word() / 2 ** 32;
  }

  /** A whole number in [0, limit). */
  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  id(): string {
    return [this.word(), this.word()].map((word) => word.toString(16).padStart(8, '0')).join('');
  }

  private word(): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    return scramble(this.state);
  }
}

function scramble(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return (value ^ (value >>> 16)) >>> 0;
}
