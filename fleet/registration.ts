import type { Etcd } from '../heartbeat/etcd/etcd.js';
import { hasCode, messageOf, rethrowBug } from '../src/errors.js';
import { sleep } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import { deferred } from '../src/util/waiters.js';

export const RENEW_MS = 5000;
/** Keys can be deleted under a living lease. */
export const CHECK_MS = 60_000;
const TTL_SECONDS = 15;
const TICK_MS = 250;
const GOODBYE_MS = 1000;

export interface RegistrationParts {
  /** The keys and values as they should be now. Only what has changed is written. */
  entries(): Record<string, string>;
  /** Runs before the first write, and with every renewal. */
  renewing?(): Promise<void>;
}

/** Keeps a daemon's keys in etcd under a lease. Nothing that is safe depends on them, so any failure is retried. */
export class Registration {
  /** Resolves once the keys are there, or etcd is found to be away. Rejects if it refuses this daemon. */
  readonly firstTry: Promise<void>;
  private readonly first = deferred();
  private readonly written = new Map<string, string>();
  private lease: string | undefined;
  private renewedMs = -Infinity;
  private checkedMs = -Infinity;
  private problem: string | undefined;
  private isStopped = false;

  constructor(
    private readonly host: Host,
    private readonly etcd: Etcd,
    private readonly parts: RegistrationParts,
  ) {
    this.firstTry = this.first.promise;
    this.firstTry.catch(rethrowBug);
    void this.run();
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    const { lease } = this;
    this.lease = undefined;
    if (lease) await this.etcd.revokeLease(lease, GOODBYE_MS).catch(rethrowBug);
  }

  private async run(): Promise<void> {
    const { clock, logger, random } = this.host;
    while (!this.isStopped) {
      try {
        await this.step();
        if (this.problem) logger.info('etcd answers again.');
        this.problem = undefined;
      } catch (error) {
        rethrowBug(error);
        if (hasCode(error, 'DENIED')) this.first.reject(error as Error);
        if (!this.problem && !this.isStopped)
          logger.warn(`Cannot register with the fleet: ${messageOf(error)}`);
        this.problem = messageOf(error);
        this.renewedMs = this.checkedMs = -Infinity;
      }
      this.first.resolve();
      await sleep(clock, TICK_MS + (this.problem ? (RENEW_MS / 2) * random.fraction() : 0));
    }
  }

  private async step(): Promise<void> {
    const { etcd, parts, written } = this;
    const nowMs = this.host.clock.nowMs();
    if (nowMs - this.renewedMs >= RENEW_MS) {
      if (!this.lease || !(await etcd.renewLease(this.lease))) {
        written.clear();
        this.lease = await etcd.grantLease(TTL_SECONDS);
      }
      await parts.renewing?.();
      this.renewedMs = nowMs;
    }
    if (nowMs - this.checkedMs >= CHECK_MS) {
      const [first] = written;
      if (first && (await etcd.get(first[0]))?.value !== first[1]) written.clear();
      this.checkedMs = nowMs;
    }
    for (const [key, value] of Object.entries(parts.entries())) {
      if (this.isStopped || written.get(key) === value) continue;
      written.delete(key);
      await etcd.put(key, value, this.lease);
      written.set(key, value);
    }
  }
}
