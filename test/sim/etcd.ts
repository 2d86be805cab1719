import type { Etcd, Stored } from '../../heartbeat/etcd/etcd.js';
import { BelayError } from '../../src/errors.js';
import type { SimProcess } from './process.js';
import type { Machine, World } from './world.js';

const DEFAULT_TIMEOUT_MS = 5000;

/**
 * etcd as one linearizable map. A request takes effect at some moment after it was sent, which may be after its
 * caller has given up or died.
 */
export class SimEtcd {
  /** While it is, requests are lost. */
  isDown = false;
  losesWrites = false;
  isFull = false;
  readonly cutOff = new Set<Machine>();
  /** The share of requests, and of replies, that take up to `slowMs`. */
  slowShare = 0;
  slowMs = 8000;
  readonly counts = { reads: 0, writes: 0, leases: 0 };
  private readonly keys = new Map<string, Stored & { lease?: string }>();
  private readonly leases = new Map<string, { ttlMs: number; endMs: number }>();
  private revision = 0;

  constructor(private readonly world: World) {}

  /** As a leader that has stalled does. */
  revokeAllLeases(): void {
    this.leases.clear();
  }

  wipe(): void {
    this.keys.clear();
    this.leases.clear();
  }

  snapshot(): SimEtcd['keys'] {
    return new Map(this.keys);
  }

  /** Leases stay. */
  restore(snapshot: SimEtcd['keys']): void {
    this.keys.clear();
    for (const [key, stored] of snapshot) this.keys.set(key, stored);
  }

  clientOf(process: SimProcess, isLocal = false): Etcd {
    const { keys, leases, world } = this;
    const call = <T>(kind: keyof SimEtcd['counts'], effect: () => T, timeoutMs = DEFAULT_TIMEOUT_MS) =>
      this.call(process, kind, effect, timeoutMs);
    const put = (key: string, value: string, lease?: string): void =>
      void keys.set(key, { key, value, lease, revision: String(++this.revision) });
    const extend = (lease: string, ttlMs: number): string =>
      leases.set(lease, { ttlMs, endMs: world.nowMs + ttlMs }) && lease;
    return {
      isLocal,
      get: (key, timeoutMs) => call('reads', () => keys.get(key), timeoutMs),
      list: (folder, after, limit) =>
        call('reads', () =>
          [...keys.values()]
            .filter(({ key }) => key.startsWith(folder) && key > folder + after)
            .sort((a, b) => (a.key < b.key ? -1 : 1))
            .slice(0, limit),
        ),
      swap: (key, revision, value, timeoutMs, guard) =>
        call(
          'writes',
          () => {
            if (keys.get(key)?.revision !== revision) return false;
            if (guard && keys.get(guard.key)?.revision !== guard.revision) return false;
            if (value === undefined) keys.delete(key);
            else put(key, value);
            return true;
          },
          timeoutMs,
        ),
      put: (key, value, lease) => call('writes', () => put(key, value, lease)),
      delete: (key) => call('writes', () => void keys.delete(key)),
      grantLease: (ttlSeconds) => call('leases', () => extend(String(++this.revision), 1000 * ttlSeconds)),
      renewLease: (lease) =>
        call('leases', () => leases.has(lease) && !!extend(lease, leases.get(lease)!.ttlMs)),
      revokeLease: (lease, timeoutMs) => call('leases', () => void leases.delete(lease), timeoutMs),
    };
  }

  private call<T>(
    process: SimProcess,
    kind: keyof SimEtcd['counts'],
    effect: () => T,
    timeoutMs: number,
  ): Promise<T> {
    const { dice, scheduler } = this.world;
    const delayMs = (): number => dice.fraction() * (dice.chance(this.slowShare) ? this.slowMs : 3);
    return new Promise((resolve, reject) => {
      if (!process.enter()) return;
      const late = process.host.clock.after(timeoutMs, () =>
        reject(new BelayError('UNREACHABLE', 'etcd cannot be reached.')),
      );
      scheduler.after(delayMs(), () => {
        if (this.isDown || this.cutOff.has(process.machine) || (this.losesWrites && kind === 'writes'))
          return;
        this.counts[kind]++;
        this.expire();
        const isRefused = this.isFull && kind === 'writes';
        const result = isRefused ? undefined : effect();
        process.after(delayMs(), () => {
          late.cancel();
          if (isRefused) reject(new BelayError('NO_SPACE', 'etcd is full.'));
          else resolve(result);
        });
      });
    });
  }

  private expire(): void {
    for (const [lease, { endMs }] of this.leases) if (endMs < this.world.nowMs) this.leases.delete(lease);
    for (const [key, { lease }] of this.keys) if (lease && !this.leases.has(lease)) this.keys.delete(key);
  }
}
