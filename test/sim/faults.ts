import { rethrowBug } from '../../src/errors.js';
import { addressOf } from './circle.js';
import type { DiskFault } from './disk.js';
import { LIVE_CHANGES } from './live-changes.js';
import { drawTunables, type Drawable } from './plan.js';
import type { SimProcess } from './process.js';
import {
  blocksOf,
  drawBadBlocks,
  drawLongFlushes,
  drawSpeed,
  fill,
  makeReadOnly,
  type Repair,
  slowDown,
  spoil,
} from './source-faults.js';
import type { SourceFault } from './source.js';
import type { Trial } from './trial.js';
import type { Machine } from './world.js';

export interface Fault extends Drawable {
  inject(trial: Trial): Repair | void;
}

export function fault(weight: number, inject: Fault['inject']): Fault {
  return { weight, inject };
}

function anyPeer({ peers, dice }: Trial): Machine | undefined {
  return peers.length > 0 ? dice.pick(peers) : undefined;
}

function anyMachine(trial: Trial): Machine {
  return (trial.dice.chance(0.55) && anyPeer(trial)) || trial.home;
}

function processOn(machine: Machine | undefined): SimProcess | undefined {
  return [...(machine?.processes ?? [])].at(-1);
}

/** Ends what runs on the machine: now, or in the middle of one of its next calls. It stays down until mended. */
export function strike(
  trial: Trial,
  machine: Machine | undefined,
  blow: (machine: Machine) => void,
): Repair | void {
  if (!machine) return;
  const process = processOn(machine);
  if (process && trial.dice.chance(0.5)) process.killAtCall(1 + trial.dice.below(12), () => blow(machine));
  else blow(machine);
  return trial.operator.hold(machine);
}

function kill(machine: Machine): void {
  for (const process of machine.processes) process.kill();
}

export function pause(machine: Machine | undefined): Repair | void {
  const process = processOn(machine);
  process?.pause();
  return () => process?.resume();
}

function failDisk(trial: Trial, kind: DiskFault): Repair | void {
  const machine = anyMachine(trial);
  if (kind === 'eio' && !trial.harm(machine)) return;
  trial.promises.dataWasDamaged ||= kind === 'eio';
  trial.world.note(machine.name, `disk fault: ${kind}`);
  Object.assign(machine.disk, { fault: kind, errorRate: trial.dice.pick([0.05, 0.3, 1]) });
  return () => {
    trial.world.note(machine.name, 'disk works again');
    machine.disk.fault = 'none';
  };
}

function failSource({ source, dice, world }: Trial, kind: SourceFault): Repair {
  world.note('source', `fault: ${kind}`);
  Object.assign(source, { fault: kind, errorRate: dice.pick([0.2, 1]) });
  return () => {
    world.note('source', 'works again');
    source.fault = 'none';
  };
}

/** Half of the time the fault stays until all faults stop, so that the next ones meet blocks that were refused. */
function keepUp(trial: Trial, repair: Repair): Repair | void {
  if (trial.dice.chance(0.5)) return repair;
  trial.lastMends.push(repair);
}

function changeCircle(trial: Trial): void {
  const { circle, dice, world, owner } = trial;
  if (!owner?.alive) return;
  const machine = world.machine(dice.pick(['r1', 'r2', 'r3', 'r4', 'storage', 'w2']));
  const role = machine.name.startsWith('r') ? 'replicas' : 'witnesses';
  const joins = !circle[role].includes(machine);
  circle[role] = joins ? [...circle[role], machine] : circle[role].filter((other) => other !== machine);
  if (joins) trial.addPeer(machine);
  const key = joins ? (role === 'replicas' ? 'addReplicas' : 'addWitnesses') : 'remove';
  trial.command(`${key} ${machine.name}`, async ({ replicator }) => {
    await replicator!.changeCircle({ [key]: [addressOf(machine)] });
    world.reach('the circle was changed');
  });
}

