import { z } from 'zod';
import { idSchema } from '../src/folder/data-folder.js';
import { sequenceSchema } from '../src/log/state.js';
import { isLaterId } from './voter-id.js';

export const MAX_VOTERS = 8;
export const MAX_SHARERS = 32;
/** Stands for the fleet's etcd among a circle's members. While it is one, nobody else votes. */
export const ETCD_ADDRESS = 'etcd';
export const epochSchema = z
  .int()
  .min(0)
  .max(2 ** 32 - 2);
export const nameSchema = z.string().max(4096);
export const timeoutSchema = z
  .number()
  .min(1)
  .max(24 * 3600_000);
export const addressSchema = z.string().max(1024);
const nodesSchema = z.array(z.object({ id: idSchema, address: addressSchema })).max(MAX_VOTERS);

/**
 * owned         a replicator serves the volume, or did when it was last heard
 * taking-over   someone is flushing the in-sync replicas to the source
 * taken-over    the source holds everything up to `final`
 * released      the replicator drained and left; a new volume starts like this too
 */
export const volumeRecordSchema = z.object({
  name: nameSchema,
  volumeId: idSchema,
  epoch: epochSchema,
  revision: z.int().min(0),
  /** The folder that won the epoch: a replicator's, or that of a replica which takes over. */
  owner: idSchema,
  state: z.enum(['owned', 'taking-over', 'taken-over', 'released']),
  /** The last to serve. It took the volume in epoch `since`, and last served in `epoch`. */
  replicator: z
    .object({ id: idSchema, host: z.string().max(256), since: epochSchema, epoch: epochSchema })
    .optional(),
  final: z.object({ epoch: epochSchema, sequence: sequenceSchema }).optional(),
  source: z.object({
    uri: z.string().max(16384),
    sizeBytes: z.int().min(0),
    identity: z.string().max(1024).optional(),
  }),
  /** The circle that the operator asked for. */
  members: z
    .array(z.object({ address: addressSchema, role: z.enum(['replica', 'witness']) }))
    .max(MAX_VOTERS),
  voters: nodesSchema,
  /** While the voters change: those before. */
  formerVoters: nodesSchema.optional(),
  /** In a fleet: the members beside etcd. They get the heartbeats and the record, and have no vote. */
  holders: nodesSchema.optional(),
  /** In a fleet: how many replicas are wanted. */
  copies: z.int().min(0).max(MAX_VOTERS).optional(),
  /** The members that have a fence command, by id. A takeover needs one even while they are away. */
  fenceCommands: z.array(idSchema).max(MAX_VOTERS).optional(),
  /** The members that would serve the volume, by id. Other replicas give them the first try. */
  standbys: z.array(idSchema).max(MAX_VOTERS).optional(),
  /** The epoch in which the owner's lineage began. Left out unless a successor would have every acknowledged write. */
  lineage: epochSchema.optional(),
  /** The last replicator has stopped by itself, for this standby. Nobody needs to fence it. */
  handedTo: idSchema.optional(),
  inSync: nodesSchema,
  /** Each acknowledged write is on at least this many in-sync replicas. */
  acks: z.int().min(0).max(MAX_VOTERS),
  /** Acknowledged data may be in the replicator's log alone. */
  unprotected: z.boolean(),
  heartbeatTimeoutMs: timeoutSchema,
  sharing: z
    .object({
      /** Where other hosts join the replicator. */
      address: addressSchema,
      /** Those that may hold leases and locks from it. */
      sessions: z.array(idSchema).max(MAX_SHARERS),
      /** The last epoch that began with the bare source, which people may have used before. */
      since: epochSchema,
      /** While a lease that a former owner gave may outlast one of the record's own timeout. */
      formerTimeoutMs: timeoutSchema.optional(),
    })
    .optional(),
});

export type VolumeRecord = z.infer<typeof volumeRecordSchema>;
export type MemberNode = VolumeRecord['voters'][number];
export type Sharing = NonNullable<VolumeRecord['sharing']>;
export type WantedMember = VolumeRecord['members'][number];

export function outranks(record: VolumeRecord, other: VolumeRecord | undefined): boolean {
  return (
    !other || record.epoch > other.epoch || (record.epoch === other.epoch && record.revision > other.revision)
  );
}

/** The source holds all that was acknowledged. */
export function isSettled({ state }: VolumeRecord): boolean {
  return state === 'released' || state === 'taken-over';
}

