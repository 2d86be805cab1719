// A fleet in which every host serves volumes and is a peer. The decisions are those of placement.ts.
import { REPORT_MS } from '../fleet/membership.js';
import { findMove, lookAround, type Need, pick } from '../fleet/placement.js';
import { REVIEW_MS } from '../fleet/placer.js';
import { CHECK_MS, RENEW_MS } from '../fleet/registration.js';
import type { Peer, Ring } from '../fleet/registry.js';
import { HEARTBEATS_PER_TIMEOUT } from '../heartbeat/lease.js';
import { SeededRandom } from '../src/host/seeded-random.js';
import { partitionPoint } from '../src/util/number-queue.js';

/** Reviews are repeated until one moves nothing. */
const MAX_REVIEWS = 50;

export interface FleetModel {
  readonly hosts: number;
  readonly volumesPerHost: number;
  readonly copies: number;
  readonly zones: number;
  readonly capacityBytes: number;
  /** Of each volume. */
  readonly dirtyBytes: number;
  readonly heartbeatTimeoutMs: number;
  /** How many hosts leave, and then how many join. */
  readonly churn: number;
  readonly seed: number;
}

export interface Balance {
  /** Copies on a peer. */
  readonly mean: number;
  readonly deviation: number;
  readonly least: number;
  readonly most: number;
}

type Flaw = 'short' | 'sameHost' | 'crowdedZone';

interface Volume {
  readonly name: string;
  readonly owner: Peer;
  replicas: Peer[];
}

function balanceOf(loads: readonly number[]): Balance {
  const mean = loads.reduce((sum, load) => sum + load, 0) / loads.length;
  return {
    mean,
    deviation: Math.sqrt(loads.reduce((sum, load) => sum + (load - mean) ** 2, 0) / loads.length),
    least: loads.reduce((least, load) => Math.min(least, load)),
    most: loads.reduce((most, load) => Math.max(most, load)),
  };
}

class ModelFleet implements Ring {
  peers: Peer[] = [];
  volumes: Volume[] = [];
  reads = 0;
  readonly random: SeededRandom;
  private hostsEver = 0;

  constructor(private readonly model: FleetModel) {
    this.random = new SeededRandom(model.seed);
  }

  after(position: string, count: number): Promise<Peer[]> {
    const { peers } = this;
    const start = partitionPoint(peers.length, (at) => peers[at].id <= position);
    const run = peers.slice(start, start + count);
    this.reads += run.length < count ? 2 : 1;
    return Promise.resolve([...run, ...peers.slice(0, Math.min(start, count - run.length))]);
  }

  addHosts(count: number): Peer[] {
    const { zones, capacityBytes } = this.model;
    const added = Array.from({ length: count }, (): Peer => {
      const number = this.hostsEver++;
      const site = { host: `host${number}`, zone: String(number % zones), address: `host${number}:10810` };
      return {
        ...site,
        id: this.random.id(),
        capacityBytes,
        freeBytes: capacityBytes,
        volumes: 0,
        emptying: false,
      };
    });
    this.peers = [...this.peers, ...added].sort((a, b) => (a.id < b.id ? -1 : 1));
    return added;
  }

  /** Resolves to how many copies it made. */
  async fill(volume: Volume): Promise<number> {
    const need = this.needOf(volume);
    const lacking = this.model.copies - volume.replicas.length;
    const picked = pick(await lookAround(this, need, lacking), need, lacking);
    for (const peer of picked) this.load(peer, 1);
    volume.replicas.push(...picked);
    return picked.length;
  }

  /** Resolves to the peers that copies went to. */
  async review(): Promise<Peer[]> {
    const targets: Peer[] = [];
    for (const volume of this.volumes) {
      const need = this.needOf(volume);
      const move = findMove(await lookAround(this, need, 0), need);
      if (!move) continue;
      this.load(move.from, -1);
      this.load(move.to, 1);
      volume.replicas = volume.replicas.map((peer) => (peer === move.from ? move.to : peer));
      targets.push(move.to);
    }
    return targets;
  }

  async converge(): Promise<Peer[]> {
    const rounds: Peer[][] = [];
    while (rounds.length < MAX_REVIEWS && rounds.at(-1)?.length !== 0) rounds.push(await this.review());
    return rounds.flat();
  }

