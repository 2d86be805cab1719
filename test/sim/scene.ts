import type { ServeDaemon } from './circle.js';
import type { SimProcess } from './process.js';
import type { Repair } from './source-faults.js';
import type { Moment, Trial } from './trial.js';
import { BLOCK_SECTORS } from './workload.js';
import type { Machine } from './world.js';

const POLL_MS = 10;
/** The smallest disk has so many blocks. */
const BLOCKS = 4;

/** The steps of a directed sequence. Earlier faults may still be at work, so every wait has a limit. */
export class Scene {
  readonly timeoutMs: number;
  private readonly repairs = new Set<Repair>();
  private written = 0;

  constructor(readonly trial: Trial) {
    this.timeoutMs = trial.plan.settings.heartbeatTimeoutMs;
  }

  /** The fault lasts until what this returns is called, or until the scene ends. */
  keep(...repairs: (Repair | void)[]): Repair {
    const repair = (): void => {
      if (this.repairs.delete(repair)) for (const one of repairs) one?.();
    };
    this.repairs.add(repair);
    return repair;
  }

  end(): void {
    for (const repair of [...this.repairs]) repair();
  }

  /** Whether the condition came true within so many heartbeat timeouts. */
  async within(timeouts: number, isMet: () => boolean): Promise<boolean> {
    const { world } = this.trial;
    const deadlineMs = world.nowMs + timeouts * this.timeoutMs;
    while (!isMet() && world.nowMs < deadlineMs) await world.runFor(POLL_MS);
    return isMet();
  }

  /** The same, but no further event runs once it is true. */
  instantly(timeouts: number, isMet: () => boolean): Promise<boolean> {
    return this.trial.world.scheduler.run(isMet, timeouts * this.timeoutMs);
  }

  /** Whether the moment came within so many timeouts, after `begin`. No further event runs once it has. */
  async reach(moment: Moment, timeouts: number, begin: () => unknown): Promise<boolean> {
    let hasCome = false;
    this.trial.tripwires.set(moment, () => (hasCome = true));
    await begin();
    return this.instantly(timeouts, () => hasCome);
  }

  /** Waits for an owner other than `former`. */
  async owner(former?: ServeDaemon): Promise<ServeDaemon | undefined> {
    const { trial } = this;
    const isThere = (): boolean => trial.owner !== former && takesRequests(trial.owner);
    return (await this.within(4, isThere)) ? trial.owner : undefined;
  }

  /** Writes the same few blocks in turn, each as a record of its own. It waits `patience` timeouts for each answer. */
  async write(daemon: ServeDaemon, writes: number, { fua = false, patience = 1 / 4 } = {}): Promise<void> {
    const { workload } = this.trial;
    for (let left = writes; left > 0; left--) {
      const first = BLOCK_SECTORS * (this.written++ % BLOCKS);
      await this.request(daemon, patience, () => workload.change(daemon, 'write', first, BLOCK_SECTORS, fua));
    }
  }

  /** Reads the blocks that `write` writes. */
  read(daemon: ServeDaemon, patience = 1 / 4): Promise<void> {
    return this.request(daemon, patience, () => this.trial.workload.read(daemon, 0, BLOCKS * BLOCK_SECTORS));
  }

  drain(daemon: ServeDaemon, patience = 1): Promise<void> {
    const { trial } = this;
    return this.request(daemon, patience, () => trial.drain(daemon).catch(trial.expectOperatingError));
  }

  /** Nothing passes between the two groups. */
  separate(these: readonly Machine[], those: readonly Machine[]): Repair {
    return this.keep(...these.map((machine) => this.trial.world.network.partition(machine, those)));
  }

  kill(machine: Machine): Repair {
    for (const process of machine.processes) process.kill();
    return this.keep(this.trial.operator.hold(machine));
  }

  pause(process: SimProcess): Repair {
    process.pause();
    return this.keep(() => process.resume());
  }

  /** All that was not synced is lost. */
  cutPower(machine: Machine): Repair {
    machine.powerCut(0);
    return this.keep(this.trial.operator.hold(machine));
  }

  private async request(daemon: ServeDaemon, patience: number, send: () => Promise<unknown>): Promise<void> {
    let isOver = false;
    daemon.process.after(0, () => {
      if (takesRequests(daemon)) void send().then(() => (isOver = true));
      else isOver = true;
    });
    await this.instantly(patience, () => isOver || !daemon.alive);
  }
}

export function takesRequests(daemon: ServeDaemon | undefined): boolean {
  return daemon !== undefined && daemon.alive && daemon.isReady && !daemon.stopping;
}
