// The next change of a circle's record, as a pure function of that record, of what is wanted, and of who is fit.
import {
  arrangeSeats,
  type Member,
  type Seat,
  seatsOf,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import type { Tunables } from '../../src/control/settings.js';
import { Quorum } from './quorum.js';
import type { Feed } from './sender.js';

export interface Wanted extends Pick<VolumeRecord, 'copies' | 'sharing'> {
  readonly members: readonly Member[];
  readonly fenceCommands: string[];
  readonly sizeBytes: number;
  /** The seats of those that are still wanted, and willing. */
  readonly staying: readonly Seat[];
  /** Members that answer, and have no seat. */
  readonly candidates: readonly Seat[];
}

export function isSame(one: unknown, other: unknown): boolean {
  return one === other || JSON.stringify(one) === JSON.stringify(other);
}

/** `isSourceCurrent` says that the source holds, or is about to hold, all that was acknowledged. */
export function nextInSync(
  fit: readonly Feed[],
  { acks, mode, onDegraded }: Tunables,
  wantsReplica: boolean,
  isSourceCurrent: boolean,
): Quorum {
  if (fit.length > 0) return new Quorum(fit, Math.min(acks ?? Infinity, fit.length), false);
  const isDegraded = acks !== undefined || wantsReplica;
  const writesBack = mode !== 'write-through' && (!isDegraded || onDegraded === 'continue');
  return new Quorum([], 0, writesBack || !isSourceCurrent);
}

/** For a record whose in-sync set is as wanted. One thing changes at a time. */
export function nextChange(record: VolumeRecord, wanted: Wanted): Partial<VolumeRecord> | undefined {
  const { members, copies, fenceCommands, sharing, sizeBytes } = wanted;
  if (!isSame(members, record.members)) return { members: [...members] };
  if (copies !== record.copies) return { copies };
  if (!isSame(fenceCommands, record.fenceCommands ?? [])) return { fenceCommands };
  if (!isSame(sharing, record.sharing)) return { sharing };
  if (sizeBytes > record.source.sizeBytes) return { source: { ...record.source, sizeBytes } };
  if (record.formerVoters) return { formerVoters: undefined };
  const next = arrangeSeats(nextSeats(record, wanted));
  if (!isSame(next.voters, record.voters)) return { ...next, formerVoters: record.voters };
  return isSame(next.holders ?? [], record.holders ?? []) ? undefined : next;
}

/** Nobody leaves a seat while in the in-sync set. */
function nextSeats(record: VolumeRecord, wanted: Wanted): Seat[] {
  const seats = seatsOf(record);
  const staying = seats.filter(({ id }) =>
    [...wanted.staying, ...record.inSync].some((seat) => seat.id === id),
  );
  // Those who leave go first: a newcomer may take the address, or the place, of one.
  if (staying.length < seats.length && staying.length > 0) return staying;
  const newcomer = wanted.candidates.find(
    (seat) => !staying.some(({ id, address }) => id === seat.id || address === seat.address),
  );
  return newcomer ? [...staying, newcomer] : staying;
}
