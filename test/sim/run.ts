import { hasCode, toError } from '../../src/errors.js';
import type { ServeDaemon } from './circle.js';
import type { Dice } from './dice.js';
import { FAULTS } from './faults.js';
import { retire, votersOf } from './forget.js';
import { endure } from './lasting.js';
import { type Drawable, drawPlan, type Plan, withFaults } from './plan.js';
import { copiesOf } from './promises.js';
import { play, SEQUENCES } from './sequences.js';
import { Trial } from './trial.js';
import { until } from './until.js';
import { Violation } from './violation.js';
import { World } from './world.js';

/** States that show in what the product logs. */
const LOGGED_STATES: readonly [RegExp, string][] = [
  [/^Took .* over/, 'a takeover finished'],
  [/^Taking .* over from/, "a new owner served from the replicas' log"],
  [/^Stopped the flush/, 'a flush yielded to a new owner'],
  [/^Dropping the last/, "a former owner's log was rewound"],
  [/^Holding I\/O/, 'a living replicator lost its epoch'],
  [/^No replica is in sync/, 'no replica was in sync'],
  [/was repaired/, 'a damaged record was repaired'],
  [/is set aside/, 'an old log was set aside'],
  [/it is too slow/, 'a replica was timed out'],
  [/was rebooted|were rebooted/, 'a reboot held a recovery up'],
];

/** Far above what any seed needs. */
const LIMITS = { events: 3_000_000, clockReadsInTurn: 200_000 };

export interface Outcome {
  readonly seed: number;
  readonly script: Script;
  readonly focus: string | undefined;
  readonly plan: Plan;
  readonly failure: Error | undefined;
  readonly reached: ReadonlySet<string>;
  readonly events: number;
  /** Empty unless it was asked for. */
  readonly history: string;
}

/** A kind of run. */
export interface Script {
  /** What selects it on the command line. */
  readonly flags: string;
  readonly faults: Record<string, Drawable>;
  drawPlan(dice: Dice): Plan;
  play(world: World, plan: Plan): Promise<void>;
}

export const ONE_HOST: Script = {
  flags: '',
  faults: { ...FAULTS, ...SEQUENCES },
  drawPlan,
  play: (world, plan) => tryOut(new Trial(world, plan)),
};

export async function tryOut(trial: Trial): Promise<void> {
  const { lasting } = trial.plan;
  watchLog(trial);
  await injectFaults(trial);
  if (lasting && trial.promises.harmed.size === 0) await endure(trial, await settle(trial), lasting);
  await finish(trial, await recover(trial));
}

export interface RunOptions {
  readonly recording?: boolean;
  readonly script?: Script;
  /** The only fault that is drawn. */
  readonly focus?: string;
}

/** The same seed and the same code give the same run, with a history or without. */
export async function runSeed(seed: number, options: RunOptions = {}): Promise<Outcome> {
  const { recording = false, script = ONE_HOST, focus } = options;
  const world = new World(seed);
  world.recording = recording;
  world.scheduler.limits = LIMITS;
  const plan = withFaults(script.drawPlan(world.dice), world.dice, script.faults, focus);
  let failure: Error | undefined;
  try {
    await script.play(world, plan);
  } catch (error) {
    failure = toError(error);
  }
  world.pages.recycle();
  return {
    seed,
    script,
    focus,
    plan,
    failure,
    reached: world.reached,
    events: world.scheduler.events,
    history: world.history(),
  };
}

export function describeFailure({ seed, script, focus, plan, failure, history }: Outcome): string {
  const flags = script.flags + (focus ? `--focus ${focus} ` : '');
  const what = failure instanceof Violation ? failure.message : failure?.stack;
  return `${history}\n\nplan: ${JSON.stringify(plan)}\nseed ${seed}: ${what}\nReplay it with: npm run sim -- ${flags}--seed ${seed}`;
}

export function watchLog(trial: Trial): void {
  const { world, promises } = trial;
  let inSync = 0;
  world.onLog = (message) => {
    for (const [pattern, state] of LOGGED_STATES) if (pattern.test(message)) world.reach(state);
    if (message.includes(' to flush to ')) trial.trip('takeover');
    if (message.startsWith('Took ')) trial.takeoverFinished();
    if (!/^In sync|^No replica/.test(message)) return;
    trial.acks.upset();
    const before = inSync;
    inSync = message.split(':10810').length - 1;
    promises.wasEverAlone ||= inSync === 0;
    if (inSync <= before || !trial.owner?.alive) return;
    world.reach('a replica was resynced while serving');
    trial.trip('join');
  };
}

