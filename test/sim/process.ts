import type { Host, Logger } from '../../src/host/host.js';
import { type Actor, SimClock, type SimEvent } from './clock.js';
import type { Machine, World } from './world.js';

/** What a dead process gets from every call. A fresh one each time, so that its waiters can be collected. */
export function never<T>(): Promise<T> {
  return new Promise(() => {});
}

/** One run of a program. Once killed it gets no callback, and its calls have no effect. */
export class SimProcess implements Actor {
  alive = true;
  backlog: SimEvent[] | undefined;
  readonly host: Host;
  private readonly exitHooks = new Set<() => void>();
  private trap: { calls: number; spring: () => void } | undefined;

  constructor(
    readonly world: World,
    readonly machine: Machine,
    readonly name: string,
  ) {
    const say = (level: string) => (message: string) => {
      if (!this.alive) return;
      world.note(name, `${level}: ${message}`);
      world.check(() => world.onLog?.(message));
    };
    const logger: Logger = { debug: say('debug'), info: say('info'), warn: say('warn'), error: say('error') };
    this.host = {
      name: machine.name,
      clock: new SimClock(world.scheduler, machine, this),
      random: world.dice.fork(),
      disk: machine.disk.mount(this),
      transport: world.network.transport(this),
      logger,
    };
  }

  get paused(): boolean {
    return this.backlog !== undefined;
  }

  /** kill -9: what it handed to the operating system stays. */
  kill(): void {
    if (!this.alive) return;
    this.world.note(this.name, 'ends');
    this.alive = false;
    this.backlog = undefined;
    this.machine.processes.delete(this);
    for (const hook of this.exitHooks) hook();
  }

  /** Dies in its `calls`th disk, network or source call from now, which may be partly done. */
  killAtCall(calls: number, spring = (): void => this.kill()): void {
    this.trap = { calls, spring };
  }

  disarm(): void {
    this.trap = undefined;
  }

  pause(): void {
    if (!this.alive || this.paused) return;
    this.world.note(this.name, 'is paused');
    this.backlog = [];
  }

  resume(): void {
    const { backlog } = this;
    if (!backlog) return;
    this.world.note(this.name, 'resumes');
    this.backlog = undefined;
    for (const event of backlog) this.world.scheduler.requeue(event);
  }

  /** Runs `work` inside the process: not while it is paused, and never once it is dead. */
  after(delayMs: number, work: () => void): SimEvent {
    return this.world.scheduler.after(delayMs, work, this);
  }

  /** Runs `work` inside the process. The result never settles if the process dies first. */
  call<T>(work: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.after(0, () => {
        new Promise<T>((start) => start(work())).then(
          (value) => this.alive && resolve(value),
          (error) => this.alive && reject(error),
        );
      });
    });
  }

  /** Returns a function that takes the hook off again. */
  onExit(hook: () => void): () => void {
    this.exitHooks.add(hook);
    return () => this.exitHooks.delete(hook);
  }

  /** Opens every call with an effect. False if the process is dead, or dies now, after `lastAct`. */
  enter(lastAct?: () => void): boolean {
    if (!this.alive) return false;
    if (!this.trap || --this.trap.calls > 0) return true;
    lastAct?.();
    this.world.scheduler.zombieRunning = true;
    this.world.reach('a kill in the middle of a call');
    this.trap.spring();
    return false;
  }
}
