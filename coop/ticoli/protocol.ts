import { z } from 'zod';
import { method } from '../../src/net/rpc.js';
import { crc32c } from '../../src/util/checksum.js';
import { peerIdSchema } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import type { HashRing } from '../mesh/ring.js';
import { MAX_FORWARDS } from './peer-lru.js';

/** The chunks of a region (1 MiB) have one directory, so a long read makes few look-ups. */
export const REGION_CHUNKS = 32;
export const MAX_HOLDERS_TRIED = 4;
export const MAX_ANNOUNCED_CHUNKS = 4096;

/** Names a disk and its content. Only hosts with the same image share chunks. */
const image = z.string().length(32);
const chunk = z
  .int()
  .min(0)
  .max(2 ** 40);
const region = z.array(chunk).max(REGION_CHUNKS);
const many = z.array(chunk).max(MAX_ANNOUNCED_CHUNKS);

/** For each chunk, hosts to try. With none, the caller reads the source, and others are sent to it. */
export const LOOK_UP = method(
  'look-up',
  z.object({ image, chunks: region }),
  z.array(z.array(peerIdSchema).max(MAX_HOLDERS_TRIED)).max(REGION_CHUNKS),
);

/** The reply has the evicted chunks that were last copies. */
export const ANNOUNCE = method(
  'announce',
  z.object({ image, gained: many, lost: many, evicted: many, wantsVictims: z.boolean() }),
  z
    .array(z.object({ chunk, victim: z.object({ holder: peerIdSchema, chunk }).optional() }))
    .max(MAX_ANNOUNCED_CHUNKS),
);
export type Verdict = z.infer<typeof ANNOUNCE.reply>[number];

/** The caller holds nothing of the image any more. */
export const WITHDRAW = method('withdraw', z.object({ image }), z.null());

/** For each chunk, its checksum if it is in the body. `coming`: the host is still reading it, so ask again. */
export const READ = method(
  'read',
  z.object({ image, chunks: region }),
  z.array(z.union([z.uint32(), z.enum(['absent', 'coming'])])).max(REGION_CHUNKS),
);
export type Outcomes = z.infer<typeof READ.reply>;

/** The body is a last copy that the caller has evicted. */
export const ADOPT = method(
  'adopt',
  z.object({
    image,
    chunk,
    checksum: z.uint32(),
    forwards: z.int().min(1).max(MAX_FORWARDS),
    victim: chunk.optional(),
  }),
  z.null(),
);

/** It covers the chunk's name too, so the right bytes of the wrong chunk or disk fail it. */
export function checksumOf(imageKey: string, chunkNumber: number, data: Buffer): number {
  return crc32c(data, crc32c(`${imageKey}/${chunkNumber}`));
}

export function directoryOf(ring: HashRing<Peer>, chunkNumber: number): Peer {
  return ring.ownerOf(Math.floor(chunkNumber / REGION_CHUNKS));
}