function blackout(trial: Trial): Repair {
  const { machines } = trial.world;
  const mends = machines.map((machine) => trial.operator.hold(machine));
  for (const machine of machines) machine.powerCut();
  trial.world.reach('every machine lost power');
  return () => mends.forEach((repair) => trial.later(trial.dice.spread(1, 3000), repair));
}

export function endOwner(trial: Trial): Repair {
  if (trial.dice.chance(0.5)) kill(trial.home);
  else trial.replaceDisk(trial.home);
  return trial.operator.hold(trial.home);
}

/** Pairs that chance alone seldom lines up. */
const PAIRED_FAULTS = {
  zombie: fault(5, (trial) => {
    const repair = trial.dice.chance(0.5)
      ? pause(trial.home)
      : trial.world.network.partition(trial.home, trial.peers);
    trial.operator.startRival();
    return repair;
  }),
  laggardThenOwner: fault(6, (trial) => {
    const laggard = trial.dice.pick(trial.circle.replicas);
    if (!laggard) return endOwner(trial);
    trial.followUp(trial.dice.spread(10, 200), () => {
      const ahead = trial.circle.replicas.filter((replica) => replica !== laggard);
      if (trial.dice.chance(0.5)) trial.followUp(0, () => strike(trial, trial.dice.pick(ahead), kill));
      return endOwner(trial);
    });
    if (trial.dice.chance(0.7)) return trial.world.network.cut(trial.home, laggard);
    laggard.powerCut();
  }),
  /** A replica that reaches only the source must not take its silence for the owner's death. */
  strandReplica: fault(3, (trial) => {
    const replica = trial.dice.pick(trial.circle.replicas);
    const others = trial.world.machines.filter((machine) => machine !== trial.source.machine);
    if (replica) return trial.world.network.partition(replica, others);
  }),
  rejoinThenOwner: fault(4, (trial) => {
    trial.tripwires.set('join', () => trial.followUp(0, endOwner));
    return strike(trial, trial.dice.pick(trial.circle.replicas), kill);
  }),
  writeBackThenBlackout: fault(4, (trial) => {
    trial.tripwires.set('write-back', () => trial.followUp(trial.dice.spread(1, 30), blackout));
    if (trial.owner?.alive) trial.workload.burst(trial.owner, 16);
  }),
};

