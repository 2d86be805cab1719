import { z } from 'zod';
import { nameSchema } from '../../heartbeat/volume-record.js';
import type { VolumeSettings } from '../../src/control/settings.js';
import { rethrowBug } from '../../src/errors.js';
import type { Catalog } from '../../src/folder/catalog.js';
import { idSchema } from '../../src/folder/data-folder.js';
import type { Host } from '../../src/host/host.js';
import type { CacheFolder } from '../folder/cache-folder.js';
import { SHARER_KEY } from '../folder/stored-volume.js';

const storedSchema = z.object({
  name: nameSchema,
  lineage: idSchema,
  bootId: z.string().nullable(),
  isExposed: z.boolean(),
});

/** Changes when writes that this host acknowledged may have ended with its last process. */
export class Lineage {
  private isClosed = false;

  private constructor(
    private readonly catalog: Catalog,
    private stored: z.infer<typeof storedSchema>,
  ) {}

  static async open({ random, disk }: Host, folder: CacheFolder, settings: VolumeSettings): Promise<Lineage> {
    const { bootId } = disk;
    const { catalog } = folder.data;
    const { name } = settings;
    const last = catalog.get(SHARER_KEY, storedSchema);
    if (last && last.name !== name) folder.forgetOutbox(`Serve it with --name ${last.name}`);
    const goesOn = last && !last.isExposed && (last.bootId ?? bootId) === bootId && !settings.discardDirty;
    const isExposed = settings.replication === 'async';
    const lineage = new Lineage(catalog, {
      name,
      lineage: goesOn ? last.lineage : random.id(),
      bootId,
      isExposed,
    });
    await lineage.save({});
    return lineage;
  }

  get id(): string {
    return this.stored.lineage;
  }

  /** Writes may be acknowledged that no replica has. */
  expose(): void {
    if (!this.stored.isExposed && !this.isClosed) void this.save({ isExposed: true });
  }

  /** All that this host acknowledged is durable, and it takes no more. */
  close(): Promise<void> {
    this.isClosed = true;
    return this.save({ bootId: null, isExposed: false });
  }

  /** A full disk must not keep the volume from draining. The catalog repeats a failed change with its next. */
  private save(changes: Partial<Lineage['stored']>): Promise<void> {
    this.stored = { ...this.stored, ...changes };
    return this.catalog.put(SHARER_KEY, this.stored).catch(rethrowBug);
  }
}
