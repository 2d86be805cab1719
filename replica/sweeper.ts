import { PeerVoterClient } from '../heartbeat/client/peer-client.js';
import { PreVote } from '../heartbeat/election.js';
import {
  allNodes,
  hasEpochQuorum,
  isEtcd,
  isSettled,
  outranks,
  type VolumeRecord,
} from '../heartbeat/volume-record.js';
import type { Voter } from '../heartbeat/voter.js';
import { rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Dialer } from '../src/net/open-rpc.js';

/** The wait between looks at one volume doubles up to this. */
const MAX_WAIT_MS = 60_000;
const MAX_LOOKS_AT_ONCE = 16;

export interface SweeperParts {
  readonly host: Host;
  readonly voter: Voter;
  dialer(record: VolumeRecord): Dialer;
  /** Both do nothing if the voter has been asked for anything since `version`. */
  leave(newest: VolumeRecord, version: string): Promise<unknown>;
  forget(record: VolumeRecord, version: string): Promise<unknown>;
}

/** Asks after the volumes whose owners are silent. This peer may have been removed, or the volume forgotten. */
export class Sweeper {
  private readonly waits = new Map<string, { dueMs: number; waitMs: number }>();
  private readonly looks = new Set<PeerVoterClient>();

  constructor(private readonly parts: SweeperParts) {}

  /** A fleet's volumes are left out, for a query at etcd challenges the lease. */
  tick(): void {
    const { host, voter } = this.parts;
    const nowMs = host.clock.nowMs();
    const isSilent = (name: string): boolean => voter.leaseHolder(name) === undefined;
    for (const name of this.waits.keys())
      if (!voter.recordOf(name) || !isSilent(name)) this.waits.delete(name);
    for (const record of voter.records()) {
      const { name, heartbeatTimeoutMs } = record;
      if (!isSilent(name) || record.voters.some(isEtcd)) continue;
      const firstMs = isSettled(record) && voter.isNamedIn(record) ? MAX_WAIT_MS : heartbeatTimeoutMs;
      const wait = this.waits.get(name) ?? { dueMs: nowMs + firstMs, waitMs: firstMs };
      this.waits.set(name, wait);
      if (nowMs < wait.dueMs || this.looks.size >= MAX_LOOKS_AT_ONCE) continue;
      wait.dueMs = Infinity;
      wait.waitMs = Math.min(MAX_WAIT_MS, 2 * wait.waitMs);
      void this.look(record)
        .catch(rethrowBug)
        .then(() => (wait.dueMs = host.clock.nowMs() + wait.waitMs));
    }
  }

  close(): void {
    for (const client of this.looks) client.close();
  }

  private async look(known: VolumeRecord): Promise<void> {
    const { host, voter } = this.parts;
    const version = voter.versionOf(known.name);
    const client = new PeerVoterClient(this.parts.dialer(known), host.clock);
    this.looks.add(client);
    try {
      const preVote = new PreVote(host, client, known.heartbeatTimeoutMs);
      const newest = await preVote.newest(known);
      if (preVote.showsForgotten(newest)) await this.parts.forget(known, version);
      else if (this.provesRemoval(preVote, newest)) await this.parts.leave(newest, version);
    } finally {
      this.looks.delete(client);
      client.close();
    }
  }

  /** A majority holds the very record, so it is confirmed and no later one is. A peer that was stopped is still wanted. */
  private provesRemoval(preVote: PreVote, record: VolumeRecord): boolean {
    const { voter } = this.parts;
    const own = voter.addressOf(record.name);
    const isWanted =
      record.members.some(({ address }) => address === own) &&
      !allNodes(record).some(({ address }) => address === own);
    if (voter.isNamedIn(record) || isWanted || record.formerVoters) return false;
    return hasEpochQuorum(record, (node) => {
      const held = preVote.voteOf(node)?.record;
      return held?.volumeId === record.volumeId && !outranks(held, record) && !outranks(record, held);
    });
  }
}
