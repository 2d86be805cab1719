import { type Crystal, Scheduler } from './clock.js';
import { Dice } from './dice.js';
import { SimDisk } from './disk.js';
import type { SimEtcd } from './etcd.js';
import { SimNetwork } from './network.js';
import { PagePool } from './pages.js';
import { SimProcess } from './process.js';
import { SimSource, type SourceOptions } from './source.js';

const DEFAULT_LIMIT_MS = 120_000;
const MAX_HISTORY_LINES = 200_000;

export class Machine implements Crystal {
  rate = 1;
  wallOffsetMs = Date.UTC(2030, 0, 1);
  powered = true;
  readonly disk: SimDisk;
  readonly processes = new Set<SimProcess>();
  readonly onPowerCut: ((survival: number | undefined) => void)[] = [];
  private started = 0;

  constructor(
    private readonly world: World,
    readonly name: string,
  ) {
    this.disk = new SimDisk(world);
  }

  /** Switches the machine on if need be. The product runs on the process's `host`. */
  start(): SimProcess {
    this.powerOn();
    const process = new SimProcess(this.world, this, `${this.name}#${++this.started}`);
    this.processes.add(process);
    return process;
  }

  /** Each unsynced change survives with probability `survival`, which the seed picks unless it is given. */
  powerCut(survival?: number): void {
    if (!this.powered) return;
    this.world.note(this.name, 'loses power');
    this.powered = false;
    for (const process of this.processes) process.kill();
    this.disk.powerCut(survival);
    for (const hook of this.onPowerCut) hook(survival);
  }

  powerOn(): void {
    if (this.powered) return;
    this.world.note(this.name, 'boots');
    this.powered = true;
    this.world.network.retry();
  }
}

/** Machines, a network and sources on virtual time. Nothing happens except inside one of the `run` calls. */
export class World {
  /** Off, it spares the cost of the history. What happens is the same either way. */
  recording = true;
  readonly scheduler = new Scheduler();
  readonly pages = new PagePool();
  readonly machines: Machine[] = [];
  readonly dice: Dice;
  readonly network: SimNetwork;
  /** The states of interest that this world has been in. */
  readonly reached = new Set<string>();
  /** If it is set, the daemons form a fleet. */
  etcd: SimEtcd | undefined;
  /** Hears what the product logs. */
  onLog: ((message: string) => void) | undefined;
  private readonly lines: string[] = [];

  constructor(seed = 1) {
    this.dice = new Dice(seed);
    this.network = new SimNetwork(this);
  }

  get nowMs(): number {
    return this.scheduler.nowMs;
  }

  /** The machine of that name, which is made on first use. */
  machine(name: string): Machine {
    let machine = this.machines.find((other) => other.name === name);
    if (!machine) this.machines.push((machine = new Machine(this, name)));
    return machine;
  }

  source(options: SourceOptions, machine = this.machine('storage')): SimSource {
    return new SimSource(this, machine, options);
  }

  /** Runs until `work` settles, and settles as it does. Rejects if it takes longer than `limitMs`. */
  async run<T>(work: Promise<T>, limitMs = DEFAULT_LIMIT_MS): Promise<T> {
    let settled = false;
    const settle = (): boolean => (settled = true);
    work.then(settle, settle);
    await this.runUntil(() => settled, limitMs);
    return work;
  }

  /** Asks `condition` after every event. */
  async runUntil(condition: () => boolean, limitMs = DEFAULT_LIMIT_MS): Promise<void> {
    if (await this.scheduler.run(condition, limitMs)) return;
    throw new Error(`Still waiting after ${limitMs} ms of virtual time.\n${this.history(40)}`);
  }

  async runFor(durationMs: number): Promise<void> {
    await this.scheduler.run(() => false, durationMs);
  }

  /** Runs a check from inside a call by the product, which would take what it throws for an operating error. */
  check(run: () => void): void {
    try {
      run();
    } catch (error) {
      this.scheduler.fail(error);
    }
  }

  reach(state: string): void {
    this.reached.add(state);
  }

  note(who: string, what: string): void {
    if (!this.recording) return;
    if (this.lines.length >= MAX_HISTORY_LINES) this.lines.splice(0, MAX_HISTORY_LINES / 2);
    this.lines.push(`${this.nowMs.toFixed(2).padStart(10)}  ${who.padEnd(11)} ${what}`);
  }

  /** Faults, source requests and everything that was logged, a line each. */
  history(lastLines = Infinity): string {
    return this.lines.slice(-lastLines).join('\n');
  }
}
