import { hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import type { Timer } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import type { Service } from '../../src/host/transport.js';
import { Rpc } from '../../src/net/rpc.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 10_000;

/** Keeps calling one address. `use` has each connection, and settles when it has ended. */
export class Dialler {
  private rpc: Rpc | undefined;
  private retry: Timer | undefined;
  private retryMs = FIRST_RETRY_MS;
  private lastProblem = '';
  private isStopped = false;

  constructor(
    private readonly host: Host,
    private readonly address: string,
    private readonly service: Service,
    private readonly use: (rpc: Rpc) => Promise<Error>,
  ) {
    void this.dial();
  }

  /** Tries now, if it was waiting to. */
  hurry(): void {
    if (!this.retry || this.isStopped) return;
    this.retry.cancel();
    void this.dial();
  }

  stop(): void {
    this.isStopped = true;
    this.retry?.cancel();
    this.rpc?.close();
  }

  private async dial(): Promise<void> {
    const { clock, transport } = this.host;
    const startedMs = clock.nowMs();
    this.retry = undefined;
    let reason: unknown;
    try {
      this.rpc = new Rpc(await transport.connect(this.address, this.service), clock);
      if (!this.isStopped) reason = await this.use(this.rpc);
      if (clock.nowMs() - startedMs > LAST_RETRY_MS) this.retryMs = FIRST_RETRY_MS;
    } catch (error) {
      rethrowBug(error);
      reason = error;
    }
    this.rpc?.close();
    if (this.isStopped) return;
    this.report(reason);
    this.retry = clock.after(this.retryMs, () => void this.dial());
    this.retryMs = Math.min(LAST_RETRY_MS, 2 * this.retryMs);
  }

  private report(reason: unknown): void {
    const problem = `Reads go on without the peer ${this.address}: ${messageOf(reason)}`;
    if (problem === this.lastProblem) return;
    this.lastProblem = problem;
    // Hosts come and go, but a refusal lasts until someone acts.
    this.host.logger[hasCode(reason, 'DENIED', 'NEWER_FORMAT', 'PROTOCOL') ? 'warn' : 'info'](problem);
  }
}
