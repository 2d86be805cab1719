import type { Host } from '../src/host/host.js';
import type { Epoch } from '../src/log/record.js';
import type { ChunkStore } from '../src/read-cache/chunk-store.js';
import type { Origin } from '../src/read-cache/clean-reader.js';
import type { Mesh } from './mesh/mesh.js';
import { noCounts, readThrough } from './ticoli/peer-reads.js';
import { SharedImage } from './ticoli/shared-image.js';

/** Says when the chunks in a host's read cache are a shared volume's newest data. */
export interface Coherence {
  readonly volumeId: string;
  /** The owner's epoch, or 0 while this host has no lease. */
  leasedEpoch(): Epoch;
}

/**
 * Peer reads for a volume that is written. Locks keep every cache current under one owner, so each epoch is an
 * image of its own, and a host lends only while it has a lease in that epoch.
 */
export class CoherentReads {
  readonly counts = noCounts();
  private image: SharedImage | undefined;
  private epoch: Epoch = 0;
  private hasEnded = false;

  constructor(
    private readonly host: Host,
    private readonly mesh: Mesh,
    private readonly images: Map<string, SharedImage>,
    private readonly origin: Origin,
    private readonly coherence: Coherence,
    private readonly store: () => ChunkStore,
  ) {}

  read(block: number, target: Buffer): Promise<void> {
    return readThrough(this.join(), this.origin, this.counts, block, target);
  }

  join(): SharedImage | undefined {
    const { host, mesh, origin, coherence } = this;
    const epoch = this.hasEnded ? 0 : coherence.leasedEpoch();
    if (epoch === 0) return undefined;
    if (epoch === this.epoch) return this.image;
    this.leave();
    const key = coherence.volumeId + epoch.toString(16).padStart(16, '0');
    this.epoch = epoch;
    this.image = new SharedImage(
      host,
      mesh,
      origin,
      this.store(),
      key,
      this.counts,
      () => coherence.leasedEpoch() === epoch,
    );
    this.images.set(key, this.image);
    return this.image;
  }

  end(): void {
    this.hasEnded = true;
    this.leave();
  }

  private leave(): void {
    if (!this.image) return;
    this.image.leave();
    this.images.delete(this.image.key);
    this.image = undefined;
  }
}
