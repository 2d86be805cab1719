// The next change of a circle's record, as a pure function of that record, of what is wanted, and of who is fit.
import {
  arrangeNodes,
  type WantedMember,
  type MemberNode,
  nodesOf,
  type VolumeRecord,
} from '../../heartbeat/volume-record.js';
import type { Tunables } from '../../src/control/settings.js';
import { Quorum } from './quorum.js';
import type { Sender } from './sender.js';

export interface Wanted extends Pick<VolumeRecord, 'copies' | 'sharing' | 'lineage'> {
  readonly members: readonly WantedMember[];
  readonly fenceCommands: string[];
  readonly standbys: string[];
  readonly sizeBytes: number;
  /** The record's nodes that are still wanted, and willing. */
  readonly staying: readonly MemberNode[];
  /** Wanted members that answer, and are not in the record. */
  readonly candidates: readonly MemberNode[];
}

export function isSame(one: unknown, other: unknown): boolean {
  return one === other || JSON.stringify(one) === JSON.stringify(other);
}

/** `isSourceCurrent` says that the source holds, or is about to hold, all that was acknowledged. */
export function nextInSync(
  fit: readonly Sender[],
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
  const { members, copies, fenceCommands, standbys, lineage, sharing, sizeBytes } = wanted;
  if (!isSame(members, record.members)) return { members: [...members] };
  if (copies !== record.copies) return { copies };
  if (!isSame(fenceCommands, record.fenceCommands ?? [])) return { fenceCommands };
  if (!isSame(standbys, record.standbys ?? [])) return { standbys };
  if (lineage !== record.lineage) return { lineage };
  if (!isSame(sharing, record.sharing)) return { sharing };
  if (sizeBytes > record.source.sizeBytes) return { source: { ...record.source, sizeBytes } };
  if (record.formerVoters) return { formerVoters: undefined };
  const next = arrangeNodes(nextNodes(record, wanted));
  if (!isSame(next.voters, record.voters)) return { ...next, formerVoters: record.voters };
  return isSame(next.holders ?? [], record.holders ?? []) ? undefined : next;
}

/** Nobody leaves the circle while in the in-sync set. */
function nextNodes(record: VolumeRecord, wanted: Wanted): MemberNode[] {
  const nodes = nodesOf(record);
  const staying = nodes.filter(({ id }) =>
    [...wanted.staying, ...record.inSync].some((node) => node.id === id),
  );
  // Those who leave go first: a newcomer may take the address, or the place, of one.
  if (staying.length < nodes.length && staying.length > 0) return staying;
  const newcomer = wanted.candidates.find(
    (node) => !staying.some(({ id, address }) => id === node.id || address === node.address),
  );
  return newcomer ? [...staying, newcomer] : staying;
}
