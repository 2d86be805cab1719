// Faults in an order that chance alone seldom finds. Each leaves one safety rule as the only guard of the data.
import { KIB } from '../../src/util/units.js';
import type { ServeDaemon } from './circle.js';
import type { Dice } from './dice.js';
import { endOwner } from './faults.js';
import type { Setting } from './plan.js';
import { Scene } from './scene.js';
import type { Trial } from './trial.js';
import type { Machine } from './world.js';

export interface Sequence {
  readonly weight: number;
  /** The circle and the settings in which it bites. It is harmless in any other. */
  setting(dice: Dice): Setting;
  play(scene: Scene, owner: ServeDaemon, trial: Trial): Promise<void>;
}

/** Writes are answered from the logs, and stay dirty. */
const DIRTY = {
  mode: 'write-back',
  replication: 'sync',
  writebackDelayMs: 30_000,
  onDegraded: 'continue',
} as const;
/** For a write that cannot be answered: long enough to log and send it. */
const UNANSWERED = { patience: 1 / 200 };

function sequence(weight: number, setting: Sequence['setting'], play: Sequence['play']): Sequence {
  return { weight, setting, play };
}

function allBut<T>(items: readonly T[], ...left: T[]): T[] {
  return items.filter((item) => !left.includes(item));
}

/** The owner is lost, and for some time only `stale` is left to take over. */
async function leaveTo(scene: Scene, stale: Machine, copies: readonly Machine[]): Promise<void> {
  const { trial } = scene;
  const { owner } = trial;
  scene.keep(endOwner(trial));
  if (trial.dice.chance(0.7)) for (const machine of allBut(copies, stale)) scene.kill(machine);
  await scene.within(3.5, () => trial.sourceStandsAlone || trial.owner !== owner);
}