  /** Its replica role ends. Its own volumes go on, so that every move counts against the exit. */
  async exit(peer: Peer): Promise<number> {
    this.peers.splice(this.peers.indexOf(peer), 1);
    let copies = 0;
    for (const volume of this.volumes.filter(({ replicas }) => replicas.includes(peer))) {
      volume.replicas = volume.replicas.filter((other) => other !== peer);
      copies += await this.fill(volume);
    }
    return copies;
  }

  balance(): Balance {
    return balanceOf(this.peers.map(({ volumes }) => volumes));
  }

  private needOf({ name, owner, replicas }: Volume): Need {
    return { name, owner, kept: replicas, barred: new Set(), isEtcdLocal: false };
  }

  private load(peer: Peer, change: number): void {
    peer.volumes += change;
    peer.freeBytes = Math.max(0, peer.capacityBytes - peer.volumes * this.model.dirtyBytes);
  }
}

/** Volumes with fewer copies than they want, with two on one host, and in fewer zones than there could be. */
function flawsOf(volumes: readonly Volume[], { copies, zones }: FleetModel): Record<Flaw, number> {
  const distinct = ({ owner, replicas }: Volume, key: 'host' | 'zone'): number =>
    new Set([owner, ...replicas].map((peer) => peer[key])).size;
  const count = (isFlawed: (volume: Volume) => boolean): number => volumes.filter(isFlawed).length;
  return {
    short: count(({ replicas }) => replicas.length < copies),
    sameHost: count((volume) => distinct(volume, 'host') <= volume.replicas.length),
    crowdedZone: count((volume) => distinct(volume, 'zone') < Math.min(zones, volume.replicas.length + 1)),
  };
}

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- the findings are listed once, below.
export async function simulatePlacement(model: FleetModel) {
  const { hosts, volumesPerHost, copies, churn, dirtyBytes } = model;
  const fleet = new ModelFleet(model);
  fleet.volumes = fleet.addHosts(hosts).flatMap((owner) =>
    Array.from({ length: volumesPerHost }, (_, number) => ({
      name: `${owner.host}-${number}`,
      owner,
      replicas: [],
    })),
  );
  for (const volume of fleet.volumes) await fleet.fill(volume);
  const placed = fleet.balance();
  await fleet.converge();
  const reviewed = fleet.balance();

  fleet.reads = 0;
  await fleet.review();
  const volumeCount = fleet.volumes.length;
  const reviewReads = fleet.reads + volumeCount * copies;

  let exitCopies = 0;
  for (let exits = 0; exits < churn; exits++)
    exitCopies += await fleet.exit(fleet.peers[fleet.random.below(fleet.peers.length)]);
  const later = await fleet.converge();
  const joiners = new Set(fleet.addHosts(churn));
  const moves = await fleet.converge();
  const joinCopies = moves.filter((peer) => joiners.has(peer)).length;

  const randomLoads = new Array<number>(hosts).fill(0);
  for (let copy = 0; copy < volumeCount * copies; copy++) randomLoads[fleet.random.below(hosts)]++;
  const perSecond = (count: number, periodMs: number): number => (1000 * count) / periodMs;
  return {
    balance: { placed, reviewed, random: balanceOf(randomLoads) },
    flaws: flawsOf(fleet.volumes, model),
    // Exits and joins are means for one host. `laterCopies` are moved by the reviews that follow.
    exit: {
      copies: exitCopies / churn,
      bytes: (exitCopies * dirtyBytes) / churn,
      laterCopies: later.length / churn,
    },
    join: {
      copies: joinCopies / churn,
      bytes: (joinCopies * dirtyBytes) / churn,
      otherCopies: (moves.length - joinCopies) / churn,
    },
    // To etcd, a second, at rest. The last is the most that changes of free space can cause.
    requests: {
      pulses: perSecond(volumeCount * HEARTBEATS_PER_TIMEOUT, model.heartbeatTimeoutMs),
      // A replicator renews its lease. A peer renews its own, and looks whether it is to be emptied.
      // Each also looks whether its keys are still there.
      registrations: perSecond(3 * hosts, RENEW_MS) + perSecond(2 * hosts, CHECK_MS),
      reviews: perSecond(reviewReads, REVIEW_MS),
      writesAtMost: perSecond(hosts, REPORT_MS),
    },
  };
}
