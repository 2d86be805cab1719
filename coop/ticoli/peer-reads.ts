import { BLOCK_BYTES } from '../../src/block-device.js';
import { rethrowBug } from '../../src/errors.js';
import type { Epoch } from '../../src/log/record.js';
import type { ChunkStore } from '../../src/read-cache/chunk-store.js';
import { NO_PEER_READS, type ReadCacheExtras } from '../../src/read-cache/clean-reader.js';
import type { CacheWatcher } from '../../src/read-cache/read-cache.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES } from '../../src/util/chunks.js';
import { allFinished } from '../../src/util/in-parallel.js';
import type { Mesh } from '../mesh/mesh.js';
import type { ImageParts } from './borrower.js';
import { imageKeyOf } from './image-key.js';
import { ADOPT, READ } from './protocol.js';
import { SharedImage } from './shared-image.js';

/** The images that this host shares now, by key. */
export function serveImages(mesh: Mesh): Map<string, SharedImage> {
  const images = new Map<string, SharedImage>();
  mesh.serve(READ, ({ image, chunks }) => images.get(image)?.lend(chunks) ?? []);
  mesh.serve(ADOPT, ({ image, checksum, ...forward }, _, data) => {
    images.get(image)?.adopt(forward, checksum, data);
    return null;
  });
  return images;
}

/** Says when the chunks in a host's read cache are a shared volume's newest data. */
export interface Coherence {
  readonly volumeId: string;
  /** The owner's epoch, or 0 while this host has no lease. */
  leasedEpoch(): Epoch;
}

export interface PeerReadParts extends Pick<ImageParts, 'host' | 'mesh' | 'origin'> {
  readonly images: Map<string, SharedImage>;
  store(): ChunkStore;
}

/** One volume's reads through its peers. A subclass decides which image the volume shares, and when. */
export abstract class PeerReads implements CacheWatcher {
  private readonly counts = { ...NO_PEER_READS };
  protected image: SharedImage | undefined;
  protected hasEnded = false;

  constructor(protected readonly parts: PeerReadParts) {}

  extras(): ReadCacheExtras {
    return { peers: this.parts.mesh.peers.length, ...this.counts };
  }

  protected leave(): void {
    if (!this.image) return;
    this.image.leave();
    this.parts.images.delete(this.image.parts.key);
    this.image = undefined;
  }

  closing(): void {
    this.hasEnded = true;
    this.leave();
  }

  protected enter(key: string, isCurrent?: () => boolean): void {
    const { parts, counts } = this;
    this.image = new SharedImage({ ...parts, key, counts, isCurrent }, parts.store());
    parts.images.set(key, this.image);
  }

  /** Whole chunks come from whoever has them, and the rest from the origin. */
  protected async readThrough(image: SharedImage | undefined, block: number, target: Buffer): Promise<void> {
    const { origin } = this.parts;
    const end = block + target.length / BLOCK_BYTES;
    const first = Math.ceil(block / CHUNK_BLOCKS);
    const start = first * CHUNK_BLOCKS;
    const stop = Math.floor(Math.min(end / CHUNK_BLOCKS, origin.sizeBytes / CHUNK_BYTES)) * CHUNK_BLOCKS;
    const fromSource = async (from: number, to: number): Promise<void> => {
      if (from === to) return;
      this.counts.sourceBytes += (to - from) * BLOCK_BYTES;
      await origin.read(from, blocksOf(target, from - block, to - from));
    };
    if (!image || start >= stop) return fromSource(block, end);
    const whole = image.borrower.read(first, blocksOf(target, start - block, stop - start));
    await allFinished([fromSource(block, start), whole, fromSource(stop, end)]);
  }
}

/**
 * Shares a volume's chunks from when its source has been sampled, for as long as nothing is written to it.
 * If the source may have changed, it is sampled again.
 */
export class ImmutableReads extends PeerReads {
  private joining: Promise<void> | undefined;

  constructor(
    parts: PeerReadParts,
    private readonly name: string,
  ) {
    super(parts);
  }

  async read(block: number, target: Buffer): Promise<void> {
    if (!this.image) await this.serving();
    await this.readThrough(this.image, block, target);
  }

  /** If the source cannot be sampled now, the next read tries again. */
  serving(): Promise<void> | undefined {
    const { origin, images } = this.parts;
    if (this.hasEnded || this.joining || origin.sizeBytes < CHUNK_BYTES) return this.joining;
    const joining: Promise<void> = imageKeyOf(this.name, origin).then(
      (key) => {
        // Of two volumes of one image in one process, the first takes part.
        if (this.joining === joining && !images.has(key)) this.enter(key);
      },
      (error) => {
        rethrowBug(error);
        if (this.joining === joining) this.joining = undefined;
      },
    );
    return (this.joining = joining);
  }

  written(): void {
    this.closing();
  }

  sourceChanged(): void {
    this.leave();
  }

  protected override leave(): void {
    this.joining = undefined;
    super.leave();
  }
}

/**
 * For a volume that is written. Locks keep every cache current under one owner, so each epoch is an image of
 * its own, and a host lends only while it has a lease in that epoch.
 */
export class CoherentReads extends PeerReads {
  private epoch: Epoch = 0;

  constructor(
    parts: PeerReadParts,
    private readonly coherence: Coherence,
  ) {
    super(parts);
  }

  read(block: number, target: Buffer): Promise<void> {
    return this.readThrough(this.serving(), block, target);
  }

  serving(): SharedImage | undefined {
    const { coherence } = this;
    const epoch = this.hasEnded ? 0 : coherence.leasedEpoch();
    if (epoch === 0) return undefined;
    if (epoch === this.epoch) return this.image;
    this.leave();
    this.epoch = epoch;
    const key = coherence.volumeId + epoch.toString(16).padStart(16, '0');
    this.enter(key, () => coherence.leasedEpoch() === epoch);
    return this.image;
  }
}
