// What the hosts of a shared volume say to each other. docs/reference/sharing.md tells the story.
import { z } from 'zod';
import {
  addressSchema,
  epochSchema,
  MAX_VOTERS,
  nameSchema,
  timeoutSchema,
  volumeRecordSchema,
} from '../../heartbeat/volume-record.js';
import { MODES } from '../../src/cache/replication.js';
import { REPLICATIONS } from '../../src/control/settings.js';
import { REPLICA_STATES, SOURCE_CHECKS, VOLUME_STATES, WITNESS_STATES } from '../../src/control/status.js';
import { idSchema } from '../../src/folder/data-folder.js';
import type { Service } from '../../src/host/transport.js';
import { fingerprintSchema, sequenceSchema } from '../../src/log/state.js';
import { done, method, nothing } from '../../src/net/rpc.js';
import { FENCES } from '../../src/source/connector.js';
import { MIB } from '../../src/util/units.js';

export const SHARE_SERVICE: Service = { name: 'share', version: 1, bulk: true };
/** Heartbeats have a connection of their own, so that they never queue behind data. */
export const LEASE_SERVICE: Service = { name: 'lease', version: 1, bulk: false };
/** The log has a connection of its own, so that clients' data never queues behind it. */
export const HANDOVER_SERVICE: Service = { name: 'handover', version: 1, bulk: true };

/** The most data in one read or write. */
export const PIECE_BYTES = MIB;
export const MAX_EXTENTS = 4096;
/** For calls that the other side times, or that last as long as the heartbeats do. */
export const NO_TIMEOUT_MS = 24 * 3600_000;

export const NONE = 0;
export const READ_LOCK = 1;
export const WRITE_LOCK = 2;
export type Level = typeof NONE | typeof READ_LOCK | typeof WRITE_LOCK;

const count = z.int().min(0);
const rangeSchema = z.object({ start: count, end: count });
const lockSchema = rangeSchema.extend({ level: z.literal([NONE, READ_LOCK, WRITE_LOCK]) });
const sentence = z.string().max(16384).optional();

const welcomeSchema = z.object({
  /** The one that was named, if nobody has broken its locks. Otherwise a new one. */
  session: idSchema,
  /** Names this connection. */
  ticket: idSchema,
  /** Of a session that has ended: its writes up to this number are durable, and no later one happened. */
  applied: count.optional(),
  /** As in the record. */
  since: epochSchema,
  epoch: epochSchema,
  timeoutMs: timeoutSchema,
});
export type Welcome = z.infer<typeof welcomeSchema>;

/** The part of the owner's status that its sharers show. */
const ownerStatusSchema = z.object({
  state: z.enum(VOLUME_STATES),
  problem: sentence,
  unprotected: z.boolean(),
  writesUnprotected: z.boolean(),
  sourceConnected: z.boolean(),
  sizeBytes: count,
  mode: z.enum(MODES),
  replication: z.enum(REPLICATIONS),
  acks: count,
  wantedReplicas: count.optional(),
  onDegraded: z.enum(['write-through', 'continue', 'pause']).optional(),
  fence: z.enum(FENCES),
  dirtyBytes: count,
  dirtyAgeMs: count,
  damagedBytes: count,
  replicas: z
    .array(
      z.object({
        address: addressSchema,
        state: z.enum(REPLICA_STATES),
        lagBytes: count,
        source: z.enum(SOURCE_CHECKS),
        problem: sentence,
      }),
    )
    .max(MAX_VOTERS)
    .readonly(),
  witnesses: z
    .array(z.object({ address: addressSchema, state: z.enum(WITNESS_STATES) }))
    .max(MAX_VOTERS)
    .readonly(),
});

const termsSchema = z.object({
  /** Counted from when the heartbeat was sent. Never more than is left of the owner's own lease. */
  leaseMs: z.number().min(0),
  /** A write may be acknowledged before the owner has it. */
  mayBeLazy: z.boolean(),
  canPunch: z.boolean(),
  status: ownerStatusSchema,
});
export type Terms = z.infer<typeof termsSchema>;

// From a sharer to the owner. A connection starts with JOIN, then repeats the retained writes, then SETTLE.
export const JOIN = method(
  'join',
  z.object({
    name: nameSchema,
    volumeId: idSchema,
    session: idSchema.optional(),
    host: z.string().max(256),
    address: addressSchema,
  }),
  welcomeSchema,
);
export type Join = z.infer<typeof JOIN.request>;
/** The first call on the connection for heartbeats, which lasts as long as the one that the ticket names. */
export const ATTEND = method('attend', z.object({ name: nameSchema, ticket: idSchema }), done);
/** The owner answers once it has sent the mirror protocol's PROBE. Fails with FOREIGN. */
export const CHECK_SOURCE = method('check-source', nothing, done);
export const HEARTBEAT = method('pulse', nothing, termsSchema);
/** The sharer retains nothing, caches nothing and holds no lock. */
export const RESYNC = method('settle', nothing, done);
/** The lock comes in a GRANT, so that it keeps its place among the RECALLs. */
export const BORROW = method('borrow', lockSchema, done);
export const READ = method('read', rangeSchema, done);
export const EXTENTS = method(
  'extents',
  rangeSchema,
  z.array(z.object({ lengthBytes: z.int().min(1), hole: z.boolean(), zero: z.boolean() })).max(MAX_EXTENTS),
);
/** Numbers rise, and a repeated write has none. The reply says whether the write would outlive the owner. */
export const WRITE = method(
  'write',
  rangeSchema.extend({ kind: z.enum(['data', 'zero', 'hole']), number: count.optional() }),
  z.boolean(),
);
/** Makes the answered writes durable, and with `everyHost` all that any host has acknowledged. */
export const COMMIT = method('commit', z.object({ everyHost: z.boolean() }), done);
export const DRAIN = method('drain', nothing, done);
export const LEAVE = method('leave', nothing, done);

// From the owner to a sharer.
export const GRANT = method('grant', lockSchema, done);
/** `level` is what the sharer may keep. Its writes in the range are durable before it answers. */
export const RECALL = method('recall', lockSchema, done);
/** Answered once the owner has every write that the sharer has acknowledged. */
export const PUSH = method('push', nothing, done);
/** This owner is done, and the writes up to `durable` need no repeating. The sharer's lease ends before it answers. */
export const MOVED = method(
  'moved',
  z.object({ address: addressSchema.optional(), durable: count.optional() }),
  done,
);

// From the owner to its transferee. Between these two calls, the mirror protocol's frames and marks carry the log.
/** The body is the hot list. The reply is the id of the transferee's folder. */
export const OFFER = method(
  'offer',
  z.object({
    record: volumeRecordSchema,
    session: idSchema,
    attempt: count,
    mark: sequenceSchema,
    usedBlocks: count,
  }),
  idSchema,
);
export type Offer = z.infer<typeof OFFER.request>;
/** Answered once the copy is whole and durable. From then on the transferee keeps it. */
export const SEAL = method(
  'seal',
  z.object({ mark: sequenceSchema, tail: sequenceSchema, samples: fingerprintSchema }),
  done,
);