/** The change that says so. It voids every replica's log. */
export function settledAs(
  state: 'released' | 'taken-over',
  final: VolumeRecord['final'],
): Partial<VolumeRecord> {
  return { state, final, inSync: [], acks: 0, unprotected: false };
}

function voterSets({ voters, formerVoters }: VolumeRecord): MemberNode[][] {
  return formerVoters ? [voters, formerVoters] : [voters];
}

/** Each node once, in the place of its first mention, as its last mention has it. */
export function distinctNodes(nodes: readonly MemberNode[]): MemberNode[] {
  return [...new Map(nodes.map((node) => [node.id, node])).values()];
}

export function allVoters(record: VolumeRecord): MemberNode[] {
  return record.formerVoters ? distinctNodes(voterSets(record).flat()) : [...record.voters];
}

export function nodesOf({ voters, holders = [] }: VolumeRecord): MemberNode[] {
  return [...voters, ...holders];
}

/** Everyone who is sent the heartbeats and the record. */
export function allNodes(record: VolumeRecord): MemberNode[] {
  return record.holders ? distinctNodes([...allVoters(record), ...record.holders]) : allVoters(record);
}

export function isInSync({ inSync }: VolumeRecord, id: string): boolean {
  return inSync.some((node) => node.id === id);
}

/** Those that could be promoted from their own copy. */
export function inSyncStandbys({ inSync, standbys = [] }: VolumeRecord): MemberNode[] {
  return inSync.filter(({ id }) => standbys.includes(id));
}

export function isEtcd({ address }: { readonly address: string }): boolean {
  return address === ETCD_ADDRESS;
}

/** Which of the nodes vote. */
export function arrangeNodes(nodes: MemberNode[]): Pick<VolumeRecord, 'voters' | 'holders'> {
  return nodes.some(isEtcd)
    ? { voters: nodes.filter(isEtcd), holders: nodes.filter((node) => !isEtcd(node)) }
    : { voters: nodes, holders: undefined };
}

/** With no voter, the record lives in the replicator's folder, and any other copy may be stale. */
export function isKeptByOwner(record: VolumeRecord): boolean {
  return voterSets(record).some((set) => set.length === 0);
}

export function hasEpochQuorum(record: VolumeRecord, agrees: (node: MemberNode) => boolean): boolean {
  return voterSets(record).every(
    (set) => set.length === 0 || set.filter(agrees).length > Math.floor(set.length / 2),
  );
}

/** Whether so many voters have forgotten the volume that it is over. One alone may just have missed its admission. */
export function isVoidedBy(record: VolumeRecord, hasForgotten: (node: MemberNode) => boolean): boolean {
  // An owner that wakes may propose to drop those very voters, so a change under way counts for nothing.
  const voters = record.formerVoters ?? record.voters;
  return !isKeptByOwner(record) && hasEpochQuorum({ ...record, voters }, hasForgotten);
}

/** The id that the record knows a folder by. */
export function idIn(record: VolumeRecord, folderId: string): string {
  return allNodes(record).find(({ id }) => isLaterId(id, folderId))?.id ?? folderId;
}

/** The highest value that a lease quorum has reached: P - floor(P/2) voters, so that every new epoch meets one. */
export function reachedByLeaseQuorum(record: VolumeRecord, valueOf: (node: MemberNode) => number): number {
  const reached = (set: MemberNode[]): number =>
    set.map(valueOf).sort((a, b) => b - a)[Math.ceil(set.length / 2) - 1] ?? Infinity;
  return Math.min(...voterSets(record).map(reached));
}

/** How many in-sync replicas must be read to meet every acknowledged write. */
export function copiesToConsult({ inSync, acks }: VolumeRecord): number {
  return inSync.length === 0 ? 0 : inSync.length - acks + 1;
}

/** The record without peers that the operator vouches are stopped. */
export function without(record: VolumeRecord, addresses: ReadonlySet<string>): VolumeRecord {
  const stays = ({ address }: { address: string }): boolean => !addresses.has(address);
  const inSync = record.inSync.filter(stays);
  const lost = record.inSync.length - inSync.length;
  return {
    ...record,
    members: record.members.filter(stays),
    voters: record.voters.filter(stays),
    formerVoters: record.formerVoters?.filter(stays),
    holders: record.holders?.filter(stays),
    inSync,
    acks: Math.min(inSync.length, Math.max(1, record.acks - lost)),
    unprotected: record.unprotected || (lost > 0 && inSync.length === 0),
    // A write may have been on the dropped replicas alone.
    lineage: lost > 0 && lost >= record.acks ? undefined : record.lineage,
  };
}
