// An ending: the owner leaves in some way, and `belay forget` is tried under faults until it succeeds.
//
//   it succeeds only when the source holds every write
//   once faults have stopped and the volume is settled, it does succeed
//   no log of the volume reaches the source afterwards, whoever returns
//   every voter forgets in the end, also one that was away
import { forgetVolume } from '../../heartbeat/client/forget.js';
import { hasCode, messageOf } from '../../src/errors.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { addressOf, CACHE_PATH, type ServeDaemon, VOLUME_NAME } from './circle.js';
import { Scene, takesRequests } from './scene.js';
import type { Repair } from './source-faults.js';
import type { Trial } from './trial.js';
import { RECOVERY_LIMIT_MS, until } from './until.js';
import { Violation } from './violation.js';
import { BLOCK_SECTORS } from './workload.js';
import type { Machine } from './world.js';

const TRIES_UNDER_FAULTS = 4;

export function votersOf({ peers }: Trial, owner: ServeDaemon): Machine[] {
  const { voters } = owner.replicator!.context.folder.record;
  return peers.filter((peer) => voters.some(({ address }) => address === addressOf(peer)));
}

const volumeIdOf = (daemon: ServeDaemon): string => daemon.replicator!.context.folder.record.volumeId;

/** The owner must be serving with a whole circle of at least one voter, and no disk harmed. */
export async function retire(trial: Trial, owner: ServeDaemon): Promise<void> {
  const retirement = new Retirement(trial, owner);
  await retirement.leave();
  await retirement.forget();
  await retirement.comeBack();
}

class Retirement {
  private readonly scene: Scene;
  private readonly voters: Machine[];
  private readonly startingPoint: string;
  /** A start that comes after the voters have forgotten it begins another volume of the name. */
  private readonly volumeId: string;
  private hasStarted = false;
  /** Another volume of the name has taken writes, so the source is in use. */
  private hasSuccessor = false;

  constructor(
    private readonly trial: Trial,
    private readonly owner: ServeDaemon,
  ) {
    this.scene = new Scene(trial);
    this.voters = votersOf(trial, owner);
    this.startingPoint = addressOf(trial.dice.pick(this.voters));
    this.volumeId = volumeIdOf(owner);
    trial.operator.runsReplicators = false;
  }

  /** The owner has dirty data as it goes, and a replica may be away with an older log. */
  async leave(): Promise<void> {
    const { trial, scene, owner } = this;
    const { dice, inSyncCopies } = trial;
    await scene.write(owner, 4, { fua: true });
    if (this.voters.length > 2 && dice.chance(0.4)) {
      scene.kill(dice.pick(this.voters));
      await scene.write(owner, 4, { fua: true, patience: 1 });
    }
    const way = dice.pick(
      inSyncCopies.length > 0 ? ['stop', 'kill', 'kill', 'pause', 'isolate'] : ['stop', 'kill'],
    );
    trial.world.note('fault', `the owner leaves: ${way}`);
    if (way === 'stop') trial.stop(owner).catch(trial.expectOperatingError);
    else if (way === 'kill') owner.process.kill();
    else if (way === 'isolate') scene.separate([owner.machine], [...trial.world.machines, this.desk]);
    else scene.pause(owner.process);
  }

  async forget(): Promise<void> {
    const { trial, scene } = this;
    const { world, dice } = trial;
    for (let left = TRIES_UNDER_FAULTS; left > 0; left--) {
      await world.runFor(dice.pick([0, 0, 1.5]) * scene.timeoutMs + dice.spread(0.1, 100));
      if (await this.tryOnce(true)) return;
    }
    scene.end();
    for (const deadlineMs = world.nowMs + RECOVERY_LIMIT_MS; !(await this.tryOnce(false));) {
      if (world.nowMs > deadlineMs) throw new Violation('stuck', '`belay forget` never succeeds');
      await this.release();
    }
  }

