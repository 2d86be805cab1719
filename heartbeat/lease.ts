import { assert, BelayError, messageOf, rethrowBug, toError } from '../src/errors.js';
import { every, sleep, type Timer, within } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { Epoch } from '../src/log/record.js';
import { Waiters } from '../src/util/waiters.js';
import type { Ballot, Proposal, VoterClient, Vote } from './ballot.js';
import {
  allNodes,
  distinctNodes,
  isSettled,
  isVoidedBy,
  reachedByLeaseQuorum,
  type MemberNode,
  type VolumeRecord,
} from './volume-record.js';
import { isLaterId } from './voter-id.js';

export const HEARTBEATS_PER_TIMEOUT = 6;
/** The lease ends this much early. It covers clocks whose rates differ by 5%, and bytes on their way. */
export const LEASE_MARGIN = 0.15;

export interface LeaseOptions {
  readonly host: Host;
  readonly voterClient: VoterClient;
  readonly nodeId: string;
  readonly timeoutMs: number;
  /** Others rely on the lease for its whole length, so a resignation must not cut it short. */
  mustRunOut(lease: Lease): boolean;
  /** False stops the heartbeats, so that others may take over. */
  maySendHeartbeat(): boolean;
  /** Makes a record durable locally before any voter sees it. */
  remember?(record: VolumeRecord): Promise<void>;
  changed?(): void;
}

/** What the owner knows of one voter. */
export class Contact {
  /** When the last granted heartbeat was sent. */
  heartbeatMs = -Infinity;
  /** Since when it has answered without a break. */
  reachableSinceMs: number | undefined;
  revision = -1;
  isLeaving = false;
  isEvacuating = false;
  hasForgotten = false;
  isOnThisMachine = false;
  /** Undefined until it has answered. */
  hasFenceCommand: boolean | undefined;
  isStandby: boolean | undefined;
  /** Why it grants no heartbeat, or takes no record. */
  problem: string | undefined;
  readonly busy = new Set<Ballot['kind']>();
}

/** One epoch, as its owner holds it: the heartbeats, the lease and the changes to the record. */
export class Lease {
  readonly epoch: Epoch;
  /** Why it is over. A lease that merely lapses does not end it. */
  endReason: Error | undefined;
  /** The highest promise that a voter refused this epoch for. */
  supersededBy: Epoch = 0;
  /** The last record sent to the voters. */
  proposedRecord: VolumeRecord;
  /** Only this class changes it. */
  leaseUntilMs = -Infinity;
  private isConfirmed = false;
  private isChanging = false;
  private readonly contacts = new Map<string, Contact>();
  private readonly waiters = new Waiters();
  private readonly heartbeats: Timer;

  private constructor(
    private readonly options: LeaseOptions,
    /** The last record that the voters confirmed. */
    public record: VolumeRecord,
  ) {
    this.epoch = record.epoch;
    this.proposedRecord = record;
    this.heartbeats = every(options.host.clock, options.timeoutMs / HEARTBEATS_PER_TIMEOUT, () =>
      this.heartbeat(),
    );
  }

  /** Undefined if the voters do not confirm the record in time. */
  static async begin(options: LeaseOptions, record: VolumeRecord): Promise<Lease | undefined> {
    await options.remember?.(record);
    const lease = new Lease(options, record);
    const late = (): Error => new BelayError('TIMEOUT', 'the voters did not confirm the record');
    try {
      await within(options.host.clock, 2 * options.timeoutMs, lease.confirm(record), late);
      return lease;
    } catch (error) {
      rethrowBug(error);
      await lease.resign();
      return undefined;
    }
  }

  hasLease(): boolean {
    return this.leaseUntilMs === Infinity || this.options.host.clock.nowMs() < this.leaseUntilMs;
  }

  leaseLeftMs(): number {
    return Math.max(0, this.leaseUntilMs - this.options.host.clock.nowMs());
  }

