// Plays failures out machine by machine. Losses are far too rare to wait for, so after a first failure the
// survivors are made to die early half of the time, and each outcome is weighted back (importance sampling).
import type { Random } from '../../src/host/host.js';
import type { Risks } from './model.js';

const EARLY_SHARE = 0.5;

export interface Estimate {
  readonly value: number;
  readonly standardError: number;
}

class Mean {
  #count = 0;
  #mean = 0;
  #squares = 0;

  add(sample: number): void {
    const step = sample - this.#mean;
    this.#mean += step / ++this.#count;
    this.#squares += step * (sample - this.#mean);
  }

  get estimate(): Estimate {
    return { value: this.#mean, standardError: Math.sqrt(this.#squares / (this.#count - 1) / this.#count) };
  }
}

export class CircleSimulation {
  readonly #alonePerYear: number;
  readonly #togetherPerYear: number;
  /** An incident is the first failure in a whole circle, and what follows from it. */
  readonly incidentsPerYear: number;

  constructor(
    private readonly risks: Risks,
    private readonly replicas: number,
    private readonly random: Random,
  ) {
    this.#togetherPerYear = risks.failuresPerYear * risks.correlatedShare;
    this.#alonePerYear = risks.failuresPerYear - this.#togetherPerYear;
    this.incidentsPerYear = (replicas + 1) * this.#alonePerYear + this.#togetherPerYear;
  }

  /** Time in service, divided by losses. */
  meanYearsToLoss(incidents: number): Estimate {
    const [years, losses] = [new Mean(), new Mean()];
    for (let count = 0; count < incidents; count++) {
      years.add(this.#wait(this.incidentsPerYear));
      losses.add(this.#incident());
    }
    const value = years.estimate.value / losses.estimate.value;
    const relativeErrors = [years, losses].map(({ estimate }) => estimate.standardError / estimate.value);
    return { value, standardError: value * Math.hypot(...relativeErrors) };
  }

  /** Follows many volumes, and gives the share that has lost data by each of `years`, which ascend. */
  lossChances(years: readonly number[], volumes: number): Estimate[] {
    const chances = years.map(() => new Mean());
    for (let count = 0; count < volumes; count++) {
      let lost = 0;
      let next = this.#wait(this.incidentsPerYear);
      for (const [at, year] of years.entries()) {
        for (; next <= year; next += this.#wait(this.incidentsPerYear)) lost += (1 - lost) * this.#incident();
        chances[at].add(lost);
      }
    }
    return chances.map(({ estimate }) => estimate);
  }

  /** A number whose mean is the chance that an incident loses data. */
  #incident(): number {
    // Counted by its share and not drawn, for it may be too rare ever to come up.
    const together = this.#togetherPerYear / this.incidentsPerYear;
    return together === 1 ? 1 : together + (1 - together) * this.#loneFailure();
  }

  #loneFailure(): number {
    const { takeoverYears, dirtyWindowYears } = this.risks;
    const longestYears = dirtyWindowYears + takeoverYears;
    const first = Math.floor(this.random.fraction() * (this.replicas + 1));
    let weight = 1;
    const [replicatorDeath, ...replicaDeaths] = Array.from({ length: this.replicas + 1 }, (_, machine) => {
      if (machine === first) return 0;
      // One that outlives the incident saves the data, so this outcome needs no weight.
      if (this.random.fraction() >= EARLY_SHARE) return Infinity;
      const death = this.random.fraction() * longestYears;
      weight *= (this.#alonePerYear * Math.exp(-this.#alonePerYear * death) * longestYears) / EARLY_SHARE;
      return death;
    });
    const drained = replicatorDeath > dirtyWindowYears;
    const takenOver = replicaDeaths.some((death) => death > replicatorDeath + takeoverYears);
    return drained || takenOver ? 0 : weight;
  }

  #wait(perYear: number): number {
    return -Math.log1p(-this.random.fraction()) / perYear;
  }
}
