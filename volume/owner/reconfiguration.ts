import type { VoterClient, Vote } from '../../heartbeat/ballot.js';
import type { Lease } from '../../heartbeat/lease.js';
import { MAX_VOTERS, type WantedMember, type MemberNode, nodesOf } from '../../heartbeat/volume-record.js';
import type { CircleChange } from '../../src/control/settings.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';

const QUERIES_PER_TIMEOUT = 6;

/** Applies an operator's wishes to a list of members. */
export function changedMembers(members: readonly WantedMember[], change: CircleChange): WantedMember[] {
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

/** Works out who belongs in the record: each wanted member that has answered, until it is unwanted or stopping. */
export class Reconfiguration {
  /** Why a wanted member is not in the record. */
  readonly problems = new Map<string, string>();
  private readonly candidates = new Map<string, MemberNode>();
  private readonly nextQueryMs = new Map<string, number>();
  private readonly queried = new Set<string>();

  constructor(
    private readonly lease: Lease,
    private readonly voterClient: VoterClient,
    private readonly clock: Clock,
    private readonly changed: () => void,
  ) {}

  /** Whether the member is neither admitted nor known to be away. */
  isUndecided(address: string): boolean {
    const node = this.nodeAt(address);
    // A peer can be both waiting and in the record, if a query ended while the voters confirmed its admission.
    const isWaiting = (this.candidates.get(address) ?? node)?.id !== node?.id;
    return isWaiting || !(this.queried.has(address) || node);
  }

  nodeAt(address: string): MemberNode | undefined {
    return nodesOf(this.lease.record).find((node) => node.address === address);
  }

  mayStay(node: MemberNode, members: readonly WantedMember[], evenIfLeaving = false): boolean {
    const isReplaced = (this.candidates.get(node.address) ?? node).id !== node.id;
    return (
      members.some(({ address }) => address === node.address) &&
      (evenIfLeaving || !this.lease.contact(node).isLeaving) &&
      !isReplaced
    );
  }

  candidatesAmong(members: readonly WantedMember[]): MemberNode[] {
    return members.flatMap(({ address }) => this.candidates.get(address) ?? []);
  }

  /** These nodes are being proposed. */
  admitted(nodes: readonly MemberNode[]): void {
    for (const node of nodes.filter((one) => this.candidates.get(one.address) === one)) {
      this.candidates.delete(node.address);
      this.queried.delete(node.address);
      this.lease.welcome(node);
    }
  }

  /** It answers, or has been asked and is not known to be away. */
  mayAnswer(node: MemberNode): boolean {
    const { reachableSinceMs, busy } = this.lease.contact(node);
    return reachableSinceMs !== undefined || (busy.has('accept') && !this.problems.has(node.address));
  }

  /** In a fleet, a replica must have the record before any log: without it, it would never flush that log. */
  mayGetLog(node: MemberNode): boolean {
    const { voters, revision } = this.lease.record;
    const contact = this.lease.contact(node);
    return voters.includes(node) || (contact.revision >= revision && !contact.isEvacuating);
  }

  /** Queries the members that are not voting. */
  tick(members: readonly WantedMember[]): void {
    for (const address of this.candidates.keys())
      if (!members.some((member) => member.address === address)) this.candidates.delete(address);
    for (const { address } of members) {
      const node = this.nodeAt(address);
      const isVoting = node && this.lease.contact(node).reachableSinceMs !== undefined;
      if (!isVoting && this.clock.nowMs() >= (this.nextQueryMs.get(address) ?? 0)) void this.query(address);
    }
  }

  private async query(address: string): Promise<void> {
    const { name, heartbeatTimeoutMs } = this.lease.record;
    this.nextQueryMs.set(address, Infinity);
    try {
      const vote = await this.voterClient.ask(address, { kind: 'peek', name }, heartbeatTimeoutMs);
      this.candidates.delete(address);
      this.problems.delete(address);
      if (this.nodeAt(address)?.id !== vote.voterId) this.consider(address, vote);
    } catch (error) {
      rethrowBug(error);
      this.candidates.delete(address);
      this.problems.set(address, messageOf(error));
    }
    this.queried.add(address);
    this.nextQueryMs.set(address, this.clock.nowMs() + heartbeatTimeoutMs / QUERIES_PER_TIMEOUT);
    this.changed();
  }

  private consider(address: string, { voterId: id, record: held, promised, leaving }: Vote): void {
    const { record, proposedRecord, epoch } = this.lease;
    const twin = nodesOf(proposedRecord).find((node) => node.id === id);
    if (twin?.address === address) return;
    if (twin) throw new BelayError('BAD_SETTING', `it is the same peer as ${twin.address}`);
    if (leaving) throw new BelayError('CLOSED', 'it is being stopped');
    if (held && held.volumeId !== record.volumeId) {
      throw new BelayError(
        'FOREIGN',
        `it keeps another volume named ${record.name}. Give one of them another --name or, if that one is gone for good, run \`belay forget ${record.name}\` on the peer.`,
      );
    }
    if (
      held?.replicator &&
      held.replicator.id !== record.owner &&
      held.replicator.since > (record.replicator?.since ?? 0)
    ) {
      throw new BelayError('OWNED', `it says that ${held.replicator.host} has taken the volume since`);
    }
    if (promised > epoch) this.lease.supersede(address, promised);
    else this.candidates.set(address, { id, address });
  }
}