  /** Whether a quorum has granted a heartbeat that was sent at or after the time. */
  isAnsweredSince(timeMs: number): boolean {
    return reachedByLeaseQuorum(this.record, (node) => this.contact(node).heartbeatMs) >= timeMs;
  }

  /** A member that joins again is no longer leaving. */
  welcome(node: MemberNode): void {
    const contact = this.contact(node);
    contact.isLeaving = contact.isEvacuating = false;
  }

  contact({ id }: MemberNode): Contact {
    let contact = this.contacts.get(id);
    if (!contact) this.contacts.set(id, (contact = new Contact()));
    return contact;
  }

  /** By their own word or, for those that are silent, by the record. */
  nodesWithFenceCommand(): MemberNode[] {
    const { record } = this;
    return allNodes(record).filter(
      (node) => this.contact(node).hasFenceCommand ?? record.fenceCommands?.includes(node.id),
    );
  }

  /** Likewise. */
  isStandby(node: MemberNode): boolean {
    return this.contact(node).isStandby ?? this.record.standbys?.includes(node.id) === true;
  }

  /** Its address, and why it is silent, where that is known. */
  describe(node: MemberNode): string {
    const { problem } = this.contact(node);
    return problem ? `${node.address} (${problem.replace(/\.$/, '')})` : node.address;
  }

  proposalTo({ id }: MemberNode): Proposal {
    const { nodeId, timeoutMs } = this.options;
    return {
      name: this.record.name,
      volumeId: this.record.volumeId,
      to: id,
      party: nodeId,
      epoch: this.epoch,
      timeoutMs,
    };
  }

  /** Resolves once the voters have confirmed the change, and rejects only when the lease ends. */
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

  heartbeat(): void {
    if (this.endReason || !this.options.maySendHeartbeat()) return;
    const { proposedRecord: record } = this;
    // A voter that is leaving is sent the record that lets it go.
    for (const node of distinctNodes([this.record, record].flatMap(allNodes))) {
      const contact = this.contact(node);
      const isBehind = contact.revision < record.revision && !contact.busy.has('accept');
      void this.send(node, isBehind ? record : undefined);
    }
  }

  /** Stops the heartbeats. The voters wait the lease out. */
  end(reason: Error): void {
    if (this.endReason) return;
    this.endReason = reason;
    this.leaseUntilMs = -Infinity;
    this.heartbeats.cancel();
    this.waiters.fail(reason);
    this.options.changed?.();
  }

