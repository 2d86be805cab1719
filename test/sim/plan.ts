import type { Tunables, VolumeSettings } from '../../src/control/settings.js';
import { KIB } from '../../src/util/units.js';
import type { Dice } from './dice.js';
import { LASTING_FAULTS, type LastingFault } from './lasting.js';

const REPLICAS = ['r1', 'r2', 'r3'];

/** What a seed decides before anything runs. */
export interface Plan {
  /** The source has `firstSectors`, and may grow to `sectors`. */
  readonly firstSectors: number;
  readonly sectors: number;
  readonly fence: 'epoch' | 'lease';
  readonly sourceHasIdentity: boolean;
  /** Where replicators may run, if not on three machines. */
  readonly hosts?: readonly string[];
  readonly replicas: readonly string[];
  readonly witnesses: readonly string[];
  readonly replicaCapacityBytes: number;
  readonly settings: Tunables & Pick<VolumeSettings, 'cacheBytes' | 'heartbeatTimeoutMs' | 'keepWarm'>;
  /** Few kinds, often repeated, reach deeper than all kinds at once. */
  readonly faults: readonly string[];
  readonly episodes: number;
  readonly flushShare: number;
  /** A fault of the source that comes after the others, and stays until all that can be done is done. */
  readonly lasting?: LastingFault;
  readonly ending: 'drain' | 'stop' | 'takeover' | 'forget';
}

/** What a fault wants of the plan. */
export interface Setting {
  /** Replicas and standbys. */
  readonly copies?: number;
  readonly hasWitness?: boolean;
  readonly fence?: Plan['fence'];
  readonly lasting?: LastingFault;
  readonly ending?: Plan['ending'];
  readonly settings?: Partial<Plan['settings']>;
}

export interface Drawable {
  /** How often plans pick it. */
  readonly weight: number;
  setting?(dice: Dice): Setting;
}

export function drawTunables(dice: Dice, replicas: number): Tunables {
  const someAcks = (): number | undefined =>
    replicas > 0 && dice.chance(0.45) ? 1 + dice.below(replicas - 1) : undefined;
  const acks = someAcks();
  return {
    mode: dice.chance(0.8) ? 'write-back' : dice.pick(['write-through', 'write-around'] as const),
    replication: dice.chance(0.7) ? 'sync' : 'async',
    acks,
    hotAcks: acks !== undefined && dice.chance(0.3) ? replicas : undefined,
    maxLagBytes: dice.pick([16, 64, 1024]) * KIB,
    onDegraded: dice.pick(['write-through', 'write-through', 'continue', 'continue', 'pause'] as const),
    ioTimeoutMs: dice.pick([5000, 25_000]),
    writebackDelayMs: dice.pick([0, 20, 1000, 30_000, 30_000]),
    writebackRate: dice.chance(0.1) ? 256 * KIB : 0,
    writebackOrder: dice.chance(0.85) ? 'flush' : 'any',
  };
}

/** All but the faults. */
export function drawPlan(dice: Dice): Plan {
  const replicas = REPLICAS.slice(0, dice.pick([0, 1, 1, 1, 2, 2, 2, 3]));
  const sectors = 8 * dice.pick([4, 12, 12, 48]) + dice.pick([0, 0, 0, 3]);
  return {
    firstSectors: sectors,
    sectors,
    fence: dice.pick(['epoch', 'lease'] as const),
    sourceHasIdentity: dice.chance(0.6),
    replicas,
    witnesses: dice.chance(0.65) ? ['storage'] : [],
    replicaCapacityBytes: dice.pick([256, 4096, 4096]) * KIB,
    settings: {
      ...drawTunables(dice, replicas.length),
      cacheBytes: dice.pick([256, 512, 2048]) * KIB,
      heartbeatTimeoutMs: dice.pick([1000, 1000, 1000, 3000]),
      keepWarm: dice.chance(0.3),
    },
    faults: [],
    episodes: dice.pick([1, 2, 2, 3, 3, 4, 5, 8]),
    flushShare: dice.pick([0.02, 0.1, 0.2, 0.3]),
    ending: dice.pick(['drain', 'drain', 'stop', 'stop', 'takeover', 'takeover', 'forget'] as const),
    lasting: dice.chance(1 / 12) ? dice.pick(LASTING_FAULTS) : undefined,
  };
}

/** Draws the faults, or takes only `focus`. Most plans are then fitted to one of them. */
export function withFaults(plan: Plan, dice: Dice, choices: Record<string, Drawable>, focus?: string): Plan {
  const weighted = Object.entries(choices).flatMap(([name, { weight }]) => Array<string>(weight).fill(name));
  const count = dice.pick([1, 2, 2, 3, 3, 4, 6]);
  const faults = focus ? [focus] : Array.from({ length: count }, () => dice.pick(weighted));
  const drawn = { ...plan, faults };
  if (focus) Object.assign(drawn, { episodes: Math.min(plan.episodes, 3), lasting: undefined });
  const setting = faults.map((name) => choices[name].setting).find(Boolean);
  const fit = setting && (focus || dice.chance(0.7)) ? fitted(drawn, setting(dice)) : drawn;
  if (!faults.includes('grow')) return fit;
  const sectors = plan.sectors + 8 * dice.pick([1, 4, 16]) + dice.pick([0, 0, 2]);
  return { ...fit, sectors, lasting: undefined };
}

function fitted(plan: Plan, { copies, hasWitness, settings, ...rest }: Setting): Plan {
  const fit = { ...plan, ...rest, settings: { ...plan.settings, ...settings } };
  if (hasWitness !== undefined) fit.witnesses = hasWitness ? ['storage'] : [];
  if (copies === undefined) return fit;
  if (plan.hosts) fit.hosts = plan.hosts.slice(0, 2);
  fit.replicas = REPLICAS.slice(0, plan.hosts ? Math.max(0, copies - 1) : copies);
  for (const key of ['acks', 'hotAcks'] as const)
    fit.settings[key] &&= Math.min(fit.settings[key], copies) || undefined;
  return fit;
}
