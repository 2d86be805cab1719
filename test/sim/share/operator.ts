import type { ServeDaemon } from '../circle.js';
import { Operator } from '../operator.js';
import { Violation } from '../violation.js';

/** The hosts get this long, once faults have stopped, to find an owner by themselves. */
const TIMEOUT_MS = 40_000;

/** Keeps every host running. If they find no owner, it stops them all, and goes on as with one. */
export class ShareOperator extends Operator {
  private servedMs = 0;

  protected override round(): void {
    super.round();
    const { trial } = this;
    const { world, owner, home, running } = trial;
    const isServed =
      owner?.alive && !owner.stopping && ['serving', 'degraded'].includes(owner.status()!.state);
    if (isServed || !this.isCalm || trial.sharers.length === 0) this.servedMs = world.nowMs;
    if (world.nowMs - this.servedMs > TIMEOUT_MS) return this.stopAll();
    const mayStart = (machine) =>
      isServed ? this.circleKnowsVolume() : machine === home && !trial.isHomeless && running.length > 0;
    const isNamed = ({ name }) =>
      running.some((daemon) =>
        daemon.status()?.problem?.includes(`not heard the replicator on ${name} since`),
      );
    const named = trial.hosts.find((machine) => isNamed(machine) && !trial.emptied.has(machine));
    if (named) this.calledFor = { machine: named, instead: owner };
    const isAskedFor = ({ name }) =>
      running.some((daemon) => daemon.status()?.problem?.includes(`replicator on ${name} may hold`));
    for (const machine of trial.hosts)
      if (
        !trial.circle.servers.get(machine)?.alive &&
        this.isFree(machine) &&
        (mayStart(machine) || machine === named || (isAskedFor(machine) && !trial.emptied.has(machine)))
      )
        trial.serve(machine);
  }

  protected override watch(daemon: ServeDaemon): void {
    const { trial } = this;
    // Its cache belongs to a volume that the operator has given up.
    const isGivenUp = daemon !== trial.owner && trial.owner?.isReady && trial.owner.settings.discardDirty;
    if (isGivenUp && !daemon.isReady && daemon.status()?.problem?.includes('lost its folder')) {
      daemon.process.kill();
      return daemon.machine.disk.folders.clear();
    }
    const isWaiting = daemon.machine !== this.inCharge && !trial.isHomeless;
    if (!isWaiting || ['fenced', 'failed'].includes(daemon.status()?.state)) super.watch(daemon);
  }

  private stopAll(): void {
    const { trial } = this;
    const problems = trial.running.map((daemon) => `${daemon.process.name}: ${daemon.status()?.problem}`);
    if (trial.promises.harmed.size === 0)
      throw new Violation('stuck', `no disk was harmed, yet no host owns the volume: ${problems}`);
    trial.world.reach('the operator had to stop every host');
    for (const daemon of trial.running) daemon.process.kill();
  }
}
