import type { SourceLook } from '../../replica/owner/assembly.js';
import type { CacheFolder } from '../../replica/owner/cache-folder.js';
import type { DiskProbe } from '../../replica/owner/disk-probe.js';
import type { ReplicatorHooks } from '../../replica/replicator.js';
import type { VolumeSettings } from '../../replica/settings.js';
import type { CleanReader } from '../../src/clean-reader.js';
import type { Patience } from '../../src/dirty/patience.js';
import type { Host } from '../../src/host.js';
import { type CleanReaderOptions, openCleanReader } from '../../src/read-cache/open.js';
import type { SourceConnector } from '../../src/source/connector.js';
import type { Coherence } from './coherent-reads.js';
import type { Outbox } from './outbox.js';
import type { ShareService } from './service.js';

export interface SharedVolumeHooks extends Pick<ReplicatorHooks, 'fleet' | 'fenceCommand'> {
  readonly service: ShareService;
  readonly openCleanReader?: (options: CleanReaderOptions, coherence: Coherence) => Promise<CleanReader>;
  /** The least that a lock covers, in whole blocks. The owner's choice holds. */
  readonly regionBytes?: number;
}

/** What one host keeps of a shared volume, whichever role it has. */
export interface ShareContext {
  readonly host: Host;
  readonly source: SourceConnector;
  readonly folder: CacheFolder;
  readonly hooks: SharedVolumeHooks;
  readonly outbox: Outbox;
  readonly patience: Patience;
  /** For as long as it shares. A replicator has its own. */
  readonly probe: DiskProbe;
  look: SourceLook;
  settings: VolumeSettings;
  /** It has had clients. */
  isReady: boolean;
  /** Set once it has joined an owner. */
  volumeId?: string;
  /** What a handover brought, until a read cache warms from it. */
  hotList?: Buffer;
  changed(): void;
}

export function openReadCache(
  { hooks }: ShareContext,
  options: CleanReaderOptions,
  coherence: Coherence,
): Promise<CleanReader> {
  return hooks.openCleanReader?.(options, coherence) ?? openCleanReader(options);
}
