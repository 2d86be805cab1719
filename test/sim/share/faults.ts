import { hostAddressOf, type ShareDaemon } from './daemon.js';
import type { ShareTrial } from './trial.js';

/** Returns the two hosts, if there are two. */
function handOver(trial: ShareTrial): ShareDaemon[] | undefined {
  const { owner, sharers, world, dice } = trial;
  if (!owner?.alive || owner.stopping || sharers.length === 0) return undefined;
  const transferee = dice.pick(sharers);
  world.note('operator', `hands over from ${owner.process.name} to ${transferee.process.name}`);
  owner.process
    .call(() => owner.replicator.handOver(hostAddressOf(transferee.machine)))
    .catch(trial.expectOperatingError);
  for (const daemon of [owner, ...sharers]) if (daemon.isReady) trial.workload.burst(daemon, dice.below(12));
  return [owner, transferee];
}

function isolate({ world, dice }: ShareTrial, { machine }: ShareDaemon): () => void {
  return world.network.partition(
    machine,
    world.machines.filter(() => dice.chance(0.7)),
  );
}

/** Beside all of ../faults.ts. */
export const SHARE_FAULTS = {
  handOver: { weight: 10, inject: (trial: ShareTrial) => void handOver(trial) },
  killInHandover: {
    weight: 10,
    inject(trial: ShareTrial) {
      const { dice, operator } = trial;
      const pair = handOver(trial);
      if (!pair) return;
      const { process, machine } = dice.pick(pair);
      process.killAtCall(1 + dice.below(80), () => (dice.chance(0.5) ? process.kill() : machine.powerCut()));
      return operator.hold(machine);
    },
  },
  stallInHandover: {
    weight: 8,
    inject(trial: ShareTrial) {
      const { dice } = trial;
      const pair = handOver(trial);
      if (!pair) return;
      const daemon = dice.pick(pair);
      let repair: (() => void) | undefined;
      const strike = trial.world.scheduler.after(dice.spread(0.5, 80), () => {
        if (dice.chance(0.7)) return void (repair = isolate(trial, daemon));
        daemon.process.pause();
        repair = () => daemon.process.resume();
      });
      return () => (repair ? repair() : strike.cancel());
    },
  },
  cutSharerFromOwner: {
    weight: 8,
    inject({ world, dice, hosts, home }: ShareTrial) {
      const ends = [home, dice.pick(hosts.filter((host) => host !== home))];
      if (dice.chance(0.5)) return world.network.partition(ends[0], [ends[1]]);
      return dice.chance(0.5) ? world.network.cut(ends[0], ends[1]) : world.network.cut(ends[1], ends[0]);
    },
  },
  stopSharer: {
    weight: 3,
    inject(trial: ShareTrial) {
      if (trial.sharers.length === 0) return;
      const daemon = trial.dice.pick(trial.sharers);
      daemon.stop().catch(trial.expectOperatingError);
      return trial.operator.hold(daemon.machine);
    },
  },
};
