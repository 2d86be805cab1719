import { endOwner, fault, pause } from '../faults.js';
import type { StandbyTrial } from './trial.js';

export const STANDBY_FAULTS = {
  /** The owner ends, and a standby is struck somewhere in its promotion. */
  cutPromotionShort: fault(12, (trial: StandbyTrial) => {
    const { dice, world, operator } = trial;
    const standby = dice.pick(trial.standbys);
    trial.later(trial.plan.settings.heartbeatTimeoutMs * 0.8, () => {
      if (operator.isCalm || !standby?.alive) return;
      standby.process.killAtCall(1 + dice.below(60), () => {
        world.reach('a promotion was cut short');
        if (dice.chance(0.6)) standby.process.kill();
        else standby.machine.powerCut();
        trial.later(dice.spread(1, 4000), operator.hold(standby.machine));
      });
    });
    return endOwner(trial);
  }),
  /** The standbys wake late and together, when a replica may have begun to flush. */
  lateStandbys: fault(12, (trial: StandbyTrial) => {
    const wakes = trial.standbys.map(({ machine }) => pause(machine));
    const lateMs = trial.plan.settings.heartbeatTimeoutMs * trial.dice.between(0.9, 2.4);
    trial.later(lateMs, () => wakes.forEach((wake) => wake()));
    if (trial.dice.chance(0.5)) trial.later(lateMs + 3000, trial.inject('sourceSlow'));
    return endOwner(trial);
  }),
  /** The owner's log runs ahead of a standby's, so that one of them must catch up, and the other rewind. */
  laggingStandby: fault(12, (trial: StandbyTrial) => {
    const standby = trial.dice.pick(trial.standbys);
    if (!standby || !trial.owner?.isReady) return;
    const { owner, world, workload, dice } = trial;
    const heal = world.network.cut(owner.machine, standby.machine);
    workload.burst(owner, 8);
    trial.later(dice.spread(5, 300), () => {
      heal();
      if (!trial.operator.isCalm) trial.later(dice.spread(1500, 6000), endOwner(trial));
    });
  }),
  handOver: fault(10, ({ owner, standbys, dice, world, expectOperatingError }: StandbyTrial) => {
    const standby = dice.pick(standbys);
    if (!standby || !owner?.alive || owner.stopping) return;
    world.note('operator', `hands over to ${standby.machine.name}`);
    owner.process
      .call(() => owner.replicator!.handOver(standby.machine.name))
      .then(() => world.reach('the volume was handed over'), expectOperatingError);
  }),
  restartOwner: fault(5, (trial: StandbyTrial) => {
    const { owner } = trial;
    if (!owner?.alive || owner.stopping) return;
    owner.stop({ forRestart: true }).catch(trial.expectOperatingError);
    return trial.operator.hold(owner.machine);
  }),
  stopStandby: fault(4, (trial: StandbyTrial) => {
    const standby = trial.dice.pick(trial.standbys);
    if (!standby?.replicator) return;
    trial.stop(standby).catch(trial.expectOperatingError);
    return trial.operator.hold(standby.machine);
  }),
};
