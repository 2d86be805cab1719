import { Cooperation } from '../../../coop/cooperation.js';
import { ShareService } from '../../../volume/shared/service.js';
import { Volume } from '../../../volume/volume.js';
import { ServeDaemon } from '../circle.js';
import type { SimSource } from '../source.js';

/** Not a voter's port, so that the operator never takes a host that a message names for a voter. */
export const hostAddressOf = ({ name }): string => `${name}:10820`;

export interface SharingPlan {
  readonly regionBytes: number;
  /** The hosts' addresses, if their read caches cooperate. */
  readonly peers: readonly string[] | undefined;
}

/** `belay serve --share`. */
export class ShareDaemon extends ServeDaemon {
  plan!: SharingPlan;
  onLog: (message: string) => void = () => {};
  /** Writes that began from this tick on are its to repeat, until they are durable. */
  retainsFrom = 0;

  get session(): string | undefined {
    return this.replicator?.sharing.context.outbox.session;
  }

  protected override async open(source: SimSource): Promise<Volume> {
    const { logger } = this.process.host;
    const heard = (level: string) => (message: string) => {
      logger[level](message);
      if (this.alive) this.onLog(message);
    };
    const host = { ...this.process.host, logger: { ...logger, info: heard('info'), warn: heard('warn') } };
    const { regionBytes, peers } = this.plan;
    const server = await host.transport.listen(hostAddressOf(this.machine));
    const cooperation = peers && new Cooperation(host, server, this.settings.cacheBytes);
    cooperation?.mesh.setPeers(peers);
    return Volume.open(host, source.connector(this.process), this.settings, {
      share: {
        service: new ShareService(host, server),
        regionBytes,
        openCleanReader:
          cooperation && ((options, coherence) => cooperation.openCoherent(options, coherence)),
      },
    });
  }
}
