import type { Polls, Vote } from '../../heartbeat/ballot.js';
import type { Tenure } from '../../heartbeat/lease.js';
import { MAX_VOTERS, type Member, type Seat, seatsOf } from '../../heartbeat/volume-record.js';
import type { CircleChange } from '../../src/control/settings.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';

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
    // A peer can be a candidate and have a seat at once, if a query ended while its seat was being confirmed.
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

  candidatesAmong(members: readonly Member[]): Seat[] {
    return members.flatMap(({ address }) => this.candidates.get(address) ?? []);
  }

  /** These seats are being proposed. */
  seated(seats: readonly Seat[]): void {
    for (const seat of seats.filter((one) => this.candidates.get(one.address) === one)) {
      this.candidates.delete(seat.address);
      this.looked.delete(seat.address);
      this.tenure.welcome(seat);
    }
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
