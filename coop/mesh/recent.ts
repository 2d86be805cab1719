import type { Clock } from '../../src/host/clock.js';

/** A map that forgets. An entry lasts for one to two generations, each ended by its age or its size. */
export class Recent<Value> {
  private young = new Map<number, Value>();
  private old = new Map<number, Value>();
  private youngSinceMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly generation: { readonly entries: number; readonly ms: number },
  ) {}

  get(key: number): Value | undefined {
    this.age();
    return this.young.get(key) ?? this.old.get(key);
  }

  set(key: number, value: Value): void {
    this.age();
    this.young.set(key, value);
  }

  delete(key: number): boolean {
    const wasYoung = this.young.delete(key);
    return this.old.delete(key) || wasYoung;
  }

  private age(): void {
    const ageMs = this.clock.nowMs() - this.youngSinceMs;
    if (ageMs < this.generation.ms && this.young.size < this.generation.entries) return;
    this.old = ageMs < 2 * this.generation.ms ? this.young : new Map<number, Value>();
    this.young = new Map();
    this.youngSinceMs += ageMs;
  }
}
