import { NbdServer, type NbdServerOptions } from '../../nbd/server.js';
import type { TlsCredentials } from '../../nbd/tls.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import type { Logger } from '../../src/host.js';
import { formatBytes } from '../../src/units.js';
import { describeLineage } from '../attach/lineage.js';
import type { VolumeValues } from '../settings/volumes.js';
import { volumeConnectorOf } from '../sources/connect.js';
import { progressReporter } from '../terminal/progress.js';
import { volumeActions, watchDrain } from './actions.js';
import { Attachment } from './attachment.js';
import type { Daemon } from './daemon.js';
import type { Peering } from './peering.js';
import { ServedVolume } from './served-volume.js';

/** The volumes of `belay serve`, and the ways in to them. */
export class Serving {
  readonly #volumes: ServedVolume[] = [];
  readonly #attachments: Attachment[] = [];
  readonly #options: NbdServerOptions & { logger: Logger };
  readonly #server: NbdServer;
  /** One at a time, or two volumes would choose the same free device. */
  #attaching: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly daemon: Daemon,
    private readonly wanted: readonly VolumeValues[],
    tls: TlsCredentials | undefined,
  ) {
    const { log, admin, actions } = daemon;
    this.#options = {
      logger: log,
      onLatency: (name, command, ms) => admin.observeLatency(name, command, ms),
    };
    this.#server = new NbdServer({ ...this.#options, tls, defaultExport: wanted.length === 1 });
    for (const [name, action] of Object.entries(volumeActions(this.#volumes, log))) actions.set(name, action);
  }

  /** The port and the URIs come first: a mistake there must not cost an epoch. */
  async open(address: string, peering: Peering): Promise<void> {
    const { addresses, fleet, host, log, trust, volumes } = this.daemon;
    const plans = this.wanted.map((values) => {
      const logger = this.wanted.length > 1 ? log.about(values.name) : log;
      return { values, logger, source: volumeConnectorOf(values, trust.sources, logger) };
    });
    addresses.nbd = await this.#server.listen(address);
    await fleet?.announceVolumes(() =>
      this.wanted.map(({ name }, at) => this.#volumes.at(at)?.status() ?? { name, state: 'starting' }),
    );
    for (const { values, logger, source } of plans) {
      const sharing = values.share ? peering.sharingOf(values) : undefined;
      const hooks = { fleet, sharing, openCleanReader: peering.readCacheOf(values) };
      const volume = await ServedVolume.open({ ...host, logger }, source, hooks, values);
      this.#volumes.push(volume);
      volumes.push(volume);
    }
  }

  /** Each volume is exported as soon as it is ready, so that one which waits for its circle holds no other up. */
  async export(): Promise<void> {
    const exportOne = async (volume: ServedVolume): Promise<void> => {
      const device = await volume.ready();
      const { values } = volume;
      const { attach } = values;
      const { lineage } = volume.status();
      this.#server.add(values.name, device, { description: describeLineage(lineage) });
      if (!attach) return;
      await (this.#attaching = this.#attaching.then(async () => {
        this.#attachments.push(await Attachment.open(values, attach, device, lineage, this.#options));
      }));
    };
    await Promise.all(this.#volumes.map(exportOne));
  }

  /** Detaches every device, or none. Resolves to why it cannot. */
  async detach(): Promise<string | undefined> {
    await Promise.allSettled([this.#attaching]);
    try {
      for (const attachment of this.#attachments) await attachment.checkUnused();
      for (const attachment of this.#attachments) await attachment.detach();
    } catch (error) {
      rethrowBug(error);
      return messageOf(error);
    }
  }

  /** Rejects if a volume could not be drained, once the others have been. */
  async stop(): Promise<void> {
    await Promise.all([this.#server, ...this.#attachments].map((each) => each.close()));
    const { log } = this.daemon;
    const owned = this.#volumes.filter((volume) => volume.status().sharing?.role !== 'sharer');
    const dirtyBytes = owned.reduce((sum, volume) => sum + volume.status().dirtyBytes, 0);
    if (dirtyBytes > 0)
      log.info(
        `Stopping, with ${formatBytes(dirtyBytes)} to drain. Another signal stops at once, and keeps it in the cache.`,
      );
    const stopping = Promise.allSettled(this.#volumes.map((volume) => volume.stop()));
    await watchDrain(
      owned,
      () => stopping,
      progressReporter((line) => log.info(`Draining: ${line}.`)),
    );
    const failures = (await stopping).flatMap((outcome): unknown[] =>
      outcome.status === 'rejected' ? [outcome.reason] : [],
    );
    failures.forEach(rethrowBug);
    if (failures.length > 0) throw new BelayError('IO', failures.map(messageOf).join('\n'));
  }

  /** Drains first, so that devices which stay attached wait only for what was written meanwhile. */
  async stopForRestart(): Promise<void> {
    await Promise.all(this.#volumes.map((volume) => volume.drain().catch(rethrowBug)));
    await this.stop();
  }

  async destroy(): Promise<void> {
    await Promise.all(this.#volumes.map((volume) => volume.destroy()));
  }
}
