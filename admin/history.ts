import type { VolumeStatus } from '../src/control/status.js';
import type { Clock } from '../src/host/clock.js';
import {
  type DaemonStatus,
  KEPT_EVENTS,
  KEPT_SAMPLES,
  type LogEvent,
  type Point,
  type Sample,
} from './report.js';

const MAX_EVENT_LENGTH = 1000;
const UNMEASURED = {
  lagBytes: null,
  readsPerSecond: null,
  writesPerSecond: null,
  readLatencyMs: null,
  writeLatencyMs: null,
};

function keep<Item>(items: Item[], item: Item, most: number): void {
  if (items.push(item) > most) items.shift();
}

/** The last few minutes, so that a page opened after an incident still shows it. */
export class History {
  readonly samples: Sample[] = [];
  readonly events: LogEvent[] = [];
  #freshEvents: LogEvent[] = [];
  #latencies = new Map<string, { totalMs: number; count: number }>();
  #requests = new Map<string, { reads: number; writes: number; atMs: number }>();

  constructor(private readonly clock: Clock) {}

  note(level: LogEvent['level'], message: string): void {
    keep(
      this.#freshEvents,
      { wallMs: this.clock.wallMs(), level, message: message.slice(0, MAX_EVENT_LENGTH) },
      KEPT_EVENTS,
    );
  }

  observe(volume: string, command: string, ms: number): void {
    const key = `${command} ${volume}`;
    const { totalMs, count } = this.#latencies.get(key) ?? { totalMs: 0, count: 0 };
    this.#latencies.set(key, { totalMs: totalMs + ms, count: count + 1 });
  }

  /** Closes a period, and returns what it added. */
  advance({ volumes, target }: DaemonStatus): { samples: Sample[]; events: LogEvent[] } {
    const held = target?.volumes.map(({ name, dirtyBytes }) => ({ name, dirtyBytes, ...UNMEASURED })) ?? [];
    const sample = {
      wallMs: this.clock.wallMs(),
      points: [...volumes.map((each) => this.#pointOf(each)), ...held],
    };
    const events = this.#freshEvents;
    keep(this.samples, sample, KEPT_SAMPLES);
    for (const event of events) keep(this.events, event, KEPT_EVENTS);
    this.#freshEvents = [];
    this.#latencies.clear();
    return { samples: [sample], events };
  }

  #pointOf({ name, dirtyBytes, replicas, counters: { reads, writes } }: VolumeStatus): Point {
    const atMs = this.clock.nowMs();
    const before = this.#requests.get(name);
    this.#requests.set(name, { reads, writes, atMs });
    // A resize starts the counters again.
    const perSecond = (added: number, sinceMs: number): number | null =>
      added < 0 ? null : Math.round((1000 * added) / (atMs - sinceMs));
    const meanMs = (command: string): number | null => {
      const latency = this.#latencies.get(`${command} ${name}`);
      return latency ? latency.totalMs / latency.count : null;
    };
    return {
      name,
      dirtyBytes,
      lagBytes: replicas.length > 0 ? Math.max(...replicas.map(({ lagBytes }) => lagBytes)) : null,
      readsPerSecond: before ? perSecond(reads - before.reads, before.atMs) : null,
      writesPerSecond: before ? perSecond(writes - before.writes, before.atMs) : null,
      readLatencyMs: meanMs('read'),
      writeLatencyMs: meanMs('write'),
    };
  }
}
