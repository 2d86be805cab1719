import { BelayError, messageOf, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Epoch } from '../src/log/record.js';
import { deferred } from '../src/util/waiters.js';
import type { Ballot, Polls, Vote } from './ballot.js';
import { Tenure, type TenureOptions } from './lease.js';
import {
  allSeats,
  allVoters,
  hasEpochQuorum,
  isEtcd,
  outranks,
  type Seat,
  type VolumeRecord,
} from './volume-record.js';

/** Once a quorum has answered, the rest get this share of the heartbeat timeout. */
const STRAGGLER_SHARE = 1 / 10;

/** What the peers said, by address. */
export class Survey {
  readonly votes = new Map<string, Vote>();
  readonly failures = new Map<string, Error>();

  constructor(
    private readonly host: Host,
    private readonly polls: Polls,
    private readonly timeoutMs: number,
  ) {}

  /** Asks those not yet asked, and does not wait long for the last once `isEnough`. */
  async ask(
    addresses: Iterable<string>,
    ballotFor: (address: string) => Ballot,
    isEnough: () => boolean,
  ): Promise<void> {
    const unasked = [...new Set(addresses)].filter(
      (address) => !this.votes.has(address) && !this.failures.has(address),
    );
    const done = deferred();
    let isOver = false;
    let timer: { cancel(): void } | undefined;
    const answers = unasked.map(async (address) => {
      this.failures.set(address, new BelayError('UNREACHABLE', 'no answer'));
      try {
        const vote = await this.polls.ask(address, ballotFor(address), this.timeoutMs);
        if (isOver) return;
        this.failures.delete(address);
        this.votes.set(address, vote);
        if (isEnough()) timer ??= this.host.clock.after(this.timeoutMs * STRAGGLER_SHARE, done.resolve);
      } catch (error) {
        rethrowBug(error);
        if (!isOver) this.failures.set(address, error as Error);
      }
    });
    await Promise.race([Promise.all(answers), done.promise]);
    isOver = true;
    timer?.cancel();
  }

  /** Follows the record through its voters to the newest that they hold. */
  async newest(start: VolumeRecord, amend = (record: VolumeRecord) => record): Promise<VolumeRecord> {
    for (let record = amend(start); ;) {
      const asked = record;
      const addresses = allVoters(asked).map(({ address }) => address);
      const peek: Ballot = { kind: 'peek', name: asked.name };
      await this.ask(
        addresses,
        () => peek,
        () => hasEpochQuorum(asked, (seat) => this.voteOf(seat) !== undefined),
      );
      // A peer that is no longer a voter may hold anything, for an operator can drop one without telling it.
      for (const seat of allVoters(asked)) {
        const held = this.voteOf(seat)?.record;
        if (held?.volumeId === asked.volumeId && outranks(held, record)) record = amend(held);
      }
      if (record === asked) return this.relocated(record);
    }
  }

  voteOf({ id }: Seat): Vote | undefined {
    return [...this.votes.values()].find(({ voterId }) => voterId === id);
  }

  /** Names the peers that did not answer as the voters they should be. */
  describeAbsent(seats: readonly { address: string; id?: string }[]): string {
    return seats
      .filter(({ address, id }) => (id ? !this.voteOf({ id, address }) : !this.votes.has(address)))
      .map(
        ({ address }) =>
          `${address} (${this.votes.has(address) ? `it has lost its ${isEtcd({ address }) ? 'keys' : 'folder'}` : messageOf(this.failures.get(address))})`,
      )
      .join(', ');
  }

  /** A voter is its folder, wherever that now answers. */
  private relocated(record: VolumeRecord): VolumeRecord {
    const moves = new Map<string, string>();
    for (const { id, address } of allSeats(record)) {
      const found = [...this.votes].find(([, vote]) => vote.voterId === id)?.[0];
      if (found && this.votes.get(address)?.voterId !== id) moves.set(address, found);
    }
    const move = <T extends { address: string }>(peer: T): T => ({
      ...peer,
      address: moves.get(peer.address) ?? peer.address,
    });
    const { members, voters, formerVoters, holders, inSync } = record;
    return {
      ...record,
      members: [...new Map(members.map(move).map((member) => [member.address, member])).values()],
      voters: voters.map(move),
      formerVoters: formerVoters?.map(move),
      holders: holders?.map(move),
      inSync: inSync.map(move),
    };
  }
}

export type Obstacle = 'quorum' | 'lease';

/** Looking first keeps a peer that is merely cut off from raising promises under a living owner. */
export function obstacleTo(survey: Survey, record: VolumeRecord, party: string): Obstacle | undefined {
  if (!hasEpochQuorum(record, (seat) => survey.voteOf(seat) !== undefined)) return 'quorum';
  const isFree = (seat: Seat): boolean => {
    const vote = survey.voteOf(seat);
    return vote !== undefined && (vote.leaseHolder ?? party) === party;
  };
  return hasEpochQuorum(record, isFree) ? undefined : 'lease';
}

/** A sole voter that was stopped may have been dropped meanwhile, and would flush stale data. */
export function mayHaveBeenDropped(survey: Survey, record: VolumeRecord): boolean {
  const voters = allVoters(record);
  return voters.length === 1 && survey.voteOf(voters[0])?.heardOwner === false;
}

/**
 * Wins a new epoch and confirms the record under it. Undefined if the voters refuse, or hold a newer record
 * than the one that the caller based its decision on. An epoch of 0 marks a new record, which needs them all.
 */
export async function elect(
  options: TenureOptions,
  survey: Survey,
  record: VolumeRecord,
  floor: Epoch = 0,
): Promise<Tenure | undefined> {
  const { host, polls, party, timeoutMs } = options;
  const { name, volumeId } = record;
  const voters = allVoters(record);
  const epoch =
    1 + Math.max(floor, record.epoch, ...voters.map((seat) => survey.voteOf(seat)?.promised ?? 0));
  const promises = new Survey(host, polls, timeoutMs);
  const granted = (seat: Seat): boolean => promises.voteOf(seat)?.granted === true;
  const isWon = (): boolean => (record.epoch === 0 ? voters.every(granted) : hasEpochQuorum(record, granted));
  const willing = new Map(
    voters.filter((seat) => survey.voteOf(seat)).map(({ address, id }) => [address, id]),
  );
  const prepare = (address: string): Ballot => ({
    kind: 'prepare',
    name,
    volumeId,
    to: willing.get(address)!,
    party,
    epoch,
    timeoutMs,
  });
  await promises.ask(willing.keys(), prepare, isWon);
  const isNews = ({ record: held }: Vote): boolean => held?.volumeId === volumeId && outranks(held, record);
  if (!isWon() || [...promises.votes.values()].some(isNews)) return undefined;
  return Tenure.begin(options, { ...record, epoch, revision: 0, owner: party });
}