export const SEQUENCES = {
  /** One copy misses writes that the others acknowledge. */
  laggingCopy: sequence(
    3,
    () => ({ copies: 2, hasWitness: true, settings: { ...DIRTY, acks: 1, hotAcks: undefined } }),
    async (scene, owner, { dice, world, inSyncCopies }) => {
      const laggard = dice.pick(inSyncCopies);
      if (!laggard) return;
      scene.keep(world.network.cut(owner.machine, laggard));
      await scene.write(owner, 3, { fua: dice.chance(0.5), patience: 1 / 20 });
      await leaveTo(scene, laggard, inSyncCopies);
    },
  ),

  /** One copy loses acknowledged writes in a reboot. */
  rebootedCopy: sequence(
    2,
    () => ({ copies: 2, hasWitness: true, settings: { ...DIRTY, acks: undefined, hotAcks: undefined } }),
    async (scene, owner, { dice, inSyncCopies }) => {
      const rebooted = dice.pick(inSyncCopies);
      if (!rebooted) return;
      await scene.write(owner, 3);
      rebooted.powerCut(0);
      await leaveTo(scene, rebooted, inSyncCopies);
    },
  ),

  /** One copy is damaged just before it is needed. */
  damagedCopy: sequence(
    2,
    () => ({ copies: 2, hasWitness: true, settings: DIRTY }),
    async (scene, owner, trial) => {
      const damaged = trial.dice.pick(trial.inSyncCopies);
      if (!damaged) return;
      await scene.drain(owner);
      await scene.write(owner, trial.dice.pick([1, 1, 3]), { fua: true });
      if (!trial.harm(damaged)) return;
      trial.damageWrite(damaged, trial.history.writes.at(-1)!);
      scene.kill(owner.machine);
      await scene.within(3.5, () => trial.sourceStandsAlone || trial.owner !== owner);
    },
  ),

  /** A replica with a slow disk returns. As soon as it counts, it loses power and the owner is lost. */
  hastyJoin: sequence(
    2,
    () => ({ copies: 1, hasWitness: true, settings: { ...DIRTY, acks: undefined, hotAcks: undefined } }),
    async (scene, owner, trial) => {
      const joiner = trial.dice.pick(trial.inSyncCopies);
      if (!joiner) return;
      const restart = scene.kill(joiner);
      await scene.write(owner, 3, { fua: true, patience: 1 });
      const { latencyMs } = joiner.disk;
      joiner.disk.latencyMs = trial.dice.between(20, 80);
      scene.keep(() => (joiner.disk.latencyMs = latencyMs));
      if (!(await scene.reach('join', 4, restart))) return;
      joiner.powerCut(0);
      trial.replaceDisk(owner.machine);
    },
  ),

  /** One log gets records that the history then goes on without, and returns. With standbys it may be the owner's. */
  divergentLog: sequence(
    3,
    () => ({ copies: 2, hasWitness: true, settings: { ...DIRTY, acks: undefined, hotAcks: undefined } }),
    async (scene, owner, trial) => {
      const { dice, world, inSyncCopies, plan } = trial;
      const divergent = plan.hosts && dice.chance(0.7) ? owner.machine : dice.pick(inSyncCopies);
      if (!divergent) return;
      await scene.write(owner, 1, { fua: true });
      const heal = scene.keep(
        ...allBut(inSyncCopies, divergent).map((machine) => world.network.cut(owner.machine, machine)),
      );
      await scene.write(owner, 3, UNANSWERED);
      const restart = scene.kill(divergent);
      if (divergent !== owner.machine) owner.machine.powerCut(0);
      heal();
      const next = await scene.owner(owner);
      if (!next) return;
      await scene.write(next, 3 + dice.below(2), { patience: 1 });
      if (dice.chance(0.6)) {
        restart();
        await scene.within(3, () => trial.inSyncCopies.includes(divergent));
        if (dice.chance(0.5)) return scene.drain(next);
      }
      scene.kill(next.machine);
      restart();
      await scene.within(3.5, () => trial.sourceStandsAlone || trial.owner !== next);
    },
  ),

  /** Half of the voters lose sight of the owner and of the rest. Both sides reach the source. */
  evenSplit: sequence(
    2,
    () => ({ copies: 2, hasWitness: false, settings: DIRTY }),
    async (scene, owner, { circle, source }) => {
      const voters = allBut(circle.voters, source.machine);
      const far = voters.slice(0, Math.ceil(voters.length / 2));
      await scene.write(owner, 4);
      scene.separate(far, [owner.machine, ...allBut(voters, ...far)]);
      for (let round = 0; round < 3; round++) {
        await scene.write(owner, 4, { patience: 1 / 4 });
        await scene.drain(owner, 1 / 4);
        await scene.within(0.6, () => false);
      }
    },
  ),

  /** The owner is cut off, and its clients read on while another host writes. The voters may restart meanwhile. */
  staleReader: sequence(
    3,
    () => ({ copies: 1, hasWitness: true, settings: { ...DIRTY, heartbeatTimeoutMs: 3000 } }),
    async (scene, owner, { dice, world, circle, operator }) => {
      await scene.write(owner, 4);
      scene.separate([owner.machine], world.machines);
      world.etcd?.cutOff.add(owner.machine);
      scene.keep(() => world.etcd?.cutOff.delete(owner.machine));
      if (dice.chance(0.5)) for (const machine of circle.voters) scene.kill(machine)();
      operator.startRival();
      const next = await scene.owner(owner);
      if (!next) return;
      await scene.write(next, 1);
      await scene.read(owner, 1 / 20);
    },
  ),

  /** Write-back is held up in the network until the volume has gone on elsewhere. */
  lateWrite: sequence(
    5,
    () => ({ copies: 1, hasWitness: true, fence: 'epoch', settings: DIRTY }),
    async (scene, owner, trial) => {
      await scene.write(owner, 4);
      if (!(await scene.reach('send', 1, () => scene.drain(owner, 0)))) return;
      const heal = scene.separate([owner.machine], trial.world.machines);
      trial.operator.startRival();
      const next = await scene.owner(owner);
      if (!next) return;
      await scene.write(next, 4);
      await scene.drain(next);
      heal();
      await scene.within(0.1, () => false);
      await scene.drain(next);
    },
  ),

  /** A restarted owner freezes as it asks for an epoch. The voters restart, and another node takes the volume. */
  frozenCandidate: sequence(
    2,
    () => ({ copies: 1, hasWitness: true, settings: DIRTY }),
    async (scene, owner, trial) => {
      const { network } = trial.world;
      await scene.write(owner, 3);
      let hasAsked = false;
      network.tap = (message, { process }) => {
        hasAsked ||= process.machine === owner.machine && message.includes('"prepare"');
        return message;
      };
      scene.kill(owner.machine)();
      await scene.instantly(2, () => hasAsked);
      network.tap = undefined;
      scene.pause(trial.circle.servers.get(owner.machine)!.process);
      await scene.within(0.05, () => false);
      for (const machine of trial.circle.voters) scene.kill(machine)();
      trial.operator.startRival();
      const next = await scene.owner(owner);
      if (!next) return;
      await scene.write(next, 4);
      await scene.drain(next);
    },
  ),

  /** A replica freezes as it begins to flush, and wakes once another host has written. */
  frozenTakeover: sequence(
    2,
    () => ({ copies: 2, hasWitness: true, fence: 'lease', settings: { ...DIRTY, acks: undefined } }),
    async (scene, owner, { source, operator }) => {
      await scene.write(owner, 4);
      if (!(await scene.reach('takeover', 3, () => scene.kill(owner.machine)))) return;
      const flusher = [...source.sessions].findLast(({ options }) => options.claim);
      if (!flusher) return;
      const wake = scene.pause(flusher.process);
      operator.startRival();
      const next = await scene.owner(owner);
      if (!next) return;
      await scene.write(next, 4, { patience: 1 });
      await scene.drain(next);
      wake();
    },
  ),

  /** Another host takes the volume, so that the first one's log is out of date when the volume is forgotten. */
  staleCache: sequence(
    2,
    () => ({ hasWitness: true, ending: 'forget', settings: DIRTY }),
    async (scene, owner, { operator }) => {
      await scene.write(owner, 4, { fua: true });
      scene.kill(owner.machine);
      operator.startRival();
      const next = await scene.owner(owner);
      if (next) await scene.write(next, 4);
    },
  ),

  /** Some copies get nothing for a moment, while clients write on. */
  silentCopies: sequence(
    3,
    (dice) => ({
      copies: 2,
      settings: dice.pick([
        { ...DIRTY, replication: 'async', maxLagBytes: 16 * KIB },
        { ...DIRTY, acks: 1, hotAcks: 2 },
        { ...DIRTY, acks: undefined, hotAcks: undefined },
      ] as const),
    }),
    async (scene, owner, { dice, world, inSyncCopies }) => {
      await scene.write(owner, 8);
      for (const machine of inSyncCopies.slice(dice.below(inSyncCopies.length)))
        scene.keep(world.network.cut(owner.machine, machine));
      await scene.write(owner, 8, { ...UNANSWERED, fua: dice.chance(0.3) });
    },
  ),
} satisfies Record<string, Sequence>;

/** Plays a sequence once a host serves, and ends all of its faults. */
export async function play(trial: Trial, { play: steps }: Sequence): Promise<void> {
  const scene = new Scene(trial);
  const owner = await scene.owner();
  if (owner) await steps(scene, owner, trial);
  scene.end();
}
