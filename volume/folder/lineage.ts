import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import type { VolumeSettings } from '../../src/control/settings.js';
import { rethrowBug } from '../../src/errors.js';
import type { DataFolder } from '../../src/folder/data-folder.js';
import type { Host } from '../../src/host/host.js';
import type { Epoch } from '../../src/log/record.js';
import { type LocalSharer, localSharerSchema, type LocalVolume, SHARER_KEY } from './stored-volume.js';

interface LineageHome {
  readonly data: DataFolder;
  readonly local: LocalVolume | undefined;
  amend(changes: Partial<LocalVolume>): Promise<void>;
  forgetOutbox(advice: string): void;
}

/**
 * Names the disk that this host's clients know, and changes when writes that they were told of may be gone. An owner's
 * begins in an epoch, and can pass to a successor. With --share it is the host's own, whoever owns the volume.
 */
export class Lineage {
  private sharer: LocalSharer | undefined;
  private isClosed = false;

  constructor(private readonly folder: LineageHome) {}

  /** An owner's first two parts last through a failover. The third ends with it, as a local file system must. */
  idIn(volumeId: string): string | undefined {
    const { lineageEpoch, adoptedEpoch } = this.folder.local ?? {};
    if (this.sharer) return `${volumeId}.${this.sharer.lineage}`;
    return lineageEpoch ? [volumeId, lineageEpoch, adoptedEpoch ?? []].flat().join('.') : undefined;
  }

  /** Where it begins, for an owner that serves in this epoch. */
  startIn(epoch: Epoch): Epoch {
    return this.folder.local?.lineageEpoch ?? epoch;
  }

  /** Attached devices must not reconnect to the disk as it is now. Saved first, so that a crash cannot forget it. */
  async end(): Promise<void> {
    if (this.folder.local?.lineageEpoch !== undefined)
      await this.folder.amend({ lineageEpoch: undefined, adoptedEpoch: undefined });
  }

  /** For a successor that has every write which the last owner acknowledged. */
  async adopt({ lineage, epoch, sharing }: VolumeRecord): Promise<void> {
    if (lineage !== undefined && !sharing)
      await this.folder.amend({ lineageEpoch: lineage, adoptedEpoch: epoch });
  }

  /** For a start with --share. It goes on unless acknowledged writes may have ended with the last process. */
  share(
    { random, disk: { bootId } }: Host,
    { name, discardDirty, replication }: VolumeSettings,
  ): Promise<void> {
    const last = this.folder.data.catalog.get(SHARER_KEY, localSharerSchema);
    if (last && last.name !== name) this.folder.forgetOutbox(`Serve it with --name ${last.name}`);
    const goesOn = last && !last.isExposed && (last.bootId ?? bootId) === bootId && !discardDirty;
    const lineage = goesOn ? last.lineage : random.id();
    return this.save({ name, lineage, bootId, isExposed: replication === 'async' });
  }

  /** With --share: writes may be acknowledged that no replica has. */
  expose(): void {
    if (!this.sharer!.isExposed && !this.isClosed) void this.save({ ...this.sharer!, isExposed: true });
  }

  /** With --share: all that this host acknowledged is durable, and it takes no more. */
  close(): Promise<void> {
    this.isClosed = true;
    return this.save({ ...this.sharer!, bootId: null, isExposed: false });
  }

  /** A full disk must not keep the volume from draining. The catalog repeats a failed change with its next. */
  private save(sharer: LocalSharer): Promise<void> {
    return this.folder.data.catalog.put(SHARER_KEY, (this.sharer = sharer)).catch(rethrowBug);
  }
}
