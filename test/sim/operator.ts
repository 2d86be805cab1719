import { hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { addressOf, CACHE_PATH, type ServeDaemon, TARGET_PATH } from './circle.js';
import type { Trial } from './trial.js';
import { Violation } from './violation.js';
import type { Machine } from './world.js';

const ROUND_MS = 400;
const IMPATIENCE_MS = 30_000;
/** What a fault may cause a start to fail with. A supervisor tries again. */
const PASSING_CODES = ['UNREACHABLE', 'TIMEOUT', 'IO', 'NO_SPACE', 'EIO', 'ENOSPC', 'FENCED'];

/** A supervisor that restarts daemons, and a person who does what belay's messages say, and no more. */
export class Operator {
  /** Set once faults have stopped. */
  isCalm = false;
  /** Off, it only keeps the peers running. */
  runsReplicators = true;
  private readonly holds = new Map<Machine, number>();
  private readonly answered = new WeakSet<object>();
  /** Where the next replicator should start, and how. */
  private next:
    { readonly machine: Machine; readonly discardDirty: boolean; readonly takeOver?: boolean } | undefined;
  /** The host that a refusal has named, until one becomes the owner. */
  protected calledFor: { readonly machine: Machine; readonly instead: ServeDaemon | undefined } | undefined;
  private isRecovering = false;
  private recoveryWantsForce = false;

  constructor(protected readonly trial: Trial) {}

  start(): void {
    this.round();
    this.trial.world.scheduler.after(ROUND_MS * this.trial.dice.between(0.5, 1.5), () => this.start());
  }

  /** Nothing is started on the machine until the function that this returns is called. */
  hold(machine: Machine): () => void {
    this.holds.set(machine, (this.holds.get(machine) ?? 0) + 1);
    return () => {
      this.holds.set(machine, this.holds.get(machine)! - 1);
      this.round();
    };
  }

  /** Starts a replicator on a host that is not the owner's, if that could find the volume at all. */
  startRival(): void {
    const { trial } = this;
    const machine = trial.dice.pick(trial.hosts.filter((host) => host !== trial.home));
    if (this.isFree(machine) && !trial.circle.servers.get(machine)?.alive && this.circleKnowsVolume())
      trial.serve(machine);
  }

  /** The host whose messages are acted on. */
  protected get inCharge(): Machine {
    const { calledFor, trial } = this;
    const isDue = calledFor && calledFor.instead === trial.owner && !trial.emptied.has(calledFor.machine);
    return isDue ? calledFor.machine : trial.home;
  }

  protected round(): void {
    const { trial } = this;
    if (!this.isHeld(trial.source.machine)) trial.source.machine.powerOn();
    for (const machine of trial.peers) this.superviseTarget(machine);
    if (!this.runsReplicators) return;
    for (const daemon of trial.circle.servers.values()) {
      if (daemon.alive) this.watch(daemon);
      else if (daemon.error && !daemon.stopping && this.isNews(daemon)) this.answerRefusal(daemon);
    }
    if (trial.running.length === 0) this.restartReplicator();
  }

  protected superviseTarget(machine: Machine): void {
    const daemon = this.trial.circle.targets.get(machine);
    if (daemon?.alive || !this.isFree(machine)) return;
    if (daemon?.error && this.isNews(daemon)) {
      if (hasCode(daemon.error, 'DAMAGED') && this.trial.promises.harmed.has(machine))
        this.trial.emptyFolder(machine);
      else this.expectPassing(daemon.error, daemon.process.name);
    }
    this.trial.startTarget(machine);
  }

  private restartReplicator(): void {
    const { trial } = this;
    const {
      machine,
      discardDirty,
      takeOver = false,
    } = this.next ?? { machine: this.inCharge, discardDirty: false };
    if (!this.isFree(machine)) return;
    this.next = undefined;
    const startsAfresh = trial.isHomeless && !this.circleKnowsVolume();
    if (startsAfresh) trial.promises.giveUpData('no voter knows the volume');
    trial.serve(machine, { discardDirty: discardDirty || startsAfresh, takeOver });
  }

  protected watch(daemon: ServeDaemon): void {
    if (daemon.process.paused || daemon.stopping) return;
    const { state, problem = '', replicas = [] } = daemon.status() ?? {};
    if (state === 'fenced' || state === 'failed') {
      this.trial.world.reach(`a replicator ${state === 'fenced' ? 'was fenced' : 'lost its cache device'}`);
      return daemon.process.kill();
    }
    if (daemon.machine !== this.inCharge && !this.trial.isHomeless) {
      // A rival that is stuck gives way to the owner, in the end.
      if (this.isCalm && problem !== '') daemon.process.kill();
      return;
    }
    const hasDropped = this.trial.world.reached.has('a voter was dropped by force');
    for (const { address, problem: why = '' } of replicas)
      if (why.includes('keeps another volume') || (hasDropped && why.includes('has taken the volume since')))
        this.clear(address);
    if (problem.includes('belay recover --force')) return this.recoverReplica(problem, true);
    if (problem.includes('--force') || problem.includes('has no log')) this.dropLostVoters(daemon, problem);
  }

  /** A peer that was dropped and not emptied, or removed from a volume that has since been given up. */
  private clear(address: string): void {
    const { trial } = this;
    const machine = trial.peers.find((peer) => addressOf(peer) === address)!;
    const daemon = trial.circle.targets.get(machine);
    if (!daemon?.status()) return;
    trial.world.note('operator', `empties the folder of ${machine.name}`);
    daemon.process.kill();
    machine.disk.folders.clear();
  }

  /** Those whose folders are gone can be vouched for. They come back as new peers. */
  private dropLostVoters(daemon: ServeDaemon, problem: string): void {
    const { trial } = this;
    const lost = [...trial.emptied].filter((machine) => problem.includes(addressOf(machine)));
    if (lost.length === 0 || daemon.process.host.clock.nowMs() < ROUND_MS) return;
    for (const other of trial.running) if (other !== daemon) other.process.kill();
    if (!this.isNews(daemon.process)) return;
    trial.world.reach('a voter was dropped by force');
    trial.world.note('operator', `drops ${lost.map(addressOf)} by force`);
    if (trial.isHomeless) trial.promises.giveUpData('a voter had to be dropped');
    trial.promises.dropByForce(2 * lost.length >= trial.circle.voters.length);
    const kept = (machines: Machine[]): string[] =>
      machines.filter((one) => lost.includes(one)).map(addressOf);
    const replicator = daemon.replicator!;
    // The command waits for ever if a newcomer is lost meanwhile, and a person would look at the status again.
    trial.later(IMPATIENCE_MS, () => this.answered.delete(daemon.process));
    void daemon.process
      .call(async () => {
        await replicator.changeCircle({ remove: lost.map(addressOf), force: true });
        for (const machine of lost) trial.emptied.delete(machine);
        await replicator.changeCircle({
          addReplicas: kept(trial.circle.replicas),
          addWitnesses: kept(trial.circle.witnesses),
        });
      })
      .catch(rethrowBug)
      .then(() => this.answered.delete(daemon.process));
  }

  private answerRefusal({ error, machine, process }: ServeDaemon): void {
    const { trial } = this;
    const message = messageOf(error);
    const named = trial.hosts.find(({ name }) => message.includes(`replicator on ${name} `));
    const isLastResort = machine === this.inCharge && trial.running.length === 0;
    if (message.includes('is owned by')) return trial.world.reach('a second replicator was refused');
    if (hasCode(error, 'DAMAGED') && message.includes('catalog') && trial.promises.harmed.has(machine))
      return trial.emptyFolder(machine);
    if (message.includes('make it writable') && trial.plan.faults.includes('sourceReadOnly')) return;
    if (!hasCode(error, 'OWNED', 'DAMAGED', 'FOREIGN')) return this.expectPassing(error, process.name);
    if (!isLastResort) return;
    if (named && named !== machine && named.disk.folders.has(CACHE_PATH) && !trial.emptied.has(named)) {
      this.next = { machine: named, discardDirty: false };
      this.calledFor = { machine: named, instead: trial.owner };
    } else if (message.includes('--take-over')) {
      this.next = { machine, discardDirty: false, takeOver: true };
    } else if (message.includes('--discard-dirty')) {
      trial.promises.giveUpData(`${process.name} says: ${message}`);
      trial.world.reach('dirty data was discarded');
      this.next = { machine, discardDirty: true };
    } else if (message.includes('belay recover')) {
      this.recoverReplica(message, message.includes('--force'));
    } else if (!trial.promises.harmed.has(machine)) this.expectPassing(error, process.name);
  }

  /** Stops the replicators and one replica, and runs `belay recover` on that one's folder. */
  private recoverReplica(why: string, force: boolean): void {
    const { trial } = this;
    const holders = trial.peers.filter(
      (peer) => trial.circle.targets.get(peer)?.status()?.role === 'in-sync',
    );
    const machine = trial.dice.pick(holders.length > 0 ? holders : [trial.home]);
    if (!this.isFree(machine)) return;
    force ||= this.recoveryWantsForce;
    this.recoveryWantsForce = false;
    if (force) trial.promises.giveUpData(`belay says: ${why}`);
    trial.promises.loseOwnCopy();
    for (const daemon of trial.running) daemon.process.kill();
    trial.circle.targets.get(machine)?.process.kill();
    const process = machine.start();
    trial.world.note(process.name, `runs belay recover${force ? ' --force' : ''}`);
    this.isRecovering = true;
    process.onExit(() => (this.isRecovering = false));
    const etcd = trial.world.etcd?.clientOf(process);
    const options = { resolveSource: () => trial.source.connector(process), etcd, dryRun: false, force };
    const path = holders.length > 0 ? TARGET_PATH : CACHE_PATH;
    const done = (): void => trial.world.reach('a folder was recovered offline');
    process.after(trial.plan.settings.heartbeatTimeoutMs, () => {
      // A folder that cannot be written cannot note the epoch.
      trial.promises.epochsMayRepeat ||= machine.disk.fault !== 'none';
      recoverFolder(process.host, path, options)
        .then(done, (error) => {
          rethrowBug(error);
          trial.world.note(process.name, `fails: ${messageOf(error)}`);
          this.recoveryWantsForce = trial.promises.harmed.size > 1 && messageOf(error).includes('--force');
        })
        .then(() => process.kill());
    });
  }

  /** Otherwise a new replicator would make a second circle on the source, which only a fence can tell. */
  protected circleKnowsVolume(): boolean {
    const knows = ({ disk }: Machine): boolean =>
      [...(disk.folders.get(TARGET_PATH)?.store.durable.values() ?? [])].some((value) =>
        value.includes('"record"'),
      );
    const { world, circle } = this.trial;
    if (world.etcd)
      return [...world.etcd.snapshot().values()].some(({ value }) => value.includes('"record"'));
    return circle.voters.some(knows);
  }

  protected expectPassing(error: unknown, who: string): void {
    if (!hasCode(error, ...PASSING_CODES))
      throw new Violation('refused to start', `${who}: ${messageOf(error)}`);
  }

  private isNews(subject: object): boolean {
    if (this.answered.has(subject)) return false;
    this.answered.add(subject);
    return true;
  }

  protected isHeld(machine: Machine): boolean {
    return (this.holds.get(machine) ?? 0) > 0;
  }

  protected isFree(machine: Machine): boolean {
    return !this.isHeld(machine) && !this.isRecovering;
  }
}
