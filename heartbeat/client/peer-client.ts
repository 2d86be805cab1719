import { BelayError, hasCode, rethrowBug } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';
import { type Dialer, openRpc } from '../../src/net/open-rpc.js';
import type { Rpc } from '../../src/net/rpc.js';
import { type Ballot, type VoterClient, VOTE, type Vote, VOTE_SERVICE } from '../ballot.js';

/** Asks voters, over one connection to each, made when it is needed. */
export class PeerVoterClient implements VoterClient {
  private readonly connections = new Map<string, Promise<Rpc>>();
  private isClosed = false;

  constructor(
    readonly transport: Dialer,
    readonly clock: Clock,
  ) {}

  async ask(address: string, ballot: Ballot, timeoutMs: number): Promise<Vote> {
    if (this.isClosed) throw new BelayError('CLOSED', 'the volume is closed');
    let connection = this.connections.get(address);
    const isReused = connection !== undefined;
    if (!connection) {
      connection = openRpc(this, address, VOTE_SERVICE, timeoutMs);
      this.connections.set(address, connection);
      const forget = (): boolean => this.connections.delete(address);
      void connection.then((rpc) => rpc.ended.then(forget), forget);
    }
    const rpc = await connection;
    try {
      return await rpc.call(VOTE, ballot, timeoutMs);
    } catch (error) {
      // A standby's connections lie idle until a failover, and only their use shows that a voter has rebooted.
      const wasStale = isReused && ballot.kind === 'peek' && rpc.endReason && !hasCode(error, 'TIMEOUT');
      if (!wasStale) throw error;
      await rpc.ended;
      return this.ask(address, ballot, timeoutMs);
    }
  }

  close(): void {
    this.isClosed = true;
    for (const connection of this.connections.values()) connection.then((rpc) => rpc.close(), rethrowBug);
  }
}
