import { hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Service } from '../../src/host/transport.js';
import { Rpc } from '../../src/net/rpc.js';
import { Backoff } from '../../src/util/backoff.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 10_000;

/** Keeps calling one address. `use` has each connection, and settles when it has ended. */
export class Dialler extends Backoff {
  private rpc: Rpc | undefined;
  private lastProblem = '';

  constructor(
    private readonly host: Host,
    private readonly address: string,
    private readonly service: Service,
    private readonly use: (rpc: Rpc) => Promise<Error>,
  ) {
    super(host.clock, FIRST_RETRY_MS, LAST_RETRY_MS);
    void this.run();
  }

  stop(): void {
    this.cancel();
    this.rpc?.close();
  }

  private async run(): Promise<void> {
    const { clock, transport } = this.host;
    do {
      const startedMs = clock.nowMs();
      let reason: unknown;
      try {
        this.rpc = new Rpc(await transport.connect(this.address, this.service), clock);
        if (!this.isCancelled) reason = await this.use(this.rpc);
        if (clock.nowMs() - startedMs > LAST_RETRY_MS) this.reset();
      } catch (error) {
        rethrowBug(error);
        reason = error;
      }
      this.rpc?.close();
      if (!this.isCancelled) this.report(reason);
    } while (await this.wait());
  }

  private report(reason: unknown): void {
    const problem = `Reads go on without the peer ${this.address}: ${messageOf(reason)}`;
    if (problem === this.lastProblem) return;
    this.lastProblem = problem;
    // Hosts come and go, but a refusal lasts until someone acts.
    this.host.logger[hasCode(reason, 'DENIED', 'NEWER_FORMAT', 'PROTOCOL') ? 'warn' : 'info'](problem);
  }
}
