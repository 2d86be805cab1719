import { refuse } from '../../src/errors.js';
import type { Random } from '../../src/host/host.js';
import { lossChance, lossesPerYear, type Risks } from './model.js';
import { CircleSimulation, type Estimate } from './monte-carlo.js';

const REPLICA_COUNTS = [0, 1, 2, 3];
const CURVE_POINTS = 10;
const MIN_VOLUMES = 1000;
/** How far the takeover, the dirty window and the horizon may be from a machine's mean life. */
const SCALE_LIMIT = 100;

export interface Comparison {
  readonly closedForm: number;
  readonly monteCarlo: Estimate;
}

export interface Finding {
  readonly replicas: number;
  readonly meanYearsToLoss: Comparison;
  /** 1 - R(t), at even steps up to the horizon. */
  readonly lossChances: readonly (Comparison & { readonly years: number })[];
  /** Of the mean time, and of the chance at the horizon. */
  readonly agrees: boolean;
}

/** Within four standard errors. The 1% is for samples that all come out the same, and so show no error. */
export function agree({ closedForm, monteCarlo }: Comparison): boolean {
  return Math.abs(monteCarlo.value - closedForm) <= Math.max(4 * monteCarlo.standardError, closedForm / 100);
}

function checkScales(
  { failuresPerYear, takeoverYears, dirtyWindowYears }: Risks,
  horizonYears: number,
): void {
  const lifeYears = 1 / failuresPerYear;
  const life = `a machine's mean life of ${Number(lifeYears.toPrecision(3))} years`;
  if (takeoverYears + dirtyWindowYears > lifeYears / SCALE_LIMIT) {
    const message = `The model holds only while the takeover and the dirty window add up to less than 1% of ${life}. Shorten them.`;
    refuse(message);
  }
  if (horizonYears < lifeYears / SCALE_LIMIT || horizonYears > lifeYears * SCALE_LIMIT)
    refuse(`Choose a horizon within a factor of ${SCALE_LIMIT} of ${life}.`);
}

export function studyReliability(
  risks: Risks,
  horizonYears: number,
  trials: number,
  random: Random,
): Finding[] {
  checkScales(risks, horizonYears);
  const steps = Array.from({ length: CURVE_POINTS }, (_, at) => (horizonYears * (at + 1)) / CURVE_POINTS);
  return REPLICA_COUNTS.map((replicas) => {
    const simulation = new CircleSimulation(risks, replicas, random);
    const meanYearsToLoss = {
      closedForm: 1 / lossesPerYear(risks, replicas),
      monteCarlo: simulation.meanYearsToLoss(trials),
    };
    // Enough volumes to see about `trials` incidents.
    const volumes = Math.max(MIN_VOLUMES, trials / Math.max(0.1, simulation.incidentsPerYear * horizonYears));
    const lossChances = simulation.lossChances(steps, volumes).map((monteCarlo, at) => ({
      years: steps[at],
      closedForm: lossChance(risks, replicas, steps[at]),
      monteCarlo,
    }));
    const agrees = agree(meanYearsToLoss) && agree(lossChances[CURVE_POINTS - 1]);
    return { replicas, meanYearsToLoss, lossChances, agrees };
  });
}
