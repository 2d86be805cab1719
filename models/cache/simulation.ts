import { createHash } from 'node:crypto';
import { policyMaker } from '../../coop/policies.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { refuse } from '../../src/errors.js';
import type { Arrival } from '../../src/read-cache/block-map.js';
import { DedupMap } from '../../src/read-cache/dedup-map.js';
import { PackedMap } from '../../src/read-cache/packed-map.js';
import type { MakePolicy } from '../../src/read-cache/policy/policy.js';
import { Streams } from '../../src/read-cache/streams.js';
import { CHUNK_BLOCKS, CHUNK_BYTES, chunkOf, forEachRun } from '../../src/util/chunks.js';
import { formatBytes, MIB, TIB } from '../../src/util/units.js';
import { BlockDistances, Meter, type Outcome, ratio, SeenBlocks } from './meter.js';
import { SharingNetwork, StripeNetwork } from './networks.js';
import type { Extent, SimulatedPolicy, Step, Workload } from './workload.js';

const MAX_TOTAL_BYTES = 4 * TIB;

export interface Trial {
  readonly policy: SimulatedPolicy;
  /** Of each host's read cache. */
  readonly sizeBytes: number;
  readonly dedup?: boolean;
  readonly sequentialCutoffBytes?: number;
  readonly seed?: number;
}

/** docs/reference/cache-simulator.md defines each figure. */
export type Result = ReturnType<Simulation['result']>;

interface Request extends Outcome {
  readonly extents: Extent[];
  readonly missing: Extent[];
}

export function simulate(workload: Workload, trial: Trial): Result {
  checkTrial(workload, trial);
  const simulation = new Simulation(workload, trial);
  workload.play((step) => simulation.step(step));
  return simulation.result();
}

export function checkTrial(workload: Workload, { policy, dedup, sizeBytes }: Trial): void {
  if (policy.startsWith('c2p') && !workload.striping) {
    refuse(`${policy} is for a striped source. Add --hosts and --stripe-size, or use --workload stripes.`);
  }
  if (dedup && !workload.contentAt)
    refuse('--dedup needs to know the data, and only --workload small-files does.');
  if (sizeBytes * workload.hosts > MAX_TOTAL_BYTES) {
    refuse(`The simulator holds ${formatBytes(MAX_TOTAL_BYTES)} of cache in all. Choose a smaller --size.`);
  }
}

/** Plays steps on the product's own block maps and policies, with no data and no I/O. */
class Simulation {
  private readonly hosts;
  private readonly sharing: SharingNetwork | undefined;
  private stripes: StripeNetwork | undefined;
  private readonly meter = new Meter();
  private readonly requests: (Request | undefined)[] = [];
  private readonly cutoffBlocks: number;
  private prefetchedBlocks = 0;

  constructor(
    private readonly workload: Workload,
    private readonly trial: Trial,
  ) {
    const capacity = Math.floor(trial.sizeBytes / CHUNK_BYTES);
    const sharedDisk = workload.striping ? undefined : new SeenBlocks();
    this.cutoffBlocks = (trial.sequentialCutoffBytes ?? 0) / BLOCK_BYTES || Infinity;
    this.hosts = Array.from({ length: workload.hosts }, (_, host) => ({
      map: new (trial.dedup ? DedupMap : PackedMap)(capacity, this.policyOf(host)),
      seen: sharedDisk ?? new SeenBlocks(),
      reads: new Streams(),
      writes: new Streams(),
      distances: new BlockDistances(),
    }));
    for (const { map } of this.hosts) map.resize(capacity);
    if (sharedDisk && workload.hosts > 1) {
      const maps = this.hosts.map(({ map }) => map);
      this.sharing = new SharingNetwork(maps, trial.seed ?? 1, (host, block, end) =>
        this.put(host, block, end),
      );
    }
  }

  step(step: Step): void {
    this.stripes?.advanceTo(step.atMs);
    if (step.isWrite) return this.write(step);
    const { host, block, end, client } = step;
    const { map } = this.hosts[host];
    const request = this.requests[client] ?? {
      extents: [],
      missing: [],
      hitBlocks: 0,
      peerBlocks: 0,
      sourceBlocks: 0,
    };
    extend(request.extents, host, block, end);
    for (let at = block, count; at < end; at += count) {
      const slot = map.find(at);
      count = slot < 0 ? 1 : map.runAt(slot, at, end, true);
      if (slot < 0) extend(request.missing, host, at, at + 1);
      else request.hitBlocks += count;
    }
    this.requests[client] = step.continues ? request : undefined;
    if (!step.continues) this.finish(client, request);
  }

  // eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- Result is derived from it.
  result() {
    const { all, small, blocks, requests } = this.meter;
    const share = (count: number): number => ratio(count * BLOCK_BYTES, all.bytes);
    const insertedMib = (blocks.inserted * BLOCK_BYTES) / MIB;
    const distances = this.hosts.flatMap(({ map, distances }) => distances.measure(map.index));
    return {
      policy: this.trial.policy,
      sizeBytes: this.trial.sizeBytes,
      reads: all.count,
      readBytes: all.bytes,
      localHitRatio: share(blocks.hit),
      peerHitRatio: share(blocks.peer),
      coldMissRatio: share(blocks.cold),
      hotMissRatio: share(blocks.hot),
      prefetchedBytes: this.prefetchedBlocks * BLOCK_BYTES,
      wholeHits: requests.hit,
      partialHits: requests.partial,
      latencyMs: all.latencyMs,
      mibPerSecond: all.mibPerSecond,
      smallLatencyMs: small.latencyMs,
      smallMibPerSecond: small.mibPerSecond,
      abd: ratio(
        distances.reduce((sum, distance) => sum + distance, 0),
        distances.length,
      ),
      ecdal: ratio(1, (all.totalMs / 1000) * insertedMib),
      ecdab: ratio(all.mibPerSecond, insertedMib),
      contentLookups: this.hosts.reduce(
        (sum, { map }) => sum + (map instanceof DedupMap ? map.pool.lookups : 0),
        0,
      ),
    };
  }

  private policyOf(host: number): MakePolicy {
    const { policy } = this.trial;
    if (policy !== 'c2p' && policy !== 'c2p-alone') return policyMaker(policy);
    const stripes = (this.stripes ??= new StripeNetwork(
      this.workload.striping!,
      policy === 'c2p',
      (...range) => this.prefetch(...range),
    ));
    return (slots) => stripes.policyFor(host, slots);
  }

  /** What a request missed arrives together, as it does from one read of the source. */
  private finish(client: number, request: Request): void {
    for (const { host, block, end } of request.extents) {
      const { map, reads, distances } = this.hosts[host];
      const { start } = reads.follow(block, end);
      for (const gap of request.missing) {
        if (gap.host === host && gap.block >= block && gap.block < end) {
          this.fetch(gap, end - start <= this.cutoffBlocks, request);
        }
      }
      map.index.policy.together?.(start, end);
      distances.add(block, end);
    }
    this.sharing?.converge();
    this.meter.read(client, request);
  }

  private fetch({ host, block, end }: Extent, admit: boolean, outcome: Outcome): void {
    if (!this.sharing) {
      this.fromSource(host, block, end, outcome);
      if (admit) this.hosts[host].map.index.policy.missed?.(block, end);
      if (admit) this.put(host, block, end);
      return;
    }
    for (let at = block, stop; at < end; at = stop) {
      const chunk = chunkOf(at);
      stop = Math.min(end, (chunk + 1) * CHUNK_BLOCKS);
      if (this.sharing.fetch(host, chunk, admit)) outcome.peerBlocks += stop - at;
      else this.fromSource(host, at, stop, outcome);
      this.hosts[host].seen.add(chunk * CHUNK_BLOCKS, (chunk + 1) * CHUNK_BLOCKS);
    }
  }

  private fromSource(host: number, block: number, end: number, outcome: Outcome): void {
    const cold = this.hosts[host].seen.add(block, end);
    outcome.sourceBlocks += end - block;
    this.meter.blocks.cold += cold;
    this.meter.blocks.hot += end - block - cold;
  }

  private prefetch(host: number, block: number, end: number): void {
    const { map, seen } = this.hosts[host];
    seen.add(block, end);
    forEachRun(
      block,
      end,
      (at) => map.find(at) < 0,
      (at, count) => {
        this.prefetchedBlocks += count;
        this.put(host, at, at + count);
      },
    );
  }

  private write({ host, block, end }: Step): void {
    const { map, seen, writes } = this.hosts[host];
    for (const holder of this.sharing ? this.hosts : [{ map }]) holder.map.drop(block, end);
    const { start } = writes.follow(block, end);
    if (end - start > this.cutoffBlocks) return;
    seen.add(block, end);
    this.put(host, block, end, true);
    map.index.policy.together?.(start, end);
    this.sharing?.converge();
  }

  private put(host: number, block: number, end: number, isWritten = false): void {
    this.meter.blocks.inserted += end - block;
    this.hosts[host].map.put(block, end, isWritten ? this.written : this.arrival);
  }

  private readonly arrival: Arrival = {
    digest: (block, end) =>
      createHash('sha256')
        .update(`${this.workload.contentAt?.(block)} ${end - block}`)
        .digest(),
    write: () => undefined,
  };
  private readonly written: Arrival = { ...this.arrival, isWritten: true };
}

function extend(extents: Extent[], host: number, block: number, end: number): void {
  const last = extents.at(-1);
  if (last?.host === host && last.end === block) last.end = end;
  else extents.push({ host, block, end });
}
