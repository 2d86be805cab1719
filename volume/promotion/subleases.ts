// An owner lends its lease to the hosts that share its volume. The voters know nothing of those subleases.
import { elect, type Survey } from '../../heartbeat/election.js';
import type { Tenure, TenureOptions } from '../../heartbeat/lease.js';
import { allVoters, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { sleep } from '../../src/host/clock.js';
import type { Epoch } from '../../src/log/record.js';

export interface ElectionOptions extends Omit<TenureOptions, 'mustRunOut'> {
  /** Its lock server waits for old subleases itself, and only where they are in the way. */
  readonly servesSharers?: boolean;
}

export function hasSharers({ sharing }: VolumeRecord): boolean {
  return sharing !== undefined && sharing.sessions.length > 0;
}

/** How long a lease that a sharer holds now can last. */
export function longestLoanMs({ heartbeatTimeoutMs, sharing }: VolumeRecord): number {
  return Math.max(heartbeatTimeoutMs, sharing?.formerTimeoutMs ?? 0);
}

/** Like `elect`, but it returns only once no sharer can be serving under an earlier epoch. */
export async function winEpoch(
  options: ElectionOptions,
  survey: Survey,
  record: VolumeRecord,
  floor?: Epoch,
): Promise<Tenure | undefined> {
  const { host, party } = options;
  // Voters make a party wait for another's lease, which covers its subleases. They do not make it wait for its own.
  const heldLease = allVoters(record).some((seat) => survey.voteOf(seat)?.leaseHolder === party);
  const hadLent = hasSharers(record) && (heldLease || record.replicator?.id === party);
  const mustRunOut = ({ record: confirmed, proposal }: Tenure): boolean =>
    (hadLent || confirmed.replicator?.id === party) && [confirmed, proposal].some(hasSharers);
  const tenure = await elect({ ...options, mustRunOut }, survey, record, floor);
  if (tenure && hadLent && !options.servesSharers) await sleep(host.clock, longestLoanMs(record));
  return tenure;
}
