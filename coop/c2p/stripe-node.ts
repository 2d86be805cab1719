import { z } from 'zod';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { rethrowBug } from '../../src/errors.js';
import type { Clock, Timer } from '../../src/host/clock.js';
import { method } from '../../src/net/rpc.js';
import type { StripeCounts } from '../../src/read-cache/clean-reader.js';
import type { Slots } from '../../src/read-cache/policy/policy.js';
import { CHUNK_BYTES } from '../../src/util/chunks.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import { C2pPolicy, type StripeContext } from './c2p-policy.js';
import {
  AGGREGATION_MS,
  type CacheEvent,
  EVENT_KINDS,
  type EventKind,
  MAX_BATCH_EVENTS,
  Outbox,
} from './events.js';

const MAX_PREFETCHES = 8;
const set = z.string().max(512);
const event = z.tuple([
  z.enum(EVENT_KINDS),
  z
    .int()
    .min(0)
    .max(2 ** 40),
  z.int().min(1),
]);

/** The reply says whether the callee caches a member of the set too. */
const JOIN = method('stripe-join', z.object({ set }), z.boolean());
const EVENTS = method(
  'stripe-events',
  z.object({ set, events: z.array(event).max(MAX_BATCH_EVENTS) }),
  z.null(),
);

/** This host's nodes, by their set. */
export function serveStripes(mesh: Mesh): Map<string, StripeNode> {
  const nodes = new Map<string, StripeNode>();
  mesh.serve(JOIN, (request, caller) => {
    const peer = mesh.peer(caller.id);
    if (peer) nodes.get(request.set)?.admit(peer);
    return nodes.has(request.set);
  });
  mesh.serve(EVENTS, (request) => {
    nodes.get(request.set)?.receive(request.events);
    return null;
  });
  return nodes;
}

/** A volume that caches one member of a striped source. Its segment n belongs to stripe n, as on every node. */
export class StripeNode implements StripeContext {
  readonly segmentChunks: number;
  private policy: C2pPolicy | undefined;
  private readonly outbox = new Outbox<Peer>();
  private readonly members = new Set<Peer>();
  private readonly invited = new WeakSet<Peer>();
  private flusher: Timer | undefined;
  private prefetches = 0;
  private readonly totals = { stripeEventsReceived: 0, stripePrefetches: 0 };

  constructor(
    private readonly clock: Clock,
    private readonly mesh: Mesh,
    readonly set: string,
    private readonly segmentBytes: number,
    private readonly load: (block: number, count: number) => Promise<void>,
  ) {
    this.segmentChunks = segmentBytes / CHUNK_BYTES;
  }

  get counts(): StripeCounts {
    return { stripeNodes: this.segmentCount(), ...this.outbox.counts, ...this.totals };
  }

  readonly makePolicy = (slots: Slots): C2pPolicy => (this.policy = new C2pPolicy(slots, this));

  start(): void {
    this.mesh.onChange.add(this.findMembers);
    this.findMembers();
  }

  stop(): void {
    this.mesh.onChange.delete(this.findMembers);
    this.flusher?.cancel();
    this.members.clear();
  }

  admit(peer: Peer): void {
    if (this.mesh.peer(peer.id) === peer) this.members.add(peer);
  }

  receive(events: readonly CacheEvent[]): void {
    this.totals.stripeEventsReceived += events.length;
    this.policy?.receive(events);
  }

  nowMs(): number {
    return this.clock.nowMs();
  }

  objectOf(segment: number): number {
    return segment;
  }

  segmentsOf(object: number): number[] {
    return [object];
  }

  segmentCount(): number {
    return this.members.size + 1;
  }

  publish(kind: EventKind, object: number): void {
    if (this.members.size === 0) return;
    this.outbox.post(this.members, kind, object);
    this.flusher ??= this.clock.after(AGGREGATION_MS, () => {
      this.flusher = undefined;
      this.outbox.flush((peer, events) => void peer.ask(EVENTS, { set: this.set, events }));
    });
  }

  prefetch(segment: number): void {
    if (this.prefetches === MAX_PREFETCHES) return;
    this.prefetches++;
    this.totals.stripePrefetches++;
    const blocks = this.segmentBytes / BLOCK_BYTES;
    void this.load(segment * blocks, blocks)
      .catch(rethrowBug)
      .finally(() => this.prefetches--);
  }

  private readonly findMembers = (): void => {
    for (const peer of this.members) if (this.mesh.peer(peer.id) !== peer) this.members.delete(peer);
    for (const peer of this.mesh.peers) {
      if (this.invited.has(peer)) continue;
      this.invited.add(peer);
      void peer.tell(JOIN, { set: this.set }).then((isMember) => isMember && this.admit(peer));
    }
  };
}