export const FAULTS = {
  ...PAIRED_FAULTS,
  ...LIVE_CHANGES,
  killOwner: fault(4, (trial) => strike(trial, trial.home, kill)),
  killPeer: fault(3, (trial) => strike(trial, anyPeer(trial), kill)),
  cutOwnerPower: fault(3, (trial) => strike(trial, trial.home, (machine) => machine.powerCut())),
  cutPeerPower: fault(3, (trial) => strike(trial, anyPeer(trial), (machine) => machine.powerCut())),
  blackout: fault(3, blackout),
  loseOwner: fault(4, (trial) => strike(trial, trial.home, (machine) => trial.replaceDisk(machine))),
  losePeer: fault(1, (trial) => strike(trial, anyPeer(trial), (machine) => trial.replaceDisk(machine))),
  pauseOwner: fault(3, (trial) => pause(trial.home)),
  pausePeer: fault(2, (trial) => pause(anyPeer(trial))),
  stopOwner: fault(1, (trial) => {
    if (trial.owner?.alive && !trial.owner.stopping)
      trial.stop(trial.owner).catch(trial.expectOperatingError);
    return trial.operator.hold(trial.home);
  }),
  stopPeer: fault(2, (trial) => {
    const daemon = trial.circle.targets.get(anyPeer(trial)!);
    if (!daemon?.isReady || daemon.stopping) return;
    daemon.stop().catch(rethrowBug);
    return trial.operator.hold(daemon.machine);
  }),
  rival: fault(4, (trial) => trial.operator.startRival()),
  /** Faults during recovery: whoever next starts, or claims the source, is struck on the way. */
  ambush: fault(4, (trial) => void trial.ambushes++),

  isolateOwner: fault(3, (trial) => {
    const others = trial.dice.chance(0.5) ? trial.peers : trial.world.machines;
    return trial.world.network.partition(trial.home, others);
  }),
  partition: fault(3, (trial) => {
    const others = trial.world.machines.filter(() => trial.dice.chance(0.7));
    return trial.world.network.partition(anyMachine(trial), others);
  }),
  oneWayCut: fault(3, (trial) => {
    const ends = [anyMachine(trial), anyPeer(trial) ?? trial.source.machine];
    if (trial.dice.chance(0.5)) ends.reverse();
    return trial.world.network.cut(ends[0], ends[1]);
  }),
  slowRoute: fault(2, (trial) => {
    const [from, to] = [anyMachine(trial), anyMachine(trial)];
    const route = trial.world.network.route(from, to);
    route.delayMs = trial.dice.spread(10, 1500);
    trial.world.note('network', `${from.name} to ${to.name} takes ${Math.round(route.delayMs)} ms`);
    return () => (route.delayMs = 0);
  }),
  resetConnections: fault(2, ({ world, dice, source }) => {
    world.note('network', 'resets some connections');
    for (const channel of [...world.network.channels]) if (dice.chance(0.3)) channel.reset();
    if (dice.chance(0.5)) source.resetSessions();
  }),
  wallClockJump: fault(
    1,
    (trial) => void (anyMachine(trial).wallOffsetMs += trial.dice.between(-1e11, 1e11)),
  ),

  sourceRestart: fault(3, ({ source }) => source.restart()),
  sourceStall: fault(1, (trial) => failSource(trial, 'stall')),
  sourceErrors: fault(1, (trial) => failSource(trial, 'eio')),
  sourceDown: fault(1, (trial) => failSource(trial, 'down')),
  sourceSlow: fault(3, (trial) => slowDown(trial, drawSpeed(trial))),
  longFlushes: {
    ...fault(1, (trial) => slowDown(trial, drawLongFlushes(trial))),
    // Minutes pass, and heartbeats are most of what that costs.
    setting: (dice) => ({
      lasting: 'long flushes',
      copies: dice.pick([0, 0, 1]),
      hasWitness: false,
      settings: { heartbeatTimeoutMs: 3000 },
    }),
  },
  sourceBadBlocks: fault(5, (trial) => {
    const defect = trial.dice.pick(['read', 'pending', 'write', 'write', 'both', 'flush'] as const);
    return keepUp(trial, spoil(trial, drawBadBlocks(trial), defect));
  }),
  sourceFull: fault(2, (trial) => {
    const share = trial.dice.pick([0.1, 0.5, 1]);
    const blocks = blocksOf(trial).filter(() => trial.dice.chance(share));
    return keepUp(trial, fill(trial, blocks, trial.dice.below(4)));
  }),
  sourceReadOnly: fault(1, makeReadOnly),

  diskFull: fault(2, (trial) => failDisk(trial, 'full')),
  diskErrors: fault(2, (trial) => failDisk(trial, 'eio')),
  diskHang: fault(1, (trial) => failDisk(trial, 'hang')),
  flipBits: fault(4, (trial) => {
    const machine = anyMachine(trial);
    if (!trial.harm(machine)) return;
    trial.promises.dataWasDamaged = true;
    for (let flips = trial.dice.pick([1, 3, 8]); flips > 0; flips--)
      trial.world.note(machine.name, `flips ${machine.disk.flipRandomBit()}`);
  }),
  damageCatalog: fault(1, (trial) => {
    const machine = anyMachine(trial);
    if (trial.harm(machine)) trial.world.note(machine.name, `damages ${machine.disk.damageRandomEntry()}`);
  }),

  changeCircle: fault(4, changeCircle),
  retune: fault(2, (trial) => {
    const { writebackOrder, ioTimeoutMs } = trial.plan.settings;
    trial.tune({ ...drawTunables(trial.dice, trial.circle.replicas.length), writebackOrder, ioTimeoutMs });
  }),
  drain: fault(1, (trial) => trial.command('drain', (owner) => trial.drain(owner))),
  verify: fault(1, (trial) => trial.command('verify', (owner) => owner.replicator!.verify())),
} satisfies Record<string, Fault>;

export type FaultName = keyof typeof FAULTS;
