import { hasCode, messageOf } from '../../../src/errors.js';
import type { ServeDaemon } from '../circle.js';
import { Operator } from '../operator.js';
import { Violation } from '../violation.js';

/** The hosts get this long, once faults have stopped, to find an owner by themselves. */
const TIMEOUT_MS = 45_000;

/** Keeps every host running. Only after a disk was harmed may the hosts need more than that. */
export class StandbyOperator extends Operator {
  /** What is left to do needs --discard-dirty or `belay recover`, which the plain simulator covers. */
  hasGivenUp = false;
  private servedMs = 0;
  private hasForced = false;

  protected override round(): void {
    const { trial } = this;
    const { world, owner } = trial;
    if (!this.isHeld(trial.source.machine)) trial.source.machine.powerOn();
    for (const machine of trial.peers) this.superviseTarget(machine);
    const isServed = owner?.alive && owner.isReady && owner.status()!.state !== 'holding';
    if (isServed || !this.isCalm) this.servedMs = world.nowMs;
    const isStuck = world.nowMs - this.servedMs > TIMEOUT_MS;
    if (isStuck) this.intervene();
    for (const machine of trial.hosts) {
      const daemon = trial.circle.servers.get(machine);
      if (daemon?.alive) this.watch(daemon);
      else if (this.isFree(machine) && (!owner || this.circleKnowsVolume())) {
        if (daemon?.error && !daemon.stopping) this.explain(daemon);
        trial.serve(machine, { takeOver: isStuck });
      }
    }
  }

  protected override watch(daemon: ServeDaemon): void {
    if (!daemon.process.paused && ['fenced', 'failed'].includes(daemon.status()?.state)) {
      if (this.trial.promises.harmed.size === 0)
        throw new Violation('stuck', `${daemon.process.name} has ended: ${daemon.status()!.problem}`);
      daemon.process.kill();
    }
    // Two hosts that started a new volume at one moment, while faults kept them from hearing each other.
    const isSplit = daemon
      .status()
      ?.replicas.some(({ problem }) => problem?.includes('keeps another volume'));
    if (isSplit && daemon.isReady) this.giveUp('two new volumes were begun at once');
  }

  protected override circleKnowsVolume(): boolean {
    const { hosts, emptied } = this.trial;
    return super.circleKnowsVolume() || hosts.some((host) => !emptied.has(host));
  }

  private explain({ error, machine, process }: ServeDaemon): void {
    const { trial } = this;
    if (hasCode(error, 'DAMAGED') && trial.promises.harmed.has(machine)) return trial.emptyFolder(machine);
    if (messageOf(error).includes('make it writable')) return;
    this.expectPassing(error, process.name);
  }

  private intervene(): void {
    const { trial } = this;
    const problems = trial.running.map((daemon) => `\n  ${daemon.process.name}: ${daemon.status()?.problem}`);
    if (trial.promises.harmed.size === 0)
      throw new Violation('stuck', `no disk was harmed, yet no host owns the volume: ${problems}`);
    if (this.hasForced) return this.giveUp('the hosts needed a recovery by hand');
    trial.world.reach('the hosts were restarted with --take-over');
    this.hasForced = true;
    this.servedMs = trial.world.nowMs - (3 / 4) * TIMEOUT_MS;
    for (const daemon of trial.running) daemon.process.kill();
  }

  private giveUp(why: string): void {
    this.trial.world.reach(why);
    this.hasGivenUp = true;
  }
}
