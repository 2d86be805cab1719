import { toError } from '../../src/errors.js';
import type { Clock, Timer } from '../../src/host/clock.js';

/** Whoever an event is for. Events of the dead are dropped, and those of the paused are kept for later. */
export interface Actor {
  readonly alive: boolean;
  readonly backlog: SimEvent[] | undefined;
}

export class SimEvent implements Timer {
  constructor(
    public atMs: number,
    public order: number,
    public run: (() => void) | undefined,
    readonly actor: Actor | undefined,
  ) {}

  cancel(): void {
    this.run = undefined;
  }

  before(other: SimEvent): boolean {
    return this.atMs < other.atMs || (this.atMs === other.atMs && this.order < other.order);
  }
}

const MAX_BATCH = 256;
const MAX_EVENTS_PER_SECOND = 300_000;

/** True time, and everything that is due to happen. */
export class Scheduler {
  nowMs = 0;
  events = 0;
  /** The first error that nobody caught, or that a check reported. It ends every run. */
  failure: Error | undefined;
  /** A process that is killed in mid-stretch runs on without effect, and what it throws means nothing. */
  zombieRunning = false;
  /** Beyond these a run fails. A loop of promises runs no event, and shows only in how often it reads a clock. */
  limits = { events: Infinity, clockReadsInTurn: Infinity };
  private clockReads = 0;
  private readonly heap: SimEvent[] = [];
  private scheduled = 0;
  private running = false;
  private busySecond = { untilMs: 0, fromEvent: 0 };

  after(delayMs: number, run: () => void, actor?: Actor): SimEvent {
    const event = new SimEvent(this.nowMs + delayMs, this.scheduled++, run, actor);
    this.push(event);
    return event;
  }

  /** Makes an event that was kept back due now. */
  requeue(event: SimEvent): void {
    event.atMs = this.nowMs;
    event.order = this.scheduled++;
    this.push(event);
  }

  /** Throws into a loop that never lets time pass, for nothing else would end it. */
  countClockRead(): void {
    if (++this.clockReads <= this.limits.clockReadsInTurn) return;
    this.fail(
      new Error(`Something spins: over ${this.limits.clockReadsInTurn} reads of a clock in one turn.`),
    );
    throw this.failure;
  }

  fail(error: unknown): void {
    this.failure ??= toError(error);
  }

  /**
   * Runs events until `done`, or for `limitMs`; resolves to `done()`. Node settles every promise, and reports
   * unhandled rejections, between two immediates. Queueing many at once spares a turn of the loop for each.
   */
  run(done: () => boolean, limitMs: number): Promise<boolean> {
    if (this.running) throw new Error('The world is running already: await one run before the next.');
    this.running = true;
    const untilMs = this.nowMs + limitMs;
    const listeners = process.listeners('unhandledRejection');
    process.removeAllListeners('unhandledRejection').on('unhandledRejection', this.uncaught);

    return new Promise((resolve, reject) => {
      let batch = 4;
      let queued = 0;
      let finished = false;
      const finish = (): void => {
        finished = true;
        this.running = false;
        process.off('unhandledRejection', this.uncaught);
        for (const listener of listeners) process.on('unhandledRejection', listener);
        if (this.failure) reject(this.failure);
        else resolve(done());
      };
      const step = (): void => {
        if (finished) return;
        this.zombieRunning = false;
        try {
          if (this.failure || done() || !this.runNext(untilMs)) return finish();
        } catch (error) {
          this.uncaught(error);
        }
        if (--queued === 0) refill();
      };
      const refill = (): void => {
        batch = Math.min(MAX_BATCH, batch * 2);
        for (; queued < batch; queued++) setImmediate(step);
      };
      refill();
    });
  }

  private readonly uncaught = (error: unknown): void => {
    if (!this.zombieRunning) this.fail(error);
  };

  private runNext(untilMs: number): boolean {
    while (this.heap.length > 0 && this.heap[0].atMs <= untilMs) {
      const event = this.pop();
      const { run, actor } = event;
      if (!run || (actor && !actor.alive)) continue;
      if (actor?.backlog) {
        actor.backlog.push(event);
        continue;
      }
      this.nowMs = event.atMs;
      this.countEvent();
      run();
      return true;
    }
    this.nowMs = untilMs;
    return false;
  }

  private countEvent(): void {
    this.clockReads = 0;
    if (++this.events > this.limits.events)
      this.fail(new Error(`Something never ends: over ${this.limits.events} events.`));
    if (this.nowMs > this.busySecond.untilMs) {
      this.busySecond = { untilMs: this.nowMs + 1000, fromEvent: this.events };
    } else if (this.events - this.busySecond.fromEvent > MAX_EVENTS_PER_SECOND) {
      this.fail(new Error(`Something spins: over ${MAX_EVENTS_PER_SECOND} events in one second.`));
    }
  }

  private push(event: SimEvent): void {
    const { heap } = this;
    let index = heap.length;
    while (index > 0) {
      const parent = (index - 1) >> 1;
      if (!event.before(heap[parent])) break;
      heap[index] = heap[parent];
      index = parent;
    }
    heap[index] = event;
  }

  private pop(): SimEvent {
    const { heap } = this;
    const first = heap[0];
    const last = heap.pop()!;
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1].before(heap[child])) child++;
      if (!heap[child].before(last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}

/** What a machine's clocks do. Set `rate` before a process starts; `wallOffsetMs` may jump at any time. */
export interface Crystal {
  rate: number;
  wallOffsetMs: number;
}

// Keeps rounding from firing a timer early, and lets time pass in a chain of zero delays.
const TIMER_SLACK_MS = 0.005;

/** A process's clock. Like the real one, it starts near zero, and goes on while the process is paused. */
export class SimClock implements Clock {
  private readonly startedMs: number;
  private readonly rate: number;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly crystal: Crystal,
    private readonly actor: Actor,
  ) {
    this.startedMs = scheduler.nowMs;
    this.rate = crystal.rate;
  }

  nowMs(): number {
    this.scheduler.countClockRead();
    return (this.scheduler.nowMs - this.startedMs) * this.rate;
  }

  wallMs(): number {
    return Math.floor(this.crystal.wallOffsetMs + this.scheduler.nowMs * this.rate);
  }

  after(delayMs: number, run: () => void): Timer {
    if (Number.isNaN(delayMs)) throw new RangeError('A timer was set for NaN ms.');
    return this.scheduler.after(Math.max(0, delayMs) / this.rate + TIMER_SLACK_MS, run, this.actor);
  }
}
