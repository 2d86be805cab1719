// Which peers get a volume's copies. The replicator and `belay simulate placement` both decide by this.
import { createHash } from 'node:crypto';
import { isLocalAddress, parseAddress } from '../src/net/address.js';
import { MIB } from '../src/util/units.js';
import type { Peer, Ring, Site } from './registry.js';

/** A volume has two points on the ring: with one, a peer behind a long arc would get far more than its share. */
const POINTS = 2;
const PEERS_PER_READ = 8;
const MAX_READS_PER_POINT = 8;
const MIN_FREE_BYTES = MIB;
/** A copy moves for balance only if its share of a peer's capacity grows this much. */
const WORTHWHILE_GAIN = 1.25;

export interface Need {
  readonly name: string;
  readonly owner: Site;
  /** The replicas that stay. */
  readonly kept: readonly Peer[];
  /** Addresses that must not be picked. */
  readonly barred: ReadonlySet<string>;
  /** Only this machine can reach etcd. */
  readonly isEtcdLocal: boolean;
}

/** The peers near a volume's points. */
export interface Neighbours {
  readonly peers: readonly Peer[];
  /** etcd and every peer are on loopback: the whole fleet is one machine, and each process counts as a host. */
  readonly isOneMachine: boolean;
}

/** Free space over the degree of replication, which counts the copy that is being placed. */
function benefitOf({ freeBytes, volumes }: Peer): number {
  return freeBytes / (volumes + 1);
}

export function isOnLoopback({ address }: Pick<Peer, 'address'>): boolean {
  return isLocalAddress(parseAddress(address));
}

function copiesIn(zone: string, { owner, kept }: Need): number {
  return kept.reduce((sum, peer) => sum + Number(peer.zone === zone), Number(owner.zone === zone));
}

function countZones(sites: readonly Site[]): number {
  return new Set(sites.map(({ zone }) => zone)).size;
}

function isEligible(peer: Peer, need: Need, { isOneMachine }: Neighbours): boolean {
  const { owner, kept, barred } = need;
  if (peer.emptying || peer.freeBytes < MIN_FREE_BYTES || barred.has(peer.address)) return false;
  if (kept.some(({ id, address }) => id === peer.id || address === peer.address)) return false;
  return isOneMachine || (!isOnLoopback(peer) && ![owner, ...kept].some(({ host }) => host === peer.host));
}

/** The zone with the fewest copies comes first, and then the benefit. */
function best(peers: readonly Peer[], need: Need, neighbours: Neighbours): Peer | undefined {
  return peers
    .filter((peer) => isEligible(peer, need, neighbours))
    .sort((a, b) => copiesIn(a.zone, need) - copiesIn(b.zone, need) || benefitOf(b) - benefitOf(a))
    .at(0);
}

/** Up to `count`, best first. */
export function pick(neighbours: Neighbours, need: Need, count: number): Peer[] {
  const picked: Peer[] = [];
  while (picked.length < count) {
    const peer = best(neighbours.peers, { ...need, kept: [...need.kept, ...picked] }, neighbours);
    if (!peer) break;
    picked.push(peer);
  }
  return picked;
}

function pointsOf(name: string): string[] {
  const digest = createHash('sha256').update(name).digest('hex');
  return Array.from({ length: POINTS }, (_, point) => digest.slice(16 * point, 16 * (point + 1)));
}

/** A volume's first candidates. */
export async function peersNear(ring: Ring, name: string): Promise<Peer[]> {
  return (await Promise.all(pointsOf(name).map((point) => ring.after(point, PEERS_PER_READ)))).flat();
}

/** Reads on from the volume's points until there are `count` peers to pick, spread over the zones that it meets. */
export async function lookAround(ring: Ring, need: Need, count: number): Promise<Neighbours> {
  let positions = pointsOf(need.name);
  const seen = new Map<string, Peer>();
  for (let reads = 1; ; reads++) {
    const knownBefore = seen.size;
    const runs = await Promise.all(positions.map((position) => ring.after(position, PEERS_PER_READ)));
    for (const peer of runs.flat()) seen.set(peer.id, peer);
    const peers = [...seen.values()];
    const neighbours = { peers, isOneMachine: need.isEtcdLocal && peers.every(isOnLoopback) };
    const isWholeRing = seen.size === knownBefore || runs[0].length < PEERS_PER_READ;
    if (isWholeRing || reads === MAX_READS_PER_POINT) return neighbours;
    const picked = pick(neighbours, need, count);
    const sites = [need.owner, ...need.kept, ...picked];
    const [used, met] = [countZones(sites), countZones([...sites, ...peers])];
    // Where there are zones at all, one read misses one of them too often.
    const isSpread = used === sites.length || (used === met && (met === 1 || reads > 1));
    if (picked.length === count && isSpread) return neighbours;
    positions = runs.map((run) => run[run.length - 1].id);
  }
}

/**
 * A move that spreads the copies over more zones, or gives one a much larger share of a peer. It goes by capacity,
 * for free space swings with every write-back, and copies would follow it to and fro.
 */
export function findMove(neighbours: Neighbours, need: Need): { from: Peer; to: Peer } | undefined {
  const shareOf = ({ capacityBytes, volumes }: Peer): number => capacityBytes / Math.max(1, volumes);
  const barred = new Set([...need.barred, ...need.kept.map(({ address }) => address)]);
  for (const from of need.kept.toSorted((a, b) => shareOf(a) - shareOf(b))) {
    const rest = { ...need, barred, kept: need.kept.filter((peer) => peer !== from) };
    const isBetter = (to: Peer): boolean => {
      const crowding = copiesIn(to.zone, rest) - copiesIn(from.zone, rest);
      return (
        crowding < 0 ||
        (crowding === 0 && to.capacityBytes / (to.volumes + 1) > WORTHWHILE_GAIN * shareOf(from))
      );
    };
    const to = best(neighbours.peers.filter(isBetter), rest, neighbours);
    if (to) return { from, to };
  }
  return undefined;
}
