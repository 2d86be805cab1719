// When a busy volume loses acknowledged data, in closed form.
// docs/internals/reliability.md has the derivation.

export const YEAR_MS = 365.25 * 86_400_000;

export interface Risks {
  /** How often one machine loses its copy of the dirty data for good. */
  readonly failuresPerYear: number;
  /** The share of those failures that take the whole circle at once. */
  readonly correlatedShare: number;
  /** From the replicator's death until the circle has flushed. */
  readonly takeoverYears: number;
  /** From a replica's death until the replicator has drained. */
  readonly dirtyWindowYears: number;
}

export const ASSUMPTIONS = [
  'The volume always holds dirty data, and replication is sync.',
  'Machines fail at one constant rate, and a failure destroys the copy for good.',
  'A correlated failure destroys every copy at once; all others are independent.',
  'The loss of any replica starts a drain (--acks is the number of replicas).',
  'A takeover or a drain takes the time given, and then the circle is whole again.',
  'The source, the network and the software lose nothing.',
];

export function lossesPerYear(risks: Risks, replicas: number): number {
  const { failuresPerYear, correlatedShare, takeoverYears, dirtyWindowYears } = risks;
  const alone = failuresPerYear * (1 - correlatedShare);
  const allFailWithin = (years: number): number => (-Math.expm1(-alone * years)) ** replicas;
  const replicatorFirst = allFailWithin(takeoverYears);
  const replicaFirst =
    Math.exp(alone * takeoverYears) * (allFailWithin(dirtyWindowYears + takeoverYears) - replicatorFirst);
  return failuresPerYear * correlatedShare + alone * (replicatorFirst + replicaFirst);
}

/** 1 - R(t). R(t) itself is too near to 1 for a double to hold. */
export function lossChance(risks: Risks, replicas: number, years: number): number {
  return -Math.expm1(-lossesPerYear(risks, replicas) * years);
}
