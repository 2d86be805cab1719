import { BelayError, messageOf, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Epoch } from '../src/log/record.js';
import { deferred } from '../src/util/waiters.js';
import type { Ballot, VoterClient, Vote } from './ballot.js';
import { Lease, type LeaseOptions } from './lease.js';
import {
  allNodes,
  allVoters,
  hasEpochQuorum,
  isEtcd,
  isVoidedBy,
  outranks,
  type MemberNode,
  type VolumeRecord,
} from './volume-record.js';
import { isLaterId } from './voter-id.js';

/** Once a quorum has answered, the rest get this share of the heartbeat timeout. */
const STRAGGLER_SHARE = 1 / 10;

/** One round of questions to the voters, with their answers by address. */
export class PreVote {
  readonly votes = new Map<string, Vote>();
  readonly failures = new Map<string, Error>();

  constructor(
    private readonly host: Host,
    private readonly voterClient: VoterClient,
    private readonly timeoutMs: number,
    /** The address of an owner that has gone silent. Once a quorum has answered, it gets no time at all. */
    private readonly suspect?: string,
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
        const vote = await this.voterClient.ask(address, ballotFor(address), this.timeoutMs);
        if (isOver) return;
        this.failures.delete(address);
        this.votes.set(address, vote);
        if (isEnough()) timer ??= this.host.clock.after(this.timeoutMs * STRAGGLER_SHARE, done.resolve);
        if (timer && unasked.every((one) => this.votes.has(one) || one === this.suspect)) done.resolve();
      } catch (error) {
        rethrowBug(error);
        if (!isOver) this.failures.set(address, error as Error);
      }
    });
    await Promise.race([Promise.all(answers), done.promise]);
    isOver = true;
    timer?.cancel();
  }

  /** Asks what the peers hold, which binds them to nothing. */
  peek(name: string, peers: readonly { address: string }[], isEnough = (): boolean => false): Promise<void> {
    const addresses = peers.map(({ address }) => address);
    return this.ask(addresses, () => ({ kind: 'peek', name }), isEnough);
  }

  /** Follows the record through its voters to the newest that they hold. */
  async newest(start: VolumeRecord, amend = (record: VolumeRecord) => record): Promise<VolumeRecord> {
    for (let record = amend(start); ;) {
      const asked = record;
      const isEnough = (): boolean => hasEpochQuorum(asked, (node) => this.voteOf(node) !== undefined);
      await this.peek(asked.name, allVoters(asked), isEnough);
      // A peer that is no longer a voter may hold anything, for an operator can drop one without telling it.
      for (const node of allVoters(asked)) {
        const held = this.voteOf(node)?.record;
        if (held?.volumeId !== asked.volumeId) continue;
        // The first release's voters drop the fields that they do not know.
        const isFuller = held.standbys && !record.standbys && !outranks(record, held);
        if (isFuller || outranks(held, record)) record = amend(held);
      }
      if (record === asked) return this.relocated(record);
    }
  }

  voteOf({ id }: MemberNode): Vote | undefined {
    return [...this.votes.values()].find(({ voterId }) => voterId === id);
  }

  hasForgotten({ id }: Pick<MemberNode, 'id'>): boolean {
    return [...this.votes.values()].some(({ voterId }) => isLaterId(voterId, id));
  }

  /** The volume is over: `belay forget` has run, and none of its logs may be used. */
  showsForgotten(record: VolumeRecord): boolean {
    return isVoidedBy(record, (node) => this.hasForgotten(node));
  }

  /** Names the peers that did not answer as the voters they should be. */
  describeAbsent(nodes: readonly { address: string; id?: string }[]): string {
    return nodes
      .filter(({ address, id }) => (id ? !this.voteOf({ id, address }) : !this.votes.has(address)))
      .map((node) => `${node.address} (${this.whyAbsent(node)})`)
      .join(', ');
  }

  private whyAbsent({ address, id }: { address: string; id?: string }): string {
    if (id && this.hasForgotten({ id }))
      return 'it has forgotten the volume: finish `belay forget`, or use an empty --cache';
    if (this.votes.has(address)) return `it has lost its ${isEtcd({ address }) ? 'keys' : 'folder'}`;
    return messageOf(this.failures.get(address));
  }

  /** A voter is its folder, wherever that now answers. */
  private relocated(record: VolumeRecord): VolumeRecord {
    const moves = new Map<string, string>();
    for (const { id, address } of allNodes(record)) {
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

/** Checked before an epoch is asked for. A peer that is only cut off would otherwise end a living owner's epoch. */
export function obstacleTo(preVote: PreVote, record: VolumeRecord, nodeId: string): Obstacle | undefined {
  if (!hasEpochQuorum(record, (node) => preVote.voteOf(node) !== undefined)) return 'quorum';
  const isFree = (node: MemberNode): boolean => {
    const vote = preVote.voteOf(node);
    return vote !== undefined && (vote.leaseHolder ?? nodeId) === nodeId;
  };
  return hasEpochQuorum(record, isFree) ? undefined : 'lease';
}

/** While a sole voter was stopped, the operator may have dropped it from the circle. Its copy would be stale. */
export function mayHaveBeenDropped(preVote: PreVote, record: VolumeRecord): boolean {
  const voters = allVoters(record);
  return voters.length === 1 && preVote.voteOf(voters[0])?.heardOwner === false;
}

/**
 * Wins a new epoch and confirms the record under it. Undefined if the voters refuse, or hold a newer record
 * than the one that the caller based its decision on. An epoch of 0 marks a new record, which needs them all.
 */
export async function elect(
  options: LeaseOptions,
  preVote: PreVote,
  record: VolumeRecord,
  floor: Epoch = 0,
): Promise<Lease | undefined> {
  const { host, voterClient, nodeId, timeoutMs } = options;
  const { name, volumeId } = record;
  const voters = allVoters(record);
  const epoch =
    1 + Math.max(floor, record.epoch, ...voters.map((node) => preVote.voteOf(node)?.promised ?? 0));
  const promises = new PreVote(host, voterClient, timeoutMs);
  const granted = (node: MemberNode): boolean => promises.voteOf(node)?.granted === true;
  const isWon = (): boolean => (record.epoch === 0 ? voters.every(granted) : hasEpochQuorum(record, granted));
  const willing = new Map(
    voters.filter((node) => preVote.voteOf(node)).map(({ address, id }) => [address, id]),
  );
  const prepare = (address: string): Ballot => ({
    kind: 'prepare',
    name,
    volumeId,
    to: willing.get(address)!,
    party: nodeId,
    epoch,
    timeoutMs,
  });
  await promises.ask(willing.keys(), prepare, isWon);
  const isNews = ({ record: held }: Vote): boolean => held?.volumeId === volumeId && outranks(held, record);
  if (!isWon() || [...promises.votes.values()].some(isNews)) return undefined;
  return Lease.begin(options, { ...record, epoch, revision: 0, owner: nodeId });
}
