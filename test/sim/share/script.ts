import type { Dice } from '../dice.js';
import { FAULTS } from '../faults.js';
import { drawPlan } from '../plan.js';
import { injectFaults, type Script, watchLog } from '../run.js';
import { until } from '../until.js';
import { Violation } from '../violation.js';
import type { ShareDaemon } from './daemon.js';
import { SHARE_FAULTS } from './faults.js';
import { ShareTrial } from './trial.js';

function drawSharedPlan(dice: Dice) {
  const plan = drawPlan(dice);
  return {
    ...plan,
    hosts: ['a', 'b', 'c', 'd'].slice(0, dice.pick([2, 2, 3, 3, 4])),
    witnesses: plan.replicas.length === 0 ? ['storage'] : plan.witnesses,
    settings: { ...plan.settings, replication: dice.pick(['sync', 'async'] as const) },
    regionBytes: 4096 * dice.pick([1, 2, 8]),
    cooperates: dice.chance(0.25),
  };
}

/** Every host serves, one of them owns the volume, and no request waits. */
function isWell(trial: ShareTrial): boolean {
  const { running, hosts, workload, owner } = trial;
  if (running.length < hosts.length || !owner?.alive) return false;
  if (running.some((daemon) => !daemon.isReady || daemon.stopping || workload.waiting(daemon) > 0))
    return false;
  const { state, replicas, sourceConnected } = owner.status()!;
  if (state === 'degraded' && replicas.length < (trial.circle.settings.acks ?? 0))
    trial.tune({ acks: undefined });
  const serves = (daemon: ShareDaemon): boolean => {
    const { state, sharing } = daemon.status()!;
    const hasSize = workload.sectorsOf(daemon) === workload.sectorsOf(owner);
    return state === 'serving' && hasSize && sharing!.role === (daemon === owner ? 'owner' : 'sharer');
  };
  return sourceConnected && running.every(serves);
}

/** Each host reads everything and writes a little, and one sees it all to the source. False if it was interrupted. */
async function finish(trial: ShareTrial): Promise<boolean> {
  const { workload, promises, running, owner, dice } = trial;
  const step = async (what: string, daemon: ShareDaemon, work: () => Promise<boolean>): Promise<boolean> => {
    let outcome: boolean | undefined;
    void daemon.process
      .call(async () => (outcome = await work()))
      .catch((error) =>
        trial.later(0, () => {
          throw error;
        }),
      );
    await until(trial, what, () => outcome !== undefined || !daemon.alive);
    return outcome === true;
  };
  for (const daemon of running) {
    if (!(await step('the last read', daemon, () => workload.read(daemon))) || promises.mayLackGoodCopy) {
      if (!isWell(trial)) return false;
      if (!promises.mayLackGoodCopy)
        throw new Violation('client error', 'a read failed, though a good copy exists');
      await step('overwriting the damage', daemon, () => workload.zeroAll(daemon));
    }
    if (!(await step('the last write', daemon, () => workload.change(daemon, 'write', 0, 8)))) return false;
  }
  const drainer = dice.pick(running);
  const drain = async (): Promise<boolean> => {
    const startedAt = trial.history.tick();
    if (!(await drainer.replicator.drain().then(() => true, trial.expectOperatingError))) return false;
    if (trial.owner === owner) trial.audit.expectClean('a drain', startedAt);
    return true;
  };
  return step('the last drain', drainer, drain);
}

/** Two to four hosts share one volume, under every fault of the plain simulator and some more. */
export const SHARED: Script = {
  flags: '--share ',
  // A shared volume refuses snapshots, and no fault lasts here.
  faults: { ...FAULTS, ...SHARE_FAULTS, snapshot: { weight: 0 }, longFlushes: { weight: 0 } },
  drawPlan: drawSharedPlan,
  async play(world, plan) {
    const trial = new ShareTrial(world, plan);
    watchLog(trial);
    await injectFaults(
      trial,
      () => trial.running.filter(({ isReady }) => isReady).length === plan.hosts.length,
    );
    for (let tries = 0; tries < 5; tries++) {
      if ((trial.circle.settings.acks ?? 0) > trial.circle.replicas.length) trial.tune({ acks: undefined });
      await until(trial, 'a recovery', () => isWell(trial));
      if (await finish(trial)) return;
    }
    throw new Violation('stuck', 'requests keep failing after the last fault');
  },
};