  /** Everyone who was away returns with an old log, to a source that people have used since. */
  async comeBack(): Promise<void> {
    const { trial, scene, voters } = this;
    const { dice, world, source } = trial;
    const { onChange } = source;
    source.onChange = (session) => {
      if (session.options.claim!.volumeId === this.volumeId)
        throw new Violation('forgotten log', `${session.process.name} wrote for a volume that was forgotten`);
      onChange!(session);
    };
    if (!this.hasSuccessor && trial.running.every((daemon) => daemon === this.owner))
      trial.audit.writeBehind(0, 4 * BLOCK_SECTORS);
    for (const voter of voters) if (dice.chance(0.3)) scene.cutPower(voter);
    scene.end();
    if (!this.hasStarted && dice.chance(0.5)) {
      const isBlank = (voter: Machine): boolean => {
        const daemon = trial.circle.targets.get(voter)!;
        return daemon.alive && daemon.target?.voter.names().length === 0;
      };
      await until(trial, 'the forgetting of every voter', () => voters.every(isBlank));
    } else await world.runFor(dice.spread(1, 3 * scene.timeoutMs));
    for (const host of trial.hosts.filter(({ disk }) => disk.folders.has(CACHE_PATH))) {
      for (const daemon of trial.running) daemon.process.kill();
      if (dice.chance(0.3)) await this.recover(host);
      const daemon = await this.start(host);
      if (!takesRequests(daemon)) continue;
      if (volumeIdOf(daemon) === this.volumeId)
        throw new Violation('forgotten log', `${daemon.process.name} serves a volume that was forgotten`);
      world.reach('a forgotten name was used again');
      return scene.read(daemon, 4);
    }
  }

  private get desk(): Machine {
    return this.trial.world.machine('desk');
  }

  /** Whether it succeeded. */
  private async tryOnce(withFaults: boolean): Promise<boolean> {
    const { trial, scene } = this;
    const { world, dice, history } = trial;
    const process = this.desk.start();
    let writtenBefore = history.tick();
    let outcome: boolean | undefined;
    const options = { name: VOLUME_NAME, peers: [this.startingPoint], force: false };
    const failed = (error: unknown): void => {
      trial.expectOperatingError(error);
      world.note(process.name, `fails to forget: ${messageOf(error)}`);
      if (hasCode(error, 'OWNED')) world.reach('a forget was refused');
      outcome = false;
    };
    process.call(() => forgetVolume(process.host, options)).then(() => (outcome = true), failed);

    const fault = withFaults ? dice.pick(['none', 'killed', 'voter', 'overtaken']) : 'none';
    let repair: Repair | undefined;
    if (fault === 'killed') process.killAtCall(1 + dice.below(5 * this.voters.length));
    if (fault === 'voter' || fault === 'overtaken') await world.runFor(dice.spread(0.1, 30));
    if (fault === 'voter') repair = scene.cutPower(dice.pick(this.voters));
    if (fault === 'overtaken' && outcome === undefined && trial.running.length === 0) {
      process.pause();
      const daemon = await this.start(trial.home);
      await scene.write(daemon, 2, { fua: true });
      if (takesRequests(daemon)) {
        if (volumeIdOf(daemon) === this.volumeId) writtenBefore = history.tick();
        else this.hasSuccessor = true;
      }
      if (dice.chance(0.5)) daemon.process.kill();
      process.resume();
    }
    await until(trial, '`belay forget`', () => outcome !== undefined || !process.alive);
    process.kill();
    repair?.();
    if (!outcome) return false;
    world.note(process.name, 'has forgotten the volume');
    world.reach('the volume was forgotten');
    trial.promises.handOver();
    trial.audit.expectClean('a forget', writtenBefore);
    return true;
  }

  /** Does what a refusal says: serves the volume, and stops it. */
  private async release(): Promise<void> {
    const { trial, scene } = this;
    const daemon = trial.running.at(0) ?? (await this.start(trial.home));
    await scene.within(1, () => false);
    const state = daemon.status()?.state;
    if (state === 'fenced') daemon.process.kill();
    if (!takesRequests(daemon) || state === 'holding') return;
    trial.stop(daemon).catch(trial.expectOperatingError);
    await until(trial, 'a stop', () => !daemon.alive);
  }

  private async start(host: Machine): Promise<ServeDaemon> {
    const { trial } = this;
    this.hasStarted = true;
    // A start after the forget meets the claim that a takeover left. The witness here is no store's, and frees none.
    const refusal = trial.circle.servers.get(host)?.error?.message ?? '';
    trial.serve(host, { discardDirty: refusal.includes('bound to another volume') });
    const daemon = trial.circle.servers.get(host)!;
    await this.scene.within(3, () => daemon.isReady || !daemon.alive);
    if (/has been forgotten/.test(daemon.error?.message ?? ''))
      trial.world.reach('a forgotten log was refused');
    return daemon;
  }

  private async recover(host: Machine): Promise<void> {
    const { trial } = this;
    const process = host.start();
    const options = { resolveSource: () => trial.source.connector(process), dryRun: false, force: false };
    trial.world.note(process.name, 'runs belay recover');
    await trial.world.run(
      process.call(() => recoverFolder(process.host, CACHE_PATH, options)).catch(trial.expectOperatingError),
    );
    process.kill();
  }
}
