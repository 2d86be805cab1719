// Runs with no stand-in for the store, for NBD or for the fleet. Only the disk, the network and etcd are modelled.
import type { Dice } from '../dice.js';
import { SimEtcd } from '../etcd.js';
import { fault, FAULTS, pause, strike } from '../faults.js';
import { Operator } from '../operator.js';
import { drawPlan, type Plan } from '../plan.js';
import { type Script, tryOut } from '../run.js';
import { SEQUENCES } from '../sequences.js';
import type { SourceOptions } from '../source.js';
import { Trial } from '../trial.js';
import { StoredSource } from './store.js';

const NEVER = { weight: 0 };

const STORE_FAULTS = {
  killStore: fault(8, (trial) => strike(trial, trial.source.machine, () => trial.source.store.kill())),
  cutStorePower: fault(8, (trial) => strike(trial, trial.source.machine, (machine) => machine.powerCut())),
  pauseStore: fault(4, ({ source }) => pause(source.machine)),
  isolateStore: fault(4, ({ source, world, dice }) =>
    world.network.partition(
      source.machine,
      world.machines.filter(() => dice.chance(0.6)),
    ),
  ),
};

/** Sets something of etcd's for a time. */
function withEtcd(weight: number, trouble: Partial<SimEtcd>) {
  return fault(weight, ({ world: { etcd } }) => {
    const usual = Object.fromEntries(Object.keys(trouble).map((key) => [key, false]));
    Object.assign(etcd, trouble);
    return () => Object.assign(etcd, usual);
  });
}

const ETCD_FAULTS = {
  etcdDown: withEtcd(6, { isDown: true }),
  etcdLosesWrites: withEtcd(3, { losesWrites: true }),
  etcdFull: withEtcd(2, { isFull: true }),
  etcdSlow: withEtcd(5, { slowShare: 0.2 }),
  etcdDropsLeases: fault(3, ({ world }) => world.etcd.revokeAllLeases()),
  cutOffFromEtcd: fault(12, ({ world, dice, home, peers }) => {
    const machine = dice.chance(0.6) ? home : dice.pick(peers);
    world.etcd.cutOff.add(machine);
    return () => void world.etcd.cutOff.delete(machine);
  }),
};

class StackOperator extends Operator {
  protected override round(): void {
    const { source } = this.trial;
    if (!this.isHeld(source.machine)) source.keepStoreRunning();
    super.round();
  }
}

class StackTrial extends Trial {
  override readonly operator = new StackOperator(this);

  override inject(name: string) {
    return { ...FAULTS, ...STORE_FAULTS, ...ETCD_FAULTS }[name].inject(this);
  }

  protected override makeSource(options: SourceOptions): StoredSource {
    return new StoredSource(this.world, options);
  }
}

function drawStorePlan(dice: Dice): Plan {
  return { ...drawPlan(dice), lasting: undefined, ending: dice.pick(['drain', 'stop', 'takeover'] as const) };
}

export const STORE: Script = {
  flags: '--store ',
  faults: { ...FAULTS, ...SEQUENCES, ...STORE_FAULTS, longFlushes: NEVER, staleCache: NEVER },
  drawPlan: drawStorePlan,
  play: (world, plan) => tryOut(new StackTrial(world, plan)),
};

/** `plan.replicas` are the peers on offer, of which the volume takes some. */
export const FLEET: Script = {
  flags: '--fleet ',
  faults: {
    ...FAULTS,
    ...STORE_FAULTS,
    ...ETCD_FAULTS,
    // Without their settings, which name a circle.
    staleReader: { weight: 8 },
    lateWrite: { weight: 4 },
    longFlushes: NEVER,
    changeCircle: NEVER,
    retune: NEVER,
  },
  drawPlan(dice) {
    const plan = drawStorePlan(dice);
    const copies = dice.pick([1, 1, 2]);
    const acks = copies > 1 && dice.chance(0.4) ? 1 : undefined;
    return {
      ...plan,
      replicas: ['r1', 'r2', 'r3', 'r4'].slice(0, copies + dice.pick([0, 1, 2])),
      witnesses: [],
      replicaCapacityBytes: 4 * plan.settings.cacheBytes,
      settings: { ...plan.settings, copies, acks, hotAcks: undefined },
    };
  },
  play(world, plan) {
    world.etcd = new SimEtcd(world);
    return tryOut(new StackTrial(world, plan));
  },
};
