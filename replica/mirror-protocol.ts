// What a replicator, or whoever takes over, says to a replica about one volume.
// docs/internals/formats.md has the frames.
import { z } from 'zod';
import { proposalSchema } from '../heartbeat/ballot.js';
import { addressSchema, epochSchema, nameSchema } from '../heartbeat/volume-record.js';
import { idSchema } from '../src/folder/data-folder.js';
import type { Service } from '../src/host/transport.js';
import type { Sequence } from '../src/log/record.js';
import { MAX_SAMPLES, fingerprintSchema, sequenceSchema } from '../src/log/state.js';
import { done, FIRST_RAW_KIND, malformed, method, nothing } from '../src/net/rpc.js';
import { getU48LE, putU48LE } from '../src/util/bytes.js';

export const MIRROR_SERVICE: Service = { name: 'mirror', version: 1, bulk: true };
/** Calls that wait for a disk get this many heartbeat timeouts. */
export const DISK_CALL_TIMEOUTS = 4;
export const MAX_FETCH_BLOCKS = 1024;
/** 4 TiB. It bounds the index that a takeover makes. */
const MAX_LOG_BLOCKS = 2 ** 30;

const copyStateSchema = z.object({
  mark: sequenceSchema,
  tail: sequenceSchema,
  tailEpoch: epochSchema,
  usedBlocks: z.int().min(0).max(MAX_LOG_BLOCKS),
  samples: fingerprintSchema,
  /** Its tail may have been lost in a reboot. */
  suspect: z.boolean(),
  /** It has gaps, or its disk failed: it can be read, but not continued. */
  broken: z.boolean(),
});
export type CopyState = z.infer<typeof copyStateSchema>;

/** Comes first. It fences out lower epochs and ends the volume's former session. */
export const ATTACH = method('attach', proposalSchema, z.object({ log: copyStateSchema.optional() }));
/** Replaces the log with an empty one. Only for a replica that is outside the in-sync set. */
export const WIPE = method('wipe', z.object({ mark: sequenceSchema }), done);
/** Cuts the log after a record, if that has this stamp, and says whether it had. Likewise only outside the set. */
export const REWIND = method('rewind', z.object({ tail: sequenceSchema, epoch: epochSchema }), z.boolean());
/** To a standby: what would stop a failover now. The body is the owner's hot list, or empty if there is no news. */
export const BRIEF = method('brief', z.object({ obstacle: z.string().max(16384).optional() }), done);
export const MARK = method('mark', z.object({ mark: sequenceSchema, samples: fingerprintSchema }), done);
export const REFILLED = method('refilled', nothing, done);
/** The body is a good copy of one record. */
export const REWRITE = method('rewrite', nothing, done);
export const HEADERS = method('headers', z.object({ first: sequenceSchema }), done);
export const RECORDS = method(
  'records',
  z.object({ first: sequenceSchema, maxBlocks: z.int().min(0).max(MAX_FETCH_BLOCKS) }),
  done,
);
/** The replica looks at the source as it would in a takeover. */
export const PROBE = method(
  'probe',
  z.object({
    uri: z.string(),
    blocks: z.array(z.int().min(0)).max(MAX_SAMPLES),
    /** The asker can do without the samples that cannot be read. */
    takesGaps: z.boolean().optional(),
  }),
  z.object({ sizeBytes: z.int().min(0), identity: z.string().optional(), samples: fingerprintSchema }),
);
/** From the replica: its scrub found damage. */
export const DAMAGE = method('damage', z.object({ sequence: sequenceSchema }), done);

// These two go to the vote service, and are only requests: the record shows what came of them.
/** From a node that would serve the volume, to the replicas that flush it, or are about to. */
export const YIELD = method('yield', z.object({ name: nameSchema, volumeId: idSchema }), done);
/** From a standby that is not in the circle, to the owner. */
export const ENLIST = method('enlist', z.object({ name: nameSchema, address: addressSchema }), done);

export const APPEND_FRAME = FIRST_RAW_KIND;
export const SYNC_FRAME = FIRST_RAW_KIND + 1;
const ACK_FRAME = FIRST_RAW_KIND + 2;
const ACK_BYTES = 19;

export const APPEND_PREFIX = Buffer.of(APPEND_FRAME);
/** Asks for all records so far to become durable. */
export const SYNC_MESSAGE = Buffer.of(SYNC_FRAME);

export interface Ack {
  readonly written: Sequence;
  readonly durable: Sequence;
  readonly quotaBlocks: number;
}

export function encodeAck({ written, durable, quotaBlocks }: Ack): Buffer {
  const frame = Buffer.allocUnsafe(ACK_BYTES);
  frame[0] = ACK_FRAME;
  putU48LE(frame, 1, written);
  putU48LE(frame, 7, durable);
  putU48LE(frame, 13, quotaBlocks);
  return frame;
}

export function decodeAck(frame: Buffer): Ack {
  if (frame[0] !== ACK_FRAME || frame.length !== ACK_BYTES) throw malformed('acknowledgement');
  return {
    written: getU48LE(frame, 1),
    durable: getU48LE(frame, 7),
    quotaBlocks: getU48LE(frame, 13),
  };
}
