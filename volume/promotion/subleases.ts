// An owner lends its lease to the hosts that share its volume. The voters know nothing of those subleases.
import { elect, type PreVote } from '../../heartbeat/election.js';
import type { Lease, LeaseOptions } from '../../heartbeat/lease.js';
import { allVoters, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { sleep } from '../../src/host/clock.js';
import type { Epoch } from '../../src/log/record.js';

export interface ElectionOptions extends Omit<LeaseOptions, 'mustRunOut'> {
  /** Its lock server waits for old subleases itself, and only where they are in the way. */
  readonly servesSharers?: boolean;
}

export function hasSharers({ sharing }: VolumeRecord): boolean {
  return sharing !== undefined && sharing.sessions.length > 0;
}

/** How long a lease that a sharer holds now can last. */
export function longestSubleaseMs({ heartbeatTimeoutMs, sharing }: VolumeRecord): number {
  return Math.max(heartbeatTimeoutMs, sharing?.formerTimeoutMs ?? 0);
}

/** Like `elect`, but it returns only once no sharer can be serving under an earlier epoch. */
export async function winEpoch(
  options: ElectionOptions,
  preVote: PreVote,
  record: VolumeRecord,
  floor?: Epoch,
): Promise<Lease | undefined> {
  const { host, nodeId } = options;
  // Voters make a node wait for another's lease, which covers its subleases. They do not make it wait for its own.
  const heldLease = allVoters(record).some((node) => preVote.voteOf(node)?.leaseHolder === nodeId);
  const hadLent = hasSharers(record) && (heldLease || record.replicator?.id === nodeId);
  const mustRunOut = ({ record: confirmed, proposedRecord }: Lease): boolean =>
    (hadLent || confirmed.replicator?.id === nodeId) && [confirmed, proposedRecord].some(hasSharers);
  const lease = await elect({ ...options, mustRunOut }, preVote, record, floor);
  if (lease && hadLent && !options.servesSharers) await sleep(host.clock, longestSubleaseMs(record));
  return lease;
}
