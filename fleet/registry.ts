// Who is in the fleet. Keys under the prefix:
//
//   peers/ID         a replica target, under its lease. Ids are random, so these keys in order are the hash ring
//   emptying/ID      an operator's wish that the peer hold nothing. It outlasts the peer's restarts
//   servers/ID       a `belay serve`, under its lease
//   caches/ZONE/ID   where a `belay serve` shares its read cache, under the same lease
import { z } from 'zod';
import { decode, type Etcd, type Stored } from '../heartbeat/etcd/etcd.js';
import { nameSchema } from '../heartbeat/volume-record.js';
import { idBelowFolderOf, isSameFolder } from '../heartbeat/voter-id.js';
import { BelayError } from '../src/errors.js';
import { idSchema } from '../src/folder/data-folder.js';

export const PEERS_FOLDER = 'peers/';
export const EVACUATION_FOLDER = 'emptying/';
export const SERVERS_FOLDER = 'servers/';
export const CACHES_FOLDER = 'caches/';
const PAGE_KEYS = 1000;
const MAX_LISTED_KEYS = 200_000;

const siteSchema = z.object({ host: z.string().max(256), zone: z.string().max(256) });
export const addressedSchema = z.object({ address: z.string().max(1024) });

export const peerSchema = siteSchema.extend({
  ...addressedSchema.shape,
  id: idSchema,
  capacityBytes: z.number().min(0),
  freeBytes: z.number().min(0),
  /** How many volumes have a log there. */
  volumes: z.int().min(0),
  emptying: z.boolean(),
});
export const serverSchema = siteSchema.extend({ volumes: z.array(nameSchema) });

/** Where a daemon runs. The empty zone is a zone like any other. */
export type Site = z.infer<typeof siteSchema>;
export type Peer = z.infer<typeof peerSchema>;

export interface Ring {
  /** The next peers clockwise, or all of them if there are no more than `count`. */
  after(position: string, count: number): Promise<Peer[]>;
}

export function ringOf(etcd: Etcd): Ring {
  return {
    async after(position, count) {
      const found = await etcd.list(PEERS_FOLDER, position, count);
      if (found.length < count) {
        const wrapped = await etcd.list(PEERS_FOLDER, '', count - found.length);
        found.push(...wrapped.filter(({ key }) => key <= PEERS_FOLDER + position));
      }
      return found.map((stored) => decode(peerSchema, stored));
    },
  };
}

/** By its own id, or by a later one that a record knows it by. */
export async function findPeer(etcd: Etcd, id: string): Promise<Peer | undefined> {
  const stored =
    (await etcd.get(PEERS_FOLDER + id)) ??
    (await etcd.list(PEERS_FOLDER, idBelowFolderOf(id), 1)).find(({ key }) =>
      isSameFolder(id, key.slice(PEERS_FOLDER.length)),
    );
  return stored && decode(peerSchema, stored);
}

/** A page at a time, so not as of one moment. The map's keys are without the folder. */
export async function readFolder<T>(
  etcd: Etcd,
  folder: string,
  schema: z.ZodType<T>,
): Promise<Map<string, T>> {
  const values = new Map<string, T>();
  for (let after = ''; values.size < MAX_LISTED_KEYS;) {
    const page: Stored[] = await etcd.list(folder, after, PAGE_KEYS);
    for (const stored of page) values.set((after = stored.key.slice(folder.length)), decode(schema, stored));
    if (page.length < PAGE_KEYS) return values;
  }
  throw new BelayError('NO_SPACE', `etcd has over ${MAX_LISTED_KEYS} keys in ${folder}. Split the fleet.`);
}
