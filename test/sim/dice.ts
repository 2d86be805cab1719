import { SeededRandom } from '../../src/host/seeded-random.js';

/** The choices that a simulation makes. */
export class Dice extends SeededRandom {
  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  between(low: number, high: number): number {
    return low + this.fraction() * (high - low);
  }

  /** As likely in each decade of the range as in any other. */
  spread(low: number, high: number): number {
    return low * (high / low) ** this.fraction();
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  /** Dice of their own, so that one part's draws do not shift another's. */
  fork(): Dice {
    return new Dice(this.below(2 ** 32));
  }
}
