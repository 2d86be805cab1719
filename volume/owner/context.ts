import { isSettled } from '../../heartbeat/volume-record.js';
import type { DeviceInfo } from '../../src/block-device.js';
import type { VolumeSettings } from '../../src/control/settings.js';
import { refuse } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { SourceConnector, SourceFacts } from '../../src/source/connector.js';
import { Waiters } from '../../src/util/waiters.js';
import type { CacheFolder } from '../folder/cache-folder.js';

export interface ProbedSource {
  readonly facts: SourceFacts;
  readonly info: DeviceInfo;
}

/** What a host keeps of a volume that it serves, whichever role it has. */
export class VolumeContext {
  /** Checked whenever the role, the circle or a connection changes. */
  readonly waiters = new Waiters();
  /** It has had clients. */
  isReady = false;

  constructor(
    readonly host: Host,
    readonly source: SourceConnector,
    readonly folder: CacheFolder,
    public settings: VolumeSettings,
    public probed: ProbedSource,
  ) {}

  set(changes: Partial<VolumeSettings>): void {
    this.settings = { ...this.settings, ...changes };
  }

  /** An owner has seen the source at this size. Each connection checks that it is no smaller. */
  grow(sizeBytes: number): void {
    const { facts, info } = this.probed;
    if (sizeBytes > info.sizeBytes)
      this.probed = { facts: { ...facts, sizeBytes }, info: { ...info, sizeBytes } };
  }

  becomeReady(): void {
    this.isReady = true;
    // These speak for the start that the operator watched, and not for a failover weeks later.
    this.set({ discardDirty: false, takeOver: false });
    this.waiters.check();
  }
}

/** Looks at the source, and changes nothing there. */
export async function probeSource(
  source: SourceConnector,
  { readOnly }: VolumeSettings,
  { record }: CacheFolder,
): Promise<ProbedSource> {
  const session = await source.open({ isProbe: true });
  const { facts, info } = session;
  await session.close();
  // A volume that has been written to may have dirty data, which must be served until the source takes it.
  if (info.readOnly && !readOnly && (!record || isSettled(record)))
    refuse(`${source.uri} is read-only. Serve it with --read-only, or make it writable.`);
  return { facts, info };
}
