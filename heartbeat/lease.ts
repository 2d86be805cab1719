import { assert, BelayError, messageOf, rethrowBug, toError } from '../src/errors.js';
import { every, sleep, type Timer, within } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { Epoch } from '../src/log/record.js';
import { Waiters } from '../src/util/waiters.js';
import type { Ballot, Bid, Polls, Vote } from './ballot.js';
import { allSeats, isSettled, reachedByLeaseQuorum, type Seat, type VolumeRecord } from './volume-record.js';

export const PULSES_PER_TIMEOUT = 6;
/** The lease ends this much early. It covers clocks whose rates differ by 5%, and bytes on their way. */
export const LEASE_MARGIN = 0.15;

export interface TenureOptions {
  readonly host: Host;
  readonly polls: Polls;
  readonly party: string;
  readonly timeoutMs: number;
  /** Others rely on the lease for its whole length, so a resignation must not cut it short. */
  mustRunOut(tenure: Tenure): boolean;
  /** False stops the pulses, so that others may take over. */
  mayPulse(): boolean;
  /** Makes a record durable locally before any voter sees it. */
  remember?(record: VolumeRecord): Promise<void>;
  changed?(): void;
}

/** What the owner knows of one voter. */
export class Contact {
  /** When the last granted pulse was sent. */
  pulsedMs = -Infinity;
  /** Since when it has answered without a break. */
  reachableSinceMs: number | undefined;
  revision = -1;
  isLeaving = false;
  isEmptying = false;
  /** Undefined until it has answered. */
  hasFenceCommand: boolean | undefined;
  /** Why it grants no pulse, or takes no record. */
  problem: string | undefined;
  readonly busy = new Set<Ballot['kind']>();
}

/** One epoch, as its owner holds it: the pulses, the lease and the changes to the record. */
export class Tenure {
  readonly epoch: Epoch;
  /** Why it is over. A lease that merely lapses does not end it. */
  endReason: Error | undefined;
  /** The highest promise that a voter refused this epoch for. */
  outbidBy: Epoch = 0;
  /** The last record sent to the voters. */
  proposal: VolumeRecord;
  /** Only this class changes it. */
  leaseUntilMs = -Infinity;
  private isConfirmed = false;
  private isChanging = false;
  private readonly contacts = new Map<string, Contact>();
  private readonly waiters = new Waiters();
  private readonly pulses: Timer;

  private constructor(
    private readonly options: TenureOptions,
    /** The last record that the voters confirmed. */
    public record: VolumeRecord,
  ) {
    this.epoch = record.epoch;
    this.proposal = record;
    this.pulses = every(options.host.clock, options.timeoutMs / PULSES_PER_TIMEOUT, () => this.pulse());
  }

  /** Undefined if the voters do not confirm the record in time. */
  static async begin(options: TenureOptions, record: VolumeRecord): Promise<Tenure | undefined> {
    await options.remember?.(record);
    const tenure = new Tenure(options, record);
    const late = (): Error => new BelayError('TIMEOUT', 'the voters did not confirm the record');
    try {
      await within(options.host.clock, 2 * options.timeoutMs, tenure.confirm(record), late);
      return tenure;
    } catch (error) {
      rethrowBug(error);
      await tenure.resign();
      return undefined;
    }
  }

  hasLease(): boolean {
    return this.leaseUntilMs === Infinity || this.options.host.clock.nowMs() < this.leaseUntilMs;
  }

  leaseLeftMs(): number {
    return Math.max(0, this.leaseUntilMs - this.options.host.clock.nowMs());
  }

  /** Whether a quorum has granted a pulse that was sent at or after the time. */
  isAnsweredSince(timeMs: number): boolean {
    return reachedByLeaseQuorum(this.record, (seat) => this.contact(seat).pulsedMs) >= timeMs;
  }

  /** A member that takes a seat again is no longer leaving. */
  welcome(seat: Seat): void {
    const contact = this.contact(seat);
    contact.isLeaving = contact.isEmptying = false;
  }

  contact({ id }: Seat): Contact {
    let contact = this.contacts.get(id);
    if (!contact) this.contacts.set(id, (contact = new Contact()));
    return contact;
  }

  /** By their own word or, for those that are silent, by the record. */
  seatsWithFenceCommand(): Seat[] {
    const { record } = this;
    return allSeats(record).filter(
      (seat) => this.contact(seat).hasFenceCommand ?? record.fenceCommands?.includes(seat.id),
    );
  }

  /** Its address, and why it is silent, where that is known. */
  describe(seat: Seat): string {
    const { problem } = this.contact(seat);
    return problem ? `${seat.address} (${problem.replace(/\.$/, '')})` : seat.address;
  }

  bidTo({ id }: Seat): Bid {
    const { party, timeoutMs } = this.options;
    return {
      name: this.record.name,
      volumeId: this.record.volumeId,
      to: id,
      party,
      epoch: this.epoch,
      timeoutMs,
    };
  }

  /** Resolves once the voters have confirmed the change, and rejects only when the tenure ends. */
  async change(changes: Partial<VolumeRecord>): Promise<void> {
    assert(!this.isChanging, 'the record takes one change at a time');
    if (this.endReason) throw this.endReason;
    this.isChanging = true;
    const record = { ...this.record, ...changes, revision: this.record.revision + 1 };
    try {
      await this.options.remember?.(record);
    } catch (error) {
      this.end(toError(error));
    }
    await this.confirm(record);
    this.isChanging = false;
  }

  async ended(): Promise<void> {
    await this.waiters.until(() => false).catch(rethrowBug);
  }

