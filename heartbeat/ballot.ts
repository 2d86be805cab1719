import { z } from 'zod';
import { idSchema } from '../src/folder/data-folder.js';
import type { Service } from '../src/host/transport.js';
import { method } from '../src/net/rpc.js';
import { epochSchema, nameSchema, timeoutSchema, volumeRecordSchema } from './volume-record.js';

/** Heartbeats have a connection of their own, so that they never queue behind data. */
export const VOTE_SERVICE: Service = { name: 'vote', version: 1, bulk: false };

export const proposalSchema = z.object({
  name: nameSchema,
  volumeId: idSchema,
  /** The voter that is meant. One that lost its folder has another id, and so grants nothing. */
  to: idSchema,
  /** The node id of the sender. */
  party: idSchema,
  epoch: epochSchema,
  timeoutMs: timeoutSchema,
});
export type Proposal = z.infer<typeof proposalSchema>;

const versionSchema = z.string().max(64);
const erasureSchema = z.object({ name: nameSchema, to: idSchema, version: versionSchema });

/**
 * peek      is a query. It changes nothing at a peer; at etcd it challenges another node's lease
 * prepare   asks for a promise of a new epoch
 * pulse     is a heartbeat. It renews the lease of an epoch that was won
 * accept    stores a record, and is a heartbeat too
 * resign    ends the lease, or passes it to `heir`; `settled` says that a record which voids every log is confirmed
 * learn     stores a newer record, and gives no lease
 * forget    drops all that is kept under the name. Without `isProven`, a peer that holds data refuses
 *
 * The last two are granted only if nothing has happened since the query that showed `version`.
 */
const ballotSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('peek'), name: nameSchema }),
  proposalSchema.extend({ kind: z.literal('prepare') }),
  proposalSchema.extend({ kind: z.literal('pulse') }),
  proposalSchema.extend({ kind: z.literal('accept'), record: volumeRecordSchema }),
  proposalSchema.extend({ kind: z.literal('resign'), settled: z.boolean(), heir: idSchema.optional() }),
  erasureSchema.extend({ kind: z.literal('learn'), record: volumeRecordSchema }),
  erasureSchema.extend({ kind: z.literal('forget'), volumeId: idSchema.optional(), isProven: z.boolean() }),
]);
export type Ballot = z.infer<typeof ballotSchema>;

const voteSchema = z.object({
  granted: z.boolean(),
  voterId: idSchema,
  promised: epochSchema,
  /** Who holds a lease here. */
  leaseHolder: idSchema.optional(),
  /** Since this voter started, the owner of its record's epoch has sent a heartbeat. */
  heardOwner: z.boolean(),
  /** It is being stopped, and wants to leave the circle. */
  leaving: z.boolean(),
  /** It is being emptied, and wants to be replaced. */
  emptying: z.boolean().optional(),
  /** It has --fence-command, which then binds every takeover. */
  hasFenceCommand: z.boolean().optional(),
  /** Its host's `machineId`. */
  machine: z.string().max(64).optional(),
  /** It has --standby. */
  standby: z.boolean().optional(),
  /** In the answer to a query, unless the voter's release cannot forget. */
  version: versionSchema.optional(),
  /** Left out when a heartbeat or accept is granted. */
  record: volumeRecordSchema.optional(),
});
/** `problem` is not sent: a voter in this process says with it why it refuses, or stores no record. */
export type Vote = z.infer<typeof voteSchema> & { readonly problem?: string };

export const VOTE = method('vote', ballotSchema, voteSchema);

/** Reaches whatever keeps volume records. */
export interface VoterClient {
  /** Settles within about twice `timeoutMs`. A query at etcd may also wait out the holder's timeout. */
  ask(address: string, ballot: Ballot, timeoutMs: number): Promise<Vote>;
  close(): void;
}
