import type { Dice } from '../dice.js';
import { FAULTS } from '../faults.js';
import { drawPlan } from '../plan.js';
import { injectFaults, type Script, watchLog } from '../run.js';
import { SEQUENCES } from '../sequences.js';
import { until } from '../until.js';
import { Violation } from '../violation.js';
import { STANDBY_FAULTS } from './faults.js';
import { StandbyTrial } from './trial.js';

function drawStandbyPlan(dice: Dice) {
  const plan = drawPlan(dice);
  const hosts = ['a', 'b', 'c'].slice(0, dice.pick([2, 2, 3]));
  const replicas = ['r1', 'r2'].slice(0, dice.pick([0, 0, 1, 1, 2]));
  const copies = hosts.length - 1 + replicas.length;
  const acks = dice.chance(0.4) ? 1 + dice.below(copies) : undefined;
  return {
    ...plan,
    hosts,
    replicas,
    witnesses: dice.chance(0.85) ? ['storage'] : [],
    settings: { ...plan.settings, acks, hotAcks: undefined },
    ending: dice.pick(['drain', 'failover']),
    lasting: undefined,
  };
}

/** One host owns the volume, the others are in sync with it, and no request waits. */
function isWell(trial: StandbyTrial): boolean {
  const { running, hosts, workload, owner } = trial;
  if (running.length < hosts.length || !owner?.alive || !owner.isReady) return false;
  if (running.some((daemon) => daemon.stopping || workload.waiting(daemon) > 0)) return false;
  if ([...trial.circle.targets.values()].some(({ alive, stopping }) => alive && stopping)) return false;
  const { state, replicas, sourceConnected, problem } = owner.status()!;
  if (state === 'degraded' && replicas.length < (trial.circle.settings.acks ?? 0))
    trial.tune({ acks: undefined });
  // A voter's folder was lost while the voters changed.
  trial.operator.hasGivenUp ||= trial.emptied.size > 0 && problem?.includes('--force') === true;
  return (
    state === 'serving' &&
    sourceConnected &&
    replicas.every((replica) => replica.state === 'in-sync') &&
    trial.standbys.every((daemon) => daemon.status()?.state === 'standby')
  );
}

/** False if the after-effect of a fault has interrupted it. */
async function finish(trial: StandbyTrial): Promise<boolean> {
  const { workload, promises, plan, world } = trial;
  const step = async (what: string, work: (owner) => Promise<unknown>): Promise<boolean> => {
    const owner = trial.owner!;
    let outcome: boolean | undefined;
    const rethrow = (error): void =>
      trial.later(0, () => {
        throw error;
      });
    owner.process.call(async () => (outcome = (await work(owner)) !== false)).catch(rethrow);
    await until(trial, what, () => outcome !== undefined || !owner.alive);
    return outcome === true;
  };
  const readAll = async (): Promise<boolean> => {
    if ((await step('a read', (owner) => workload.read(owner))) && !promises.mayLackGoodCopy) return true;
    if (!trial.owner!.alive || !['serving', 'degraded'].includes(trial.owner!.status()!.state)) return false;
    if (!promises.mayLackGoodCopy)
      throw new Violation('client error', 'a read failed, though a good copy exists');
    return step('overwriting the damage', (owner) => workload.zeroAll(owner));
  };
  if (!(await readAll())) return false;
  // Long enough for the standbys to follow the hot list, which the next write then outdates.
  if (plan.ending === 'failover') await world.runFor(2500);
  if (!isWell(trial) || !(await step('a write', (owner) => workload.change(owner, 'write', 0, 8))))
    return false;
  const { owner } = trial;
  if (plan.ending === 'failover' && promises.harmed.size === 0 && owner!.status()!.failover!.ready) {
    trial.operator.hold(owner!.machine);
    owner!.machine.powerCut();
    const limitMs = 1.03 * plan.settings.heartbeatTimeoutMs + 1000;
    await until(trial, 'a failover in the promised time', () => trial.owner !== owner, limitMs);
    if (trial.circle.settings.onDegraded === 'pause') trial.tune({ onDegraded: 'continue' });
    if (!(await readAll())) throw new Violation('client error', 'the promoted standby does not serve');
  }
  return step('the last drain', (last) =>
    trial.drain(last).catch((error) => (trial.expectOperatingError(error), false)),
  );
}

/** Two or three hosts with --standby, under every fault of the plain simulator and some more. */
export const STANDBY: Script = {
  flags: '--standby ',
  faults: {
    ...FAULTS,
    ...SEQUENCES,
    ...STANDBY_FAULTS,
    longFlushes: { weight: 0 },
    staleCache: { weight: 0 },
    frozenTakeover: { weight: 0 },
  },
  drawPlan: drawStandbyPlan,
  async play(world, plan) {
    const trial = new StandbyTrial(world, plan);
    watchLog(trial);
    await injectFaults(trial);
    for (let tries = 0; tries < 5; tries++) {
      await until(trial, 'a recovery', () => isWell(trial) || trial.operator.hasGivenUp);
      if (trial.operator.hasGivenUp || (await finish(trial))) return;
    }
    throw new Violation('stuck', 'requests keep failing after the last fault');
  },
};
