import type { Bid, Polls, Vote } from '../../heartbeat/ballot.js';
import { PULSES_PER_TIMEOUT } from '../../heartbeat/lease.js';
import { outranks, type Seat, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import { type Clock, every, sleep, type Timer } from '../../src/host/clock.js';
import type { Epoch } from '../../src/log/record.js';

export interface HoldParts {
  readonly clock: Clock;
  readonly polls: Polls;
  /** What the recovery was judged by. */
  readonly record: VolumeRecord;
  readonly seats: readonly Seat[];
  readonly party: string;
  readonly epoch: Epoch;
}

/** A recovery's promise and lease at the voters that answer, so that none of them lets anyone serve meanwhile. */
export class Hold {
  /** Set once a voter has turned to someone else. Nothing more may be written. */
  lost: Error | undefined;
  private pulses: Timer | undefined;

  constructor(private readonly parts: HoldParts) {}

  /** Rejects with OWNED if the volume has moved on since it was looked at. */
  async take(): Promise<void> {
    const { clock, record, seats } = this.parts;
    await Promise.all(seats.map((seat) => this.prepare(seat)));
    if (!this.lost) await this.pulse();
    if (this.lost) throw this.lost;
    this.pulses = every(clock, record.heartbeatTimeoutMs / PULSES_PER_TIMEOUT, () => void this.pulse());
  }

  end(): void {
    this.pulses?.cancel();
  }

  private async prepare(seat: Seat): Promise<void> {
    const { clock, record } = this.parts;
    let vote = await this.ask(seat, 'prepare');
    // A voter that has just started waits out the lease that it may have given before.
    if (vote?.granted === false && !vote.heardOwner) {
      await sleep(clock, record.heartbeatTimeoutMs);
      vote = await this.ask(seat, 'prepare');
    }
    if (vote && (!vote.granted || (vote.record && outranks(vote.record, record)))) this.lose(seat);
  }

  private async pulse(): Promise<void> {
    const renew = async (seat: Seat): Promise<void> => {
      if ((await this.ask(seat, 'pulse'))?.granted === false) this.lose(seat);
    };
    await Promise.all(this.parts.seats.map(renew));
  }

  /** Undefined if the voter is away: a recovery needs no quorum. */
  private async ask({ id, address }: Seat, kind: 'prepare' | 'pulse'): Promise<Vote | undefined> {
    const { polls, record, party, epoch } = this.parts;
    const { name, volumeId, heartbeatTimeoutMs: timeoutMs } = record;
    const bid: Bid = { name, volumeId, to: id, party, epoch, timeoutMs };
    const vote = await polls.ask(address, { ...bid, kind }, timeoutMs).catch(rethrowBug);
    return vote?.voterId === id && (vote.record ?? record).volumeId === volumeId ? vote : undefined;
  }

  private lose({ address }: Seat): void {
    this.lost ??= new BelayError(
      'OWNED',
      `${address} says that someone else has served or taken over the volume meanwhile. Look again with --dry-run.`,
    );
  }
}
