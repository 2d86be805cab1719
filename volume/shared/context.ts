import type { Coherence } from '../../coop/ticoli/peer-reads.js';
import { IoDeadline } from '../../src/cache/io-deadline.js';
import type { CleanReader } from '../../src/read-cache/clean-reader.js';
import { type CleanReaderOptions, openCleanReader } from '../../src/read-cache/open.js';
import type { VolumeContext } from '../owner/context.js';
import type { DiskProbe } from '../owner/disk-probe.js';
import { Journal } from './journal.js';
import { Outbox } from './outbox.js';
import type { ShareService } from './service.js';

export interface ShareHooks {
  readonly service: ShareService;
  readonly openCleanReader?: (options: CleanReaderOptions, coherence: Coherence) => Promise<CleanReader>;
  /** The least that a lock covers, in whole blocks. The owner's choice holds. */
  readonly regionBytes?: number;
}

/** What one host keeps of a shared volume, whichever role it has. */
export class ShareContext {
  readonly outbox: Outbox;
  readonly deadline: IoDeadline;

  constructor(
    readonly volume: VolumeContext,
    readonly hooks: ShareHooks,
    readonly probe: DiskProbe,
    failed: (error: Error) => void,
  ) {
    const { host, folder } = volume;
    this.outbox = new Outbox(host, new Journal(folder.data.folder, host.disk.bootId), failed);
    this.deadline = new IoDeadline(host.clock, () => volume.settings.ioTimeoutMs);
  }

  openReadCache(options: CleanReaderOptions, coherence: Coherence): Promise<CleanReader> {
    return this.hooks.openCleanReader?.(options, coherence) ?? openCleanReader(options);
  }
}
