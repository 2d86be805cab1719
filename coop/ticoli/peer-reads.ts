import { BLOCK_BYTES } from '../../src/block-device.js';
import { rethrowBug } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { ChunkStore } from '../../src/read-cache/chunk-store.js';
import type { Origin } from '../../src/read-cache/clean-reader.js';
import { blocksOf, CHUNK_BLOCKS, CHUNK_BYTES } from '../../src/util/chunks.js';
import { allFinished } from '../../src/util/in-parallel.js';
import type { Mesh } from '../mesh/mesh.js';
import { imageKeyOf } from './image-key.js';
import { ADOPT, READ } from './protocol.js';
import { SharedImage, type SharingCounts } from './shared-image.js';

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

export function noCounts(): SharingCounts {
  return {
    peerHitBytes: 0,
    sourceBytes: 0,
    peerServedBytes: 0,
    peerBadChunks: 0,
    forwardedChunks: 0,
    adoptedChunks: 0,
  };
}

/** Whole chunks come from whoever has them, and the rest from the origin. */
export async function readThrough(
  image: SharedImage | undefined,
  origin: Origin,
  counts: SharingCounts,
  block: number,
  target: Buffer,
): Promise<void> {
  const end = block + target.length / BLOCK_BYTES;
  const first = Math.ceil(block / CHUNK_BLOCKS);
  const start = first * CHUNK_BLOCKS;
  const stop = Math.floor(Math.min(end / CHUNK_BLOCKS, origin.sizeBytes / CHUNK_BYTES)) * CHUNK_BLOCKS;
  const fromSource = async (from: number, to: number): Promise<void> => {
    if (from === to) return;
    counts.sourceBytes += (to - from) * BLOCK_BYTES;
    await origin.read(from, blocksOf(target, from - block, to - from));
  };
  if (!image || start >= stop) return fromSource(block, end);
  const whole = image.borrower.read(first, blocksOf(target, start - block, stop - start));
  await allFinished([fromSource(block, start), whole, fromSource(stop, end)]);
}

/**
 * Decides when a volume shares its chunks: from when its source has been sampled, for as long as nothing
 * is written to it. If the source may have changed, it is sampled again.
 */
export class PeerReads {
  readonly counts = noCounts();
  private image: SharedImage | undefined;
  private joining: Promise<void> | undefined;
  private hasEnded = false;

  constructor(
    private readonly host: Host,
    private readonly mesh: Mesh,
    private readonly images: Map<string, SharedImage>,
    private readonly origin: Origin,
    private readonly name: string,
    private readonly store: () => ChunkStore,
  ) {}

  async read(block: number, target: Buffer): Promise<void> {
    if (!this.image) await this.join();
    await readThrough(this.image, this.origin, this.counts, block, target);
  }

  /** If the source cannot be sampled now, the next read tries again. */
  join(): Promise<void> | undefined {
    if (this.hasEnded || this.joining || this.origin.sizeBytes < CHUNK_BYTES) return this.joining;
    const joining: Promise<void> = imageKeyOf(this.name, this.origin).then(
      (key) => {
        // Of two volumes of one image in one process, the first takes part.
        if (this.joining !== joining || this.images.has(key)) return;
        this.image = new SharedImage(this.host, this.mesh, this.origin, this.store(), key, this.counts);
        this.images.set(key, this.image);
      },
      (error) => {
        rethrowBug(error);
        if (this.joining === joining) this.joining = undefined;
      },
    );
    return (this.joining = joining);
  }

  leave(): void {
    this.joining = undefined;
    if (!this.image) return;
    this.image.leave();
    this.images.delete(this.image.key);
    this.image = undefined;
  }

  end(): void {
    this.hasEnded = true;
    this.leave();
  }
}