  pulse(): void {
    if (this.endReason || !this.options.mayPulse()) return;
    const { proposal: record } = this;
    // A voter that is leaving is sent the record that lets it go.
    for (const seat of new Map(
      [this.record, record].flatMap(allSeats).map((one) => [one.id, one]),
    ).values()) {
      const contact = this.contact(seat);
      const isBehind = contact.revision < record.revision && !contact.busy.has('accept');
      void this.send(
        seat,
        isBehind ? { ...this.bidTo(seat), kind: 'accept', record } : { ...this.bidTo(seat), kind: 'pulse' },
      );
    }
  }

  /** Stops the pulses. The voters wait the lease out. */
  end(reason: Error): void {
    if (this.endReason) return;
    this.endReason = reason;
    this.leaseUntilMs = -Infinity;
    this.pulses.cancel();
    this.waiters.fail(reason);
    this.options.changed?.();
  }

  outbid(address: string, promised: Epoch): void {
    this.outbidBy = Math.max(this.outbidBy, promised);
    this.end(new BelayError('FENCED', `${address} has promised epoch ${promised}`));
  }

  /** Ends, and spares the voters the wait. Unless the volume is settled, writes get time to land first. */
  async resign(mustRunOut = this.options.mustRunOut(this)): Promise<void> {
    const { host, timeoutMs } = this.options;
    const settled = this.isConfirmed && !this.isChanging && isSettled(this.record);
    this.end(new BelayError('CLOSED', 'the volume was given up'));
    if (mustRunOut) return;
    if (!settled) await sleep(host.clock, timeoutMs * LEASE_MARGIN);
    await this.tellResignation({ settled });
  }

  /** Ends, and lets only the heir win the next epoch at once. No write may be on its way to the source. */
  async passTo(heir: string): Promise<void> {
    this.end(new BelayError('CLOSED', 'the volume was handed over'));
    await this.tellResignation({ settled: false, heir });
  }

  private async tellResignation(terms: { settled: boolean; heir?: string }): Promise<void> {
    const { host, polls, timeoutMs } = this.options;
    const tell = (seat: Seat): Promise<unknown> => {
      const bid = this.bidTo(seat);
      // A quorum has the last record. The other voters would show an older one for ever.
      if (terms.settled && this.contact(seat).revision < this.record.revision)
        polls.ask(seat.address, { ...bid, kind: 'accept', record: this.record }, timeoutMs).catch(rethrowBug);
      return polls.ask(seat.address, { ...bid, kind: 'resign', ...terms }, timeoutMs).catch(rethrowBug);
    };
    const told = Promise.all(allSeats(this.proposal).map(tell));
    await within(host.clock, timeoutMs / PULSES_PER_TIMEOUT, told, () => this.endReason!).catch(rethrowBug);
  }

  private async confirm(record: VolumeRecord): Promise<void> {
    this.proposal = record;
    this.pulse();
    await this.waiters.until(
      () => reachedByLeaseQuorum(record, (seat) => this.contact(seat).revision) >= record.revision,
    );
    if (this.endReason) throw this.endReason;
    this.record = record;
    this.isConfirmed = true;
    this.renewLease();
  }

  private async send(seat: Seat, ballot: Ballot): Promise<void> {
    const { host, polls, timeoutMs } = this.options;
    const contact = this.contact(seat);
    if (contact.busy.has(ballot.kind)) return;
    contact.busy.add(ballot.kind);
    const sentMs = host.clock.nowMs();
    const { revision } = contact;
    const vote: Vote | void = await polls.ask(seat.address, ballot, timeoutMs).catch((error: unknown) => {
      rethrowBug(error);
      contact.problem = messageOf(error);
    });
    contact.busy.delete(ballot.kind);
    if (this.endReason) return;
    // A pulse that is granted does not show that the voter can store a record again.
    if (vote && (vote.problem || ballot.kind === 'accept' || revision >= this.proposal.revision))
      contact.problem = vote.problem;
    if (!vote?.granted || vote.voterId !== seat.id) {
      contact.reachableSinceMs = undefined;
      const isOurs =
        vote?.voterId === seat.id && (vote.record ?? this.record).volumeId === this.record.volumeId;
      if (isOurs && vote.promised > this.epoch) this.outbid(seat.address, vote.promised);
      return;
    }
    contact.pulsedMs = Math.max(contact.pulsedMs, sentMs);
    contact.reachableSinceMs ??= host.clock.nowMs();
    contact.isLeaving = vote.leaving;
    contact.isEmptying = vote.emptying === true;
    contact.hasFenceCommand = vote.hasFenceCommand === true;
    this.noteStored(seat, vote.record ?? (ballot.kind === 'accept' ? ballot.record : undefined), revision);
    this.waiters.check();
    this.renewLease();
    if (
      ballot.kind === 'accept' &&
      !vote.problem &&
      contact.revision < this.proposal.revision &&
      this.options.mayPulse()
    ) {
      await this.send(seat, { ...this.bidTo(seat), kind: 'accept', record: this.proposal });
    }
  }

  /** A voter can be restored from a snapshot. `confirmed` is the revision that it had before the ballot was sent. */
  private noteStored(seat: Seat, stored: VolumeRecord | undefined, confirmed: number): void {
    if (!stored) return;
    const contact = this.contact(seat);
    const revision = stored.epoch === this.epoch ? stored.revision : -1;
    contact.revision = revision < confirmed ? -1 : Math.max(contact.revision, revision);
    if (revision >= confirmed) return;
    this.options.host.logger.warn(
      `${seat.address} has gone back to an older record of the volume, and is sent the newest.`,
    );
  }

  private renewLease(): void {
    if (!this.isConfirmed) return;
    const pulsedMs = reachedByLeaseQuorum(this.record, (seat) => this.contact(seat).pulsedMs);
    this.leaseUntilMs = pulsedMs + this.options.timeoutMs * (1 - LEASE_MARGIN);
    this.options.changed?.();
  }
}
