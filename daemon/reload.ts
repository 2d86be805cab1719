// `belay reload`: all is read and checked first, so that a wrong file changes nothing.
import type { Handlers } from '../admin/routes.js';
import { type Layer, resolveSettings } from '../settings/layers.js';
import type { Settings, Values } from '../settings/setting.js';
import { BelayError } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';
import { changedKeys, type Plan } from './plan.js';
import { RENEWABLE_KEYS, type DaemonValues, type Trust } from './trust.js';

export type Configuration = Record<'layers' | 'volumeTables', readonly Layer[]>;

export interface ReloadParts<S extends Settings> {
  readonly settings: S;
  /** What the daemon was started with. */
  readonly values: Values<S> & DaemonValues;
  reread(): Configuration;
  /** The role's own part, for the keys in `ownKeys`. It throws at a mistake. */
  plan?(values: Values<S>, configuration: Configuration): Plan;
  readonly ownKeys?: readonly string[];
}

export function reloadAction<S extends Settings>(
  trust: Trust,
  log: Logger,
  parts: ReloadParts<S>,
): Handlers['reload'] {
  let isRunning = false;
  return async ({ dryRun }) => {
    if (isRunning) throw new BelayError('LOCKED', 'A reload is under way. Try again afterwards.');
    const configuration = parts.reread();
    const values = resolveSettings(parts.settings, configuration.layers) as typeof parts.values;
    const plans = [trust.planRenewal(values), parts.plan?.(values, configuration) ?? []].flat();
    const steps = plans.flatMap((plan) => plan.steps);
    const planned = [...RENEWABLE_KEYS, ...(parts.ownKeys ?? [])];
    const fixed = changedKeys(parts.values, values).filter(
      (key) => !planned.includes(key) && key in parts.settings && !parts.settings[key].flagOnly,
    );
    isRunning = true;
    try {
      for (const step of dryRun ? [] : steps) {
        log.info(`Reloading: ${step.change}.`);
        await step.apply();
      }
    } finally {
      isRunning = false;
    }
    const needsRestart = [...fixed, ...plans.flatMap((plan) => plan.needsRestart)];
    return { changes: steps.map(({ change }) => change), needsRestart };
  };
}
