import type { Polls, Vote } from '../../heartbeat/ballot.js';
import type { Tenure } from '../../heartbeat/tenure.js';
import {
  arrangeSeats,
  MAX_VOTERS,
  type Member,
  type Seat,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import type { Clock } from '../../src/clock.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { CircleChange } from '../settings.js';

const LOOKS_PER_TIMEOUT = 6;

/** Applies an operator's wishes to a list of members. */
export function changedMembers(members: readonly Member[], change: CircleChange): Member[] {
  const byAddress = new Map(members.map((member) => [member.address, member]));
  for (const address of change.addWitnesses ?? []) byAddress.set(address, { address, role: 'witness' });
  for (const address of change.addReplicas ?? []) byAddress.set(address, { address, role: 'replica' });
  for (const address of change.remove ?? []) byAddress.delete(address);
  if (byAddress.size <= MAX_VOTERS) return [...byAddress.values()];
  throw new BelayError(
    'BAD_SETTING',
    `a circle has at most ${MAX_VOTERS} replicas and witnesses. Remove one first.`,
  );
}

export function seatsOf({ voters, holders = [] }: VolumeRecord): Seat[] {
  return [...voters, ...holders];
}

/** Works out who has a seat: each member that has answered, for as long as it is a member and not stopping. */
export class Seating {
  /** Why a member has no seat. */
  readonly problems = new Map<string, string>();
  private readonly candidates = new Map<string, Seat>();
  private readonly nextLookMs = new Map<string, number>();
  private readonly looked = new Set<string>();

  constructor(
    private readonly tenure: Tenure,
    private readonly polls: Polls,
    private readonly clock: Clock,
    private readonly changed: () => void,
  ) {}

  /** Whether the member is neither seated nor known to be away. */
  isUndecided(address: string): boolean {
    const seat = this.seatAt(address);
    // A look that ends while its peer is being seated leaves a candidate behind.
    const isWaiting = (this.candidates.get(address) ?? seat)?.id !== seat?.id;
    return isWaiting || !(this.looked.has(address) || seat);
  }

  seatAt(address: string): Seat | undefined {
    return seatsOf(this.tenure.record).find((seat) => seat.address === address);
  }

  mayStay(seat: Seat, members: readonly Member[]): boolean {
    const isReplaced = (this.candidates.get(seat.address) ?? seat).id !== seat.id;
    return (
      members.some(({ address }) => address === seat.address) &&
      !this.tenure.contact(seat).isLeaving &&
      !isReplaced
    );
  }

  /** The next change of seats, if one is due. Nobody leaves a seat while in the in-sync set. */
  nextChange(members: readonly Member[]): Partial<VolumeRecord> | undefined {
    const { formerVoters, inSync } = this.tenure.record;
    const seats = seatsOf(this.tenure.record);
    if (formerVoters) return { formerVoters: undefined };
    const staying = seats.filter(
      (seat) => this.mayStay(seat, members) || inSync.some(({ id }) => id === seat.id),
    );
    // Those who leave go first: a newcomer may take the address, or the place, of one.
    if (staying.length < seats.length && staying.length > 0) return this.changeTo(staying);
    const isVacant = (seat: Seat): boolean =>
      !staying.some(({ id, address }) => id === seat.id || address === seat.address);
    const newcomer = members
      .map(({ address }) => this.candidates.get(address))
      .find((seat) => seat && isVacant(seat));
    if (newcomer) this.seat(newcomer);
    return this.changeTo(newcomer ? [...staying, newcomer] : staying);
  }

  /** It answers, or has been asked and is not known to be away. */
  mayAnswer(seat: Seat): boolean {
    const { reachableSinceMs, busy } = this.tenure.contact(seat);
    return reachableSinceMs !== undefined || (busy.has('accept') && !this.problems.has(seat.address));
  }

  /** A holder learns of its volume from the record alone. Without it, it would keep a log and never flush it. */
  mayBeFed(seat: Seat): boolean {
    const { voters, revision } = this.tenure.record;
    const contact = this.tenure.contact(seat);
    return voters.includes(seat) || (contact.revision >= revision && !contact.isEmptying);
  }

  /** Looks at the members that are not voting. */
  tick(members: readonly Member[]): void {
    for (const address of this.candidates.keys())
      if (!members.some((member) => member.address === address)) this.candidates.delete(address);
    for (const { address } of members) {
      const seat = this.seatAt(address);
      const isVoting = seat && this.tenure.contact(seat).reachableSinceMs !== undefined;
      if (!isVoting && this.clock.nowMs() >= (this.nextLookMs.get(address) ?? 0)) void this.look(address);
    }
  }

  private changeTo(seats: Seat[]): Partial<VolumeRecord> | undefined {
    const { record } = this.tenure;
    const next = arrangeSeats(seats);
    const isSame = (one: Seat[] = [], other: Seat[] = []): boolean =>
      one.length === other.length && one.every((seat) => other.includes(seat));
    if (!isSame(next.voters, record.voters)) return { ...next, formerVoters: record.voters };
    return isSame(next.holders, record.holders) ? undefined : next;
  }

  private seat(newcomer: Seat): void {
    this.candidates.delete(newcomer.address);
    this.looked.delete(newcomer.address);
    const contact = this.tenure.contact(newcomer);
    contact.isLeaving = contact.isEmptying = false;
  }

  private async look(address: string): Promise<void> {
    const { name, heartbeatTimeoutMs } = this.tenure.record;
    this.nextLookMs.set(address, Infinity);
    try {
      const vote = await this.polls.ask(address, { kind: 'peek', name }, heartbeatTimeoutMs);
      this.candidates.delete(address);
      this.problems.delete(address);
      if (this.seatAt(address)?.id !== vote.voterId) this.consider(address, vote);
    } catch (error) {
      rethrowBug(error);
      this.candidates.delete(address);
      this.problems.set(address, messageOf(error));
    }
    this.looked.add(address);
    this.nextLookMs.set(address, this.clock.nowMs() + heartbeatTimeoutMs / LOOKS_PER_TIMEOUT);
    this.changed();
  }

  private consider(address: string, { voterId: id, record: held, promised, leaving }: Vote): void {
    const { record, proposal, epoch } = this.tenure;
    const twin = seatsOf(proposal).find((seat) => seat.id === id);
    if (twin?.address === address) return;
    if (twin) throw new BelayError('BAD_SETTING', `it is the same peer as ${twin.address}`);
    if (leaving) throw new BelayError('CLOSED', 'it is being stopped');
    if (held && held.volumeId !== record.volumeId) {
      throw new BelayError(
        'FOREIGN',
        `it keeps another volume named ${record.name}. Give one of them another --name or, if that one is gone for good, empty the peer's folder.`,
      );
    }
    if (
      held?.replicator &&
      held.replicator.id !== record.owner &&
      held.replicator.since > (record.replicator?.since ?? 0)
    ) {
      throw new BelayError('OWNED', `it says that ${held.replicator.host} has taken the volume since`);
    }
    if (promised > epoch) this.tenure.outbid(address, promised);
    else this.candidates.set(address, { id, address });
  }
}