export async function injectFaults(
  trial: Trial,
  hasStarted = () => trial.owner !== undefined,
): Promise<void> {
  const { world, plan, dice, workload } = trial;
  const timeoutMs = plan.settings.heartbeatTimeoutMs;
  const someTimeMs = (): number =>
    dice.chance(0.45) ? dice.spread(1, timeoutMs) : timeoutMs * dice.between(0.8, 2.6);
  const burst = (most: number): void => {
    for (const daemon of trial.running) if (daemon.isReady) workload.burst(daemon, 1 + dice.below(most));
  };
  const mends = new Set<() => void>();

  trial.operator.start();
  if (dice.chance(0.9)) await until(trial, 'the first start', hasStarted);
  for (let episode = 0; episode < plan.episodes; episode++) {
    burst(16);
    await world.runFor(dice.spread(0.1, 60));
    const name = dice.pick(plan.faults);
    world.note('fault', name);
    if (name in SEQUENCES) await play(trial, SEQUENCES[name]);
    const repair = name in SEQUENCES ? undefined : trial.inject(name);
    const durationMs = dice.chance(0.04) ? dice.between(10_000, 30_000) : someTimeMs();
    if (repair) {
      mends.add(repair);
      trial.later(durationMs, () => {
        if (mends.delete(repair)) repair();
        if (!trial.operator.isCalm) burst(4);
      });
    }
    // Faults overlap, or follow each other with a recovery between.
    const gapMs = dice.chance(0.5) ? someTimeMs() / 2 : durationMs + dice.spread(1, timeoutMs);
    trial.later(gapMs * dice.fraction(), () => burst(6));
    await world.runFor(gapMs);
  }
  world.note('fault', 'no more');
  trial.operator.isCalm = true;
  for (const machine of world.machines) for (const process of machine.processes) process.disarm();
  for (const repair of [...mends, ...trial.lastMends.splice(0)]) repair();
  mends.clear();
}

/** Waits for one replicator to serve with its whole circle, and for every request to be answered. */
async function recover(trial: Trial): Promise<ServeDaemon> {
  if ((trial.circle.settings.acks ?? 0) > trial.circle.replicas.length) trial.tune({ acks: undefined });
  await until(trial, 'a recovery', () => {
    const { owner, running, workload } = trial;
    if (!owner?.alive || owner.stopping || running.length > 1 || workload.waiting(owner) > 0) return false;
    if ([...trial.circle.targets.values()].some(({ alive, stopping }) => alive && stopping)) return false;
    const { state, replicas, sourceConnected } = owner.status()!;
    if (state === 'degraded' && replicas.length < (trial.circle.settings.acks ?? 0))
      trial.tune({ acks: undefined });
    return state === 'serving' && sourceConnected && replicas.every((replica) => replica.state === 'in-sync');
  });
  return trial.owner!;
}

/** Recovers, and drains. */
async function settle(trial: Trial): Promise<ServeDaemon> {
  const owner = await recover(trial);
  let isDrained = false;
  owner.process.after(0, () => void trial.drain(owner).then(() => (isDrained = true)));
  await until(trial, 'a drain', () => isDrained || !owner.alive);
  return isDrained ? owner : settle(trial);
}

/** Reads everything, writes a little more, and sees it all to the source. */
async function finish(trial: Trial, owner: ServeDaemon): Promise<void> {
  const { world, plan, workload, promises } = trial;
  const step = async <T>(what: string, work: () => Promise<T>): Promise<T> => {
    let isDone = false;
    const result = owner.process.call(work).finally(() => (isDone = true));
    result.catch(() => {});
    await until(trial, what, () => isDone || !owner.alive);
    if (!isDone) throw new Interrupted();
    return result;
  };
  try {
    if (!(await step('the last read', () => workload.read(owner))) || promises.mayLackGoodCopy) {
      if (owner.status()!.state !== 'serving') throw new Interrupted();
      if (!promises.mayLackGoodCopy)
        throw new Violation('client error', 'a read failed, though a good copy exists');
      await step('overwriting the damage', () => workload.zeroAll(owner));
    }
    if (!(await step('the last write', () => workload.change(owner, 'write', 0, 8)))) throw new Interrupted();
    if (plan.ending === 'forget' && promises.harmed.size === 0 && votersOf(trial, owner).length > 0)
      return await retire(trial, owner);
    if (plan.ending === 'stop' || plan.ending === 'forget') return await world.run(trial.stop(owner));
    const mayTakeOver =
      copiesOf(owner.status()) > 0 && promises.harmed.size === 0 && !plan.faults.includes('changeCircle');
    if (plan.ending === 'drain' || !mayTakeOver)
      return await step('the last drain', () => trial.drain(owner));
    // A sole voter that has restarted must hear its owner first.
    await world.runFor(plan.settings.heartbeatTimeoutMs);
    if (!owner.alive || owner.status()!.state !== 'serving') throw new Interrupted();
    trial.operator.hold(owner.machine);
    owner.machine.powerCut();
    await until(trial, 'the last takeover', () => trial.sourceStandsAlone);
  } catch (error) {
    // A lease outlasts the loss of a voter's folder by a little, and then the operator has to drop that voter.
    const lacksVoter = hasCode(error, 'TIMEOUT') && trial.peers.some((peer) => trial.emptied.has(peer));
    if (!(error instanceof Interrupted) && !lacksVoter) throw error;
    await finish(trial, await recover(trial));
  }
}

/** The after-effect of a fault has ended the owner. */
class Interrupted extends Error {}
