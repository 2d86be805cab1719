import { refuse } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { PeerServer } from '../src/host/transport.js';
import type { CleanReader, ReadCacheExtras } from '../src/read-cache/clean-reader.js';
import { type CleanReaderOptions, openCleanReader } from '../src/read-cache/open.js';
import { CHUNK_BYTES } from '../src/util/chunks.js';
import { serveStripes, StripeNode } from './c2p/stripe-node.js';
import { Mesh } from './mesh/mesh.js';
import { forwards, policyMaker, type PolicyName } from './policies.js';
import { DirectoryService } from './ticoli/directory-service.js';
import { type Coherence, CoherentReads, ImmutableReads, serveImages } from './ticoli/peer-reads.js';
import type { SharedImage } from './ticoli/shared-image.js';

const MIN_DIRECTORY_COPIES = 2 ** 16;
/** Enough for the evictions that one fetch causes. */
const MAX_RESTING_CHUNKS = 64;

/**
 * This host's part in cooperative caching, for all of its volumes. Each `open` method stands in for
 * `openCleanReader`.
 */
export class Cooperation {
  /** Its `setPeers` names the other hosts, and its `close` ends the cooperation. */
  readonly mesh: Mesh;
  private readonly images: Map<string, SharedImage>;
  private readonly stripeNodes: Map<string, StripeNode>;

  /** With peers of a size, a host's share of the directory is about what it caches itself. */
  constructor(
    private readonly host: Host,
    server: PeerServer,
    cacheBytes: number,
  ) {
    this.mesh = new Mesh(host, server);
    new DirectoryService(
      host,
      this.mesh,
      Math.max(MIN_DIRECTORY_COPIES, Math.ceil((2 * cacheBytes) / CHUNK_BYTES)),
    );
    this.images = serveImages(this.mesh);
    this.stripeNodes = serveStripes(this.mesh);
  }

  /** For a disk that nobody writes. Hosts that give the same `imageName` vouch that they read the same one. */
  async openShared(
    options: CleanReaderOptions,
    policy: Exclude<PolicyName, 'c2p'>,
    imageName: string,
  ): Promise<CleanReader> {
    const { host, mesh, images } = this;
    const parts = { host, mesh, images, origin: options.origin, store: () => cache.store };
    const reads = new ImmutableReads(parts, imageName);
    const chunkCount = Math.floor(options.capacityBytes / CHUNK_BYTES);
    const cache = await openCleanReader({
      ...options,
      policy: policyMaker(policy),
      supply: (block, target) => reads.read(block, target),
      watcher: reads,
      restingChunks: forwards(policy) ? Math.min(MAX_RESTING_CHUNKS, Math.floor(chunkCount / 16)) : 0,
    });
    return cache;
  }

  /** For a volume that is served with --share. Its policy is a local one: no chunk may arrive without a lock. */
  async openCoherent(options: CleanReaderOptions, coherence: Coherence): Promise<CleanReader> {
    const { host, mesh, images } = this;
    const parts = { host, mesh, images, origin: options.origin, store: () => cache.store };
    const reads = new CoherentReads(parts, coherence);
    const cache = await openCleanReader({
      ...options,
      supply: (block, target) => reads.read(block, target),
      watcher: reads,
    });
    return cache;
  }

  /** For one member of a striped source. The hosts that cache the others give the same set and size. */
  async openStriped(options: CleanReaderOptions, setName: string, stripeBytes: number): Promise<CleanReader> {
    const set = `${stripeBytes}/${setName}`;
    const node = new StripeNode(this.host.clock, this.mesh, set, stripeBytes, (block, count) =>
      cache.prefetch(block, count),
    );
    const closing = (): void => {
      node.stop();
      if (this.stripeNodes.get(set) === node) this.stripeNodes.delete(set);
    };
    const extras = (): ReadCacheExtras => ({ peers: this.mesh.peers.length, ...node.counts });
    const cache = await openCleanReader({
      ...options,
      policy: node.makePolicy,
      watcher: { extras, closing },
    });
    if (this.stripeNodes.has(set)) {
      await cache.close();
      refuse(
        `Two volumes of this host are in the stripe set "${setName}". Give each its own --stripe-set, or its own process.`,
      );
    }
    this.stripeNodes.set(set, node);
    node.start();
    return cache;
  }
}
