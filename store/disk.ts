import { BelayError, messageOf, rethrowBug } from '../src/errors.js';
import type { Folder } from '../src/host/disk.js';
import type { Host } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { Mutex } from '../src/util/mutex.js';
import { Gate } from './gate.js';
import type { DiskStatus } from './status.js';

export type StoreHost = Pick<Host, 'disk' | 'random' | 'logger'>;

export interface DiskSettings {
  /** The export's name. */
  readonly name: string;
  readonly source: SourceConnector;
  /** A folder of the disk's own. */
  readonly statePath: string;
  /** The empty name selects it too. */
  readonly isDefault?: boolean;
}

/** One export of a store. Its fence is opened when it is first needed, and tried again for each client until then. */
export class StoreDisk {
  private opened: { readonly folder: Folder; readonly gate: Gate } | undefined;
  private readonly mutex = new Mutex();
  private isClosed = false;

  constructor(
    private readonly host: StoreHost,
    readonly settings: DiskSettings,
  ) {}

  get diskIdentity(): string | undefined {
    return this.opened?.gate.diskIdentity;
  }

  gate(): Promise<Gate> {
    const { host, settings } = this;
    return this.mutex.take(async () => {
      if (this.isClosed) throw new BelayError('CLOSED', 'The export was removed.');
      if (this.opened) return this.opened.gate;
      const folder = await host.disk.openFolder(settings.statePath);
      try {
        return (this.opened = { folder, gate: await Gate.open(host, settings.source, folder) }).gate;
      } catch (error) {
        folder.close();
        throw error;
      }
    });
  }

  /** For a disk that has worked before. It must not keep the others from being served. */
  async tryToOpen(): Promise<void> {
    await this.gate().catch((error: unknown) => {
      rethrowBug(error);
      this.host.logger.error(`The export ${this.settings.name} has no disk for now. ${messageOf(error)}`);
    });
  }

  status(): DiskStatus {
    const { identity = '', sizeBytes, holder, connections = 0 } = this.opened?.gate ?? {};
    const { name, source } = this.settings;
    return { name, source: source.uri, identity, sizeBytes, holder, connections };
  }

  /** Flushes the disk. The binding stays. */
  close(): Promise<void> {
    return this.mutex.take(async () => {
      const { opened } = this;
      if (this.isClosed) return;
      this.isClosed = true;
      await opened?.gate.close().finally(() => opened.folder.close());
    });
  }
}
