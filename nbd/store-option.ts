// The private option between belay's client and `belay store`. Both directions carry one JSON object.
import { z } from 'zod';
import { BelayError } from '../src/errors.js';
import { parseJson } from '../src/util/text.js';
import { protocolError } from './protocol.js';

const VERSION = 1;

const claim = z.object({
  volumeId: z.string().regex(/^[0-9a-f]{16}$/),
  epoch: z.int().nonnegative(),
  seize: z.boolean().optional(),
  fresh: z.boolean().optional(),
});

/** The first release names no export, and means the one that the empty name selects. */
const addressed = z.object({ exportName: z.string().optional() });

const storeRequest = z.discriminatedUnion('action', [
  addressed.extend({ action: z.literal('describe') }),
  addressed.extend({ action: z.enum(['claim', 'release']), claim }),
  addressed.extend({ action: z.literal('grow'), sizeBytes: z.int().nonnegative() }),
]);

export const REFUSALS = [
  'FENCED',
  'FOREIGN',
  'NEWER_FORMAT',
  'PROTOCOL',
  'UNREACHABLE',
  'NOT_FOUND',
  'BAD_SETTING',
] as const;

const storeReply = z.union([
  z.object({ refusal: z.enum(REFUSALS), message: z.string() }),
  z.object({ identity: z.string().regex(/^[\w:-]{1,128}$/), witness: z.string().max(512).optional() }),
]);

export type StoreRequest = z.infer<typeof storeRequest>;
export type StoreReply = z.infer<typeof storeReply>;

export function encodeStoreMessage(message: StoreRequest | StoreReply): Buffer {
  return Buffer.from(JSON.stringify({ version: VERSION, ...message }));
}

export function decodeStoreRequest(data: Buffer): StoreRequest {
  return decode(storeRequest, data);
}

export function decodeStoreReply(data: Buffer): StoreReply {
  return decode(storeReply, data);
}

function decode<T>(schema: z.ZodType<T>, data: Buffer): T {
  const message = parseJson(data.toString());
  if (message === undefined) throw protocolError('the store option is not JSON');
  const version = z.object({ version: z.int() }).safeParse(message).data?.version ?? 0;
  if (version > VERSION) {
    const problem = `One side speaks version ${version} of belay store's option, and the other ${VERSION}. Upgrade the older belay.`;
    throw new BelayError('NEWER_FORMAT', problem);
  }
  const parsed = schema.safeParse(message);
  if (version !== VERSION || !parsed.success) throw protocolError('the store option is malformed');
  return parsed.data;
}
