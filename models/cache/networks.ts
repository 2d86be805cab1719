// What hosts tell each other, with calls in place of messages. The rules are the live ones.
import { C2pPolicy } from '../../coop/c2p/c2p-policy.js';
import { AGGREGATION_MS, Outbox } from '../../coop/c2p/events.js';
import { Directory } from '../../coop/ticoli/directory.js';
import { type Forward, Sharing } from '../../coop/ticoli/sharing.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import type { BlockMap } from '../../src/read-cache/block-map.js';
import type { Slots } from '../../src/read-cache/policy/policy.js';
import { CHUNK_BLOCKS } from '../../src/util/chunks.js';
import type { Striping } from './workload.js';

/** Stores the blocks [block, end) on a host. */
type Put = (host: number, block: number, end: number) => void;

/** Hosts that read one disk. The directory is in one piece, and never behind. */
export class SharingNetwork {
  private readonly directory: Directory;
  private readonly hosts: Sharing[];
  private readonly random: SeededRandom;
  private readonly evictions: { host: number; forward: Forward; wantsVictim: boolean }[] = [];

  constructor(
    maps: readonly BlockMap[],
    seed: number,
    private readonly put: Put,
  ) {
    this.random = new SeededRandom(seed);
    this.directory = new Directory(maps.length * maps[0].index.slotCount);
    this.hosts = maps.map(
      (map, host) =>
        new Sharing(map, {
          gained: (chunk) => this.directory.add(chunk, host),
          lost: (chunk) => this.directory.remove(chunk, host),
          evicted: (_, forward, wantsVictim) => {
            this.directory.remove(forward.chunk, host);
            this.evictions.push({ host, forward, wantsVictim });
          },
        }),
    );
  }

  /** Brings a whole chunk to the host, to keep or not. Returns whether a peer had it. */
  fetch(host: number, chunk: number, admit: boolean): boolean {
    const holders = this.directory.holders(chunk).filter((holder) => holder !== host);
    if (holders.length > 0) this.hosts[holders[this.random.below(holders.length)]].serve(chunk);
    if (admit) this.putChunk(host, chunk);
    if (admit && holders.length > 0) this.hosts[host].borrowed(chunk);
    return holders.length > 0;
  }

  /** Passes on the last copies among what has been evicted. */
  converge(): void {
    for (let eviction; (eviction = this.evictions.pop());) {
      const { host, forward, wantsVictim } = eviction;
      const verdict = this.directory.evicted(forward.chunk, host, wantsVictim);
      if (!verdict) continue;
      const { length } = this.hosts;
      const target = verdict.victim?.holder ?? (host + 1 + this.random.below(length - 1)) % length;
      this.hosts[target].adopt({ ...forward, victim: verdict.victim?.chunk }, () =>
        this.putChunk(target, forward.chunk),
      );
    }
  }

  private putChunk(host: number, chunk: number): void {
    this.put(host, chunk * CHUNK_BLOCKS, (chunk + 1) * CHUNK_BLOCKS);
  }
}

/** The nodes of a striped source. */
export class StripeNetwork {
  private nowMs = 0;
  private flushedMs = 0;
  private readonly nodes: { policy: C2pPolicy; outbox: Outbox<number> }[] = [];

  constructor(
    private readonly striping: Striping,
    private readonly sendsEvents: boolean,
    private readonly prefetch: Put,
  ) {}

  policyFor(host: number, slots: Slots): C2pPolicy {
    const { striping } = this;
    const segmentBlocks = striping.segmentChunks * CHUNK_BLOCKS;
    const outbox = new Outbox<number>();
    const view = striping.viewOf(host);
    const policy = new C2pPolicy(slots, {
      ...view,
      segmentChunks: striping.segmentChunks,
      nowMs: () => this.nowMs,
      // Alone, a node knows nothing of objects: each segment is one.
      ...(!this.sendsEvents && { objectOf: (segment) => segment, segmentsOf: (object) => [object] }),
      segmentCount: (object) => (this.sendsEvents ? striping.hostsOf(object).length : 1),
      publish: (kind, object) => {
        if (this.sendsEvents)
          outbox.post(new Set(striping.hostsOf(object).filter((other) => other !== host)), kind, object);
      },
      prefetch: (segment) => this.prefetch(host, segment * segmentBlocks, (segment + 1) * segmentBlocks),
    });
    this.nodes[host] = { policy, outbox };
    return policy;
  }

  advanceTo(nowMs: number): void {
    if (nowMs >= this.flushedMs + AGGREGATION_MS) {
      this.nowMs = Math.min(nowMs, this.nowMs + AGGREGATION_MS);
      for (const { outbox } of this.nodes)
        outbox.flush((host, events) => this.nodes[host].policy.receive(events));
      this.flushedMs = nowMs;
    }
    this.nowMs = Math.max(this.nowMs, nowMs);
  }
}
