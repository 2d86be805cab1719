// What a fleet's peers know of a volume, for a start that cannot go by etcd's record alone.
import type { PreVote } from '../heartbeat/election.js';
import { decode, type Etcd } from '../heartbeat/etcd/etcd.js';
import { entrySchema, VOLUMES_FOLDER } from '../heartbeat/etcd/voter.js';
import { isSettled, outranks, type VolumeRecord, without } from '../heartbeat/volume-record.js';
import { DROP_ADVICE } from '../src/control/status.js';
import { BelayError } from '../src/errors.js';
import { peersNear } from './placement.js';
import { findPeer, ringOf } from './registry.js';

/** Asks the holders that have registered at another address, so that the pre-vote finds them there. */
export async function askMovedHolders(preVote: PreVote, etcd: Etcd, record: VolumeRecord): Promise<void> {
  const { name, holders = [] } = record;
  const found = await Promise.all(holders.map(({ id }) => findPeer(etcd, id)));
  const moved = found.flatMap((peer, at) => (peer && peer.address !== holders[at].address ? peer : []));
  await preVote.peek(name, moved);
}

/** Once etcd is dropped, only the holders can say whether the volume has gone on without this folder. */
export async function newestAmongHolders(
  preVote: PreVote,
  known: VolumeRecord,
  dropped: ReadonlySet<string>,
): Promise<VolumeRecord> {
  const own = without(known, dropped);
  const { name, volumeId, holders = [] } = own;
  await preVote.peek(name, holders);
  const absent = preVote.describeAbsent(holders);
  if (absent)
    throw new BelayError(
      'UNREACHABLE',
      `without etcd, only the replicas know whether this cache is stale. Waiting for ${absent}. ${DROP_ADVICE}`,
    );
  let newest = own;
  for (const node of holders) {
    const held = preVote.voteOf(node)!.record;
    if (held?.volumeId === volumeId && outranks(held, newest)) newest = held;
  }
  // That record may name other holders, which may know of a later one still.
  if (newest !== own) return newestAmongHolders(preVote, newest, dropped);
  // A holder gets no prepare, so a promise comes from a node that has won, or from `belay recover`.
  const witness = holders.find((node) => preVote.voteOf(node)!.promised > own.epoch);
  if (!witness) return own;
  throw new BelayError(
    'OWNED',
    `${witness.address} has seen epoch ${preVote.voteOf(witness)!.promised} of ${name}, so the volume may have gone on without ` +
      'this cache. Start the replicator that had it last, or run `belay recover --force` on the replica that was in sync last.',
  );
}

/** An etcd that has lost its keys knows of no volume, but the peers that would have been picked for it may. */
export async function checkIsNew(preVote: PreVote, etcd: Etcd, name: string): Promise<void> {
  await preVote.peek(name, await peersNear(ringOf(etcd), name));
  for (const [address, { record }] of preVote.votes) {
    if (!record || isSettled(record)) continue;
    const stored = await etcd.get(VOLUMES_FOLDER + name);
    if (stored && decode(entrySchema, stored).record)
      throw new BelayError('UNREACHABLE', 'another host has just made the volume');
    throw new BelayError(
      'OWNED',
      `etcd has no volume ${name}, but ${address} may hold dirty data of one, from the replicator on ` +
        `${record.replicator?.host}. Start that replicator again, or stop that peer and run \`belay recover\` on its folder. For another disk, choose another --name. Only --discard-dirty accepts the loss.`,
    );
  }
}