  supersede(address: string, promised: Epoch): void {
    this.supersededBy = Math.max(this.supersededBy, promised);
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

  /** Ends, and lets only the transferee win the next epoch at once. No write may be on its way to the source. */
  async passTo(heir: string): Promise<void> {
    this.end(new BelayError('CLOSED', 'the volume was handed over'));
    await this.tellResignation({ settled: false, heir });
  }

  /** Ends, and has the voters keep the volume for this node while it restarts. */
  async reserve(timeoutMs: number): Promise<void> {
    const settled = !this.isChanging && isSettled(this.record);
    this.end(new BelayError('CLOSED', 'the volume is being restarted'));
    await this.tellResignation({ settled, heir: this.options.nodeId, timeoutMs });
  }

  private async tellResignation(terms: {
    settled: boolean;
    heir?: string;
    timeoutMs?: number;
  }): Promise<void> {
    const { host, voterClient, timeoutMs } = this.options;
    const tell = (node: MemberNode): Promise<unknown> => {
      const proposal = this.proposalTo(node);
      const ask = (ballot: Ballot): Promise<unknown> =>
        voterClient.ask(node.address, ballot, timeoutMs).catch(rethrowBug);
      // A quorum has the last record. The other voters would show an older one for ever.
      if (terms.settled && this.contact(node).revision < this.record.revision)
        void ask({ ...proposal, kind: 'accept', record: this.record });
      return ask({ ...proposal, kind: 'resign', ...terms });
    };
    const told = Promise.all(allNodes(this.proposedRecord).map(tell));
    await within(host.clock, timeoutMs / HEARTBEATS_PER_TIMEOUT, told, () => this.endReason!).catch(
      rethrowBug,
    );
  }

  private async confirm(record: VolumeRecord): Promise<void> {
    this.proposedRecord = record;
    this.heartbeat();
    await this.waiters.until(
      () => reachedByLeaseQuorum(record, (node) => this.contact(node).revision) >= record.revision,
    );
    if (this.endReason) throw this.endReason;
    this.record = record;
    this.isConfirmed = true;
    this.renewLease();
  }

  private isOutbidBy({ promised, record = this.record }: Vote): boolean {
    // Of two hosts that create a volume at once, the loser meets the winner's, which has another id.
    const isCreating = !this.isConfirmed && !this.record.replicator;
    return promised > this.epoch && (isCreating || record.volumeId === this.record.volumeId);
  }

  private async send(node: MemberNode, record: VolumeRecord | undefined): Promise<void> {
    const { host, voterClient, timeoutMs } = this.options;
    const proposal = this.proposalTo(node);
    const ballot: Ballot = record ? { ...proposal, kind: 'accept', record } : { ...proposal, kind: 'pulse' };
    const contact = this.contact(node);
    if (contact.busy.has(ballot.kind)) return;
    contact.busy.add(ballot.kind);
    const sentMs = host.clock.nowMs();
    const { revision } = contact;
    const vote: Vote | void = await voterClient
      .ask(node.address, ballot, timeoutMs)
      .catch((error: unknown) => {
        rethrowBug(error);
        contact.problem = messageOf(error);
      });
    contact.busy.delete(ballot.kind);
    if (this.endReason) return;
    // A heartbeat that is granted does not show that the voter can store a record again.
    if (vote && (vote.problem || ballot.kind === 'accept' || revision >= this.proposedRecord.revision))
      contact.problem = vote.problem;
    if (!vote?.granted || vote.voterId !== node.id) {
      contact.reachableSinceMs = undefined;
      if (vote?.voterId === node.id && this.isOutbidBy(vote)) this.supersede(node.address, vote.promised);
      contact.hasForgotten ||= vote ? isLaterId(vote.voterId, node.id) : false;
      if (isVoidedBy(this.record, (voter) => this.contact(voter).hasForgotten))
        this.end(new BelayError('FENCED', 'its voters have forgotten the volume'));
      return;
    }
    contact.heartbeatMs = Math.max(contact.heartbeatMs, sentMs);
    contact.reachableSinceMs ??= host.clock.nowMs();
    contact.isLeaving = vote.leaving;
    contact.isEvacuating = vote.emptying === true;
    contact.hasFenceCommand = vote.hasFenceCommand === true;
    contact.isStandby = vote.standby === true;
    contact.isOnThisMachine = vote.machine !== undefined && vote.machine === host.machineId;
    this.noteStored(node, vote.record ?? record, revision);
    this.waiters.check();
    this.renewLease();
    const isBehind = record && !vote.problem && contact.revision < this.proposedRecord.revision;
    if (isBehind && this.options.maySendHeartbeat()) await this.send(node, this.proposedRecord);
  }

  /** A voter can be restored from a snapshot. `confirmed` is the revision that it had before the ballot was sent. */
  private noteStored(node: MemberNode, stored: VolumeRecord | undefined, confirmed: number): void {
    if (!stored) return;
    const contact = this.contact(node);
    const revision = stored.epoch === this.epoch ? stored.revision : -1;
    contact.revision = revision < confirmed ? -1 : Math.max(contact.revision, revision);
    if (revision >= confirmed) return;
    this.options.host.logger.warn(
      `${node.address} has gone back to an older record of the volume, and is sent the newest.`,
    );
  }

  private renewLease(): void {
    if (!this.isConfirmed) return;
    const heartbeatMs = reachedByLeaseQuorum(this.record, (node) => this.contact(node).heartbeatMs);
    this.leaseUntilMs = heartbeatMs + this.options.timeoutMs * (1 - LEASE_MARGIN);
    this.options.changed?.();
  }
}
