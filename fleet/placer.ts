import type { Etcd } from '../heartbeat/etcd/etcd.js';
import { isEtcd, MAX_VOTERS, type WantedMember } from '../heartbeat/volume-record.js';
import { isSameFolder } from '../heartbeat/voter-id.js';
import type { CircleChange } from '../src/control/settings.js';
import { messageOf, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import { Backoff } from '../src/util/backoff.js';
import { DEFAULT_COPIES } from './limits.js';
import { findMove, lookAround, type Need, type Neighbours, pick } from './placement.js';
import { findPeer, type Peer, ringOf } from './registry.js';

/** On average. */
export const REVIEW_MS = 300_000;
const MIN_RETRY_MS = 500;
const MAX_RETRY_MS = 8000;
/** A replica that is not in sync by then is too slow or too small. */
const MAX_FILL_MS = 600_000;
/** Longer than a dead peer stays registered. */
const SHUN_MS = 30_000;
/** Long enough to try every other candidate. */
const SHUN_REFUSER_MS = 600_000;

export interface Fleet {
  readonly etcd: Etcd;
  readonly zone: string;
}

/** A circle in a fleet, as it is now. */
export interface Placement {
  readonly name: string;
  readonly heartbeatTimeoutMs: number;
  /** Neither these nor `replicas` have the standbys, which are never picked or let go. */
  readonly members: readonly WantedMember[];
  readonly standbys?: readonly string[];
  /** The standbys that are in sync. Each counts as a copy. */
  readonly standbyCopies?: number;
  readonly replicas: readonly {
    readonly address: string;
    readonly id: string | undefined;
    readonly state: 'in-sync' | 'syncing' | 'refused' | 'offline' | 'voting';
    readonly isEvacuating: boolean;
  }[];
}

/** What is known of one replica. */
interface Standing {
  readonly address: string;
  /** Its registration, when it was last found. */
  peer?: Peer;
  isInSync?: boolean;
  inSyncMs: number;
  answeredMs: number;
  /** It holds nothing that counts. */
  isLost?: boolean;
  isRefused?: boolean;
  /** In these two cases it stays until enough others are in sync. */
  isEvacuating?: boolean;
  isMoving?: boolean;
  wasUnregistered?: boolean;
}

/**
 * Keeps a volume's circle at the wanted number of replicas. It only names members: when one counts, and when it
 * may stop counting, is up to the circle.
 */
export class Placer {
  /** Why there are too few replicas. */
  problem: string | undefined;
  private readonly standings = new Map<string, Standing>();
  private readonly shunnedUntilMs = new Map<string, number>();
  private hasLooked = false;
  private hasWarned = false;
  private isLooking = false;
  private readonly retries: Backoff;
  private nextTryMs = 0;
  private nextReviewMs = 0;

  constructor(
    private readonly host: Host,
    private readonly fleet: Fleet,
    /** Undefined while the circle has no lease. */
    private readonly placement: () => Placement | undefined,
    private readonly changeMembers: (change: CircleChange) => void,
  ) {
    this.retries = new Backoff(host.clock, MIN_RETRY_MS, MAX_RETRY_MS);
  }

  /** Whether the circle has yet to get its first replicas. */
  get isAwaited(): boolean {
    return !this.hasLooked && this.placement() !== undefined;
  }

  tick(wantedCopies = DEFAULT_COPIES): void {
    const circle = this.placement();
    const copies = Math.max(0, wantedCopies - (circle?.standbyCopies ?? 0));
    const nowMs = this.host.clock.nowMs();
    if (!circle) {
      // Without a lease, a replica's silence says nothing about the replica.
      for (const standing of this.standings.values()) standing.answeredMs = standing.inSyncMs = nowMs;
      this.problem = undefined;
      return;
    }
    this.observe(circle, nowMs);
    if (this.isLooking) return;
    if (this.hasLooked) this.trim(circle, copies);
    const isShort = this.staying().length < copies;
    if (!isShort) {
      this.problem = undefined;
      this.retries.reset();
    }
    if (nowMs >= this.nextTryMs && (isShort || nowMs >= this.nextReviewMs)) void this.look(circle, copies);
  }

  private staying(): Standing[] {
    return [...this.standings.values()].filter(
      ({ isLost, isEvacuating, isMoving }) => !isLost && !isEvacuating && !isMoving,
    );
  }

  private observe(circle: Placement, nowMs: number): void {
    const { replicas } = circle;
    for (const address of this.standings.keys())
      if (!replicas.some((replica) => replica.address === address)) this.standings.delete(address);
    for (const { address, state, isEvacuating } of replicas) {
      const standing = this.standings.get(address) ?? this.admit(address);
      standing.isInSync = state === 'in-sync';
      if (state !== 'offline') standing.answeredMs = nowMs;
      if (standing.isInSync) standing.inSyncMs = nowMs;
      standing.isRefused = state === 'refused';
      standing.isLost =
        standing.isRefused ||
        nowMs - standing.answeredMs > circle.heartbeatTimeoutMs ||
        nowMs - standing.inSyncMs > MAX_FILL_MS;
      standing.isEvacuating = isEvacuating;
    }
    // A move is called off if its target, or any other replica, is lost.
    const standings = [...this.standings.values()];
    if (standings.some(({ isLost }) => isLost)) for (const standing of standings) standing.isMoving = false;
  }

  private admit(address: string, peer?: Peer): Standing {
    const nowMs = this.host.clock.nowMs();
    const standing = { address, peer, inSyncMs: nowMs, answeredMs: nowMs };
    this.standings.set(address, standing);
    return standing;
  }

  /** Once enough replicas are in sync, every other member goes. */
  private trim(circle: Placement, copies: number): void {
    const kept = this.staying()
      .filter(({ isInSync }) => isInSync)
      .slice(0, copies);
    if (kept.length < copies) return this.makeRoom(circle, copies);
    const others = circle.members.filter(
      (member) => !isEtcd(member) && !kept.some(({ address }) => address === member.address),
    );
    this.change([], others);
  }

  /** A circle has too few places for all its copies and all their successors at once. */
  private makeRoom({ members }: Placement, copies: number): void {
    const standings = [...this.standings.values()];
    const leaver = standings.find(({ isEvacuating }) => isEvacuating);
    const othersInSync = standings.filter((other) => other !== leaver && other.isInSync).length;
    if (leaver && members.length >= MAX_VOTERS && othersInSync >= copies) this.change([], [leaver]);
  }

  private async look(circle: Placement, copies: number): Promise<void> {
    const { clock, random } = this.host;
    const isReview = clock.nowMs() >= this.nextReviewMs;
    this.isLooking = true;
    try {
      await this.refresh(circle, isReview);
      const neighbours = await lookAround(
        ringOf(this.fleet.etcd),
        this.need(circle),
        Math.max(0, copies - this.staying().length),
      );
      const now = this.placement();
      if (now) {
        this.decide(now, neighbours, copies);
        this.hasLooked = true;
        if (isReview) this.nextReviewMs = clock.nowMs() + REVIEW_MS * (0.5 + random.fraction());
      }
    } catch (error) {
      rethrowBug(error);
      this.report(`No replica can be picked: ${messageOf(error)}`);
    }
    this.nextTryMs = clock.nowMs() + this.retries.take() * (0.5 + random.fraction() / 2);
    this.isLooking = false;
  }

  private async refresh(circle: Placement, isReview: boolean): Promise<void> {
    const refreshOne = async (standing: Standing): Promise<void> => {
      const id = circle.replicas.find(({ address }) => address === standing.address)?.id;
      if (id === undefined || (!isReview && standing.peer && isSameFolder(standing.peer.id, id))) return;
      const peer = await findPeer(this.fleet.etcd, id);
      standing.peer = peer ?? standing.peer;
      if (!isReview) return;
      // One that cannot reach etcd cannot take over. But registrations also lapse when etcd itself has trouble.
      standing.isMoving = !peer && standing.wasUnregistered;
      standing.wasUnregistered = !peer;
    };
    await Promise.all([...this.standings.values()].map(refreshOne));
  }

  private need(circle: Placement): Need {
    const { host, fleet, shunnedUntilMs } = this;
    for (const [address, untilMs] of shunnedUntilMs)
      if (untilMs < host.clock.nowMs()) shunnedUntilMs.delete(address);
    return {
      name: circle.name,
      owner: { host: host.name, zone: fleet.zone },
      kept: this.staying().flatMap(({ peer }) => peer ?? []),
      barred: new Set([
        ...circle.members.map(({ address }) => address),
        ...(circle.standbys ?? []),
        ...shunnedUntilMs.keys(),
      ]),
      isEtcdLocal: fleet.etcd.isLocal,
    };
  }

  private decide(circle: Placement, neighbours: Neighbours, copies: number): void {
    const { host } = this;
    // A volume that has moved to the host of one of its replicas. That copy would be lost with the cache.
    const beside = [...this.standings.values()].filter(({ peer }) => peer?.host === host.name);
    if (!neighbours.isOneMachine) this.change([], beside);
    circle = this.placement() ?? circle;
    const need = this.need(circle);
    const standings = [...this.standings.values()];
    const lost = standings.filter(({ isLost }) => isLost);
    const lacking = copies - this.staying().length;
    const room = MAX_VOTERS - circle.members.length - (circle.standbys?.length ?? 0);
    if (lacking > 0) {
      const picked = pick(neighbours, need, Math.min(lacking, room + lost.length));
      // A lost replica keeps its place until there is another, for it may come back.
      this.change(picked, lost.slice(0, picked.length));
      if (picked.length < lacking) this.report(shortage(lacking - picked.length, copies));
    } else if (
      this.hasLooked &&
      room > 0 &&
      standings.length === copies &&
      standings.every(({ isInSync }) => isInSync)
    ) {
      const move = findMove(neighbours, need);
      if (move) {
        standings.find(({ peer }) => peer === move.from)!.isMoving = true;
        this.change([move.to], []);
      }
    }
    if (neighbours.isOneMachine && this.standings.size > 0 && !this.hasWarned) {
      this.hasWarned = true;
      host.logger.warn(
        'The whole fleet is on loopback, so its replicas are on this machine, and would be lost with it.',
      );
    }
  }

  private change(added: readonly Peer[], removed: readonly { address: string }[]): void {
    const { clock, logger } = this.host;
    const remove = removed.map(({ address }) => address);
    if (added.length + remove.length === 0) return;
    for (const address of remove) {
      const { isLost, isRefused } = this.standings.get(address) ?? {};
      if (isLost) this.shunnedUntilMs.set(address, clock.nowMs() + (isRefused ? SHUN_REFUSER_MS : SHUN_MS));
      this.standings.delete(address);
      logger.info(`Letting ${address} go${isLost ? ', which is lost' : ''}.`);
    }
    for (const peer of added) {
      this.admit(peer.address, peer);
      logger.info(
        `Picked ${peer.address} on ${peer.host}${peer.zone && ` in zone ${peer.zone}`} as a replica.`,
      );
    }
    this.changeMembers({ addReplicas: added.map(({ address }) => address), remove });
  }

  private report(problem: string): void {
    if (problem !== this.problem) this.host.logger.warn(problem);
    this.problem = problem;
  }
}

function shortage(lacking: number, copies: number): string {
  return (
    `No peer can take ${lacking} of the ${copies} copies: each needs a host of its own, with free space. ` +
    'Start `belay replica --etcd` on another host, or lower --copies.'
  );
}
