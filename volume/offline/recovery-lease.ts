import type { Proposal, VoterClient, Vote } from '../../heartbeat/ballot.js';
import { HEARTBEATS_PER_TIMEOUT } from '../../heartbeat/lease.js';
import { outranks, type MemberNode, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { type Clock, every, sleep, type Timer } from '../../src/host/clock.js';
import type { Epoch } from '../../src/log/record.js';

export interface RecoveryLeaseParts {
  readonly clock: Clock;
  readonly voterClient: VoterClient;
  /** What the preflight went by. */
  readonly record: VolumeRecord;
  readonly nodes: readonly MemberNode[];
  readonly nodeId: string;
  readonly epoch: Epoch;
}

/** A recovery's promise and lease at the voters that answer, so that none of them lets anyone serve meanwhile. */
export class RecoveryLease {
  /** Set once a voter has turned to someone else. Nothing more may be written. */
  lost: Error | undefined;
  private heartbeats: Timer | undefined;

  constructor(private readonly parts: RecoveryLeaseParts) {}

  /** Rejects with OWNED if the volume has moved on since it was looked at. */
  async take(): Promise<void> {
    const { clock, record, nodes } = this.parts;
    await Promise.all(nodes.map((node) => this.prepare(node)));
    if (!this.lost) await this.heartbeat();
    if (this.lost) throw this.lost;
    this.heartbeats = every(
      clock,
      record.heartbeatTimeoutMs / HEARTBEATS_PER_TIMEOUT,
      () => void this.heartbeat(),
    );
  }

  end(): void {
    this.heartbeats?.cancel();
  }

  private async prepare(node: MemberNode): Promise<void> {
    const { clock, record } = this.parts;
    let vote = await this.ask(node, 'prepare');
    // A voter that has just started waits out the lease that it may have given before.
    if (vote?.granted === false && !vote.heardOwner) {
      await sleep(clock, record.heartbeatTimeoutMs);
      vote = await this.ask(node, 'prepare');
    }
    if (vote && (!vote.granted || (vote.record && outranks(vote.record, record)))) this.lose(node);
  }

  private async heartbeat(): Promise<void> {
    const renew = async (node: MemberNode): Promise<void> => {
      if ((await this.ask(node, 'pulse'))?.granted === false) this.lose(node);
    };
    await Promise.all(this.parts.nodes.map(renew));
  }

  /** Undefined if the voter is away: a recovery needs no quorum. */
  private async ask({ id, address }: MemberNode, kind: 'prepare' | 'pulse'): Promise<Vote | undefined> {
    const { voterClient, record, nodeId, epoch } = this.parts;
    const { name, volumeId, heartbeatTimeoutMs: timeoutMs } = record;
    const proposal: Proposal = { name, volumeId, to: id, party: nodeId, epoch, timeoutMs };
    const vote = await voterClient.ask(address, { ...proposal, kind }, timeoutMs).catch(rethrowBug);
    return vote?.voterId === id && (vote.record ?? record).volumeId === volumeId ? vote : undefined;
  }

  private lose({ address }: MemberNode): void {
    this.lost ??= new BelayError(
      'OWNED',
      `${address} says that someone else has served or taken over the volume meanwhile. Look again with --dry-run.`,
    );
  }
}
