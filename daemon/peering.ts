import { Cooperation } from '../coop/cooperation.js';
import { MAX_PEERS } from '../coop/mesh/mesh.js';
import { policyMaker, type PolicyName } from '../coop/policies.js';
import { ReplicaService } from '../replica/service.js';
import { peerAddressOf, type PeeringValues } from '../settings/caching.js';
import type { TAKEOVER_SETTINGS } from '../settings/schema.js';
import type { Values } from '../settings/setting.js';
import { replicaFolderOf, type VolumeValues } from '../settings/volumes.js';
import { locate } from '../sources/locate.js';
import { VOLUME_DEFAULTS } from '../src/control/settings.js';
import { refuse } from '../src/errors.js';
import type { PeerServer } from '../src/host/transport.js';
import { dialledAddress, isLocalAddress, parseAddress } from '../src/net/address.js';
import { type OpenCleanReader, openCleanReader } from '../src/read-cache/open.js';
import type { ShareHooks } from '../volume/shared/context.js';
import { ShareService } from '../volume/shared/service.js';
import type { StandbyHooks } from '../volume/standby/standby.js';
import type { Daemon } from './daemon.js';
import { Takeovers } from './takeover.js';
import { runTarget } from './target.js';

/** The peer port of `belay serve`, if it has one: caching and sharing with other hosts, and holding replicas for them. */
export class Peering {
  server: PeerServer | undefined;
  cooperation: Cooperation | undefined;
  /** What a volume with --standby needs. */
  standby: StandbyHooks | undefined;
  #shareService: ShareService | undefined;
  #stopTarget: (() => Promise<void>) | undefined;

  constructor(private readonly daemon: Daemon) {}

  async open(
    values: PeeringValues & Values<typeof TAKEOVER_SETTINGS> & { readonly advertise?: string },
    volumes: readonly VolumeValues[],
  ): Promise<void> {
    const { daemon } = this;
    const address = peerAddressOf(values, volumes);
    if (address === undefined) return;
    this.server = await daemon.openPeerPort(address);
    const standbys = volumes.filter(({ standby }) => standby);
    if (standbys.length > 0) {
      const service = ReplicaService.on(daemon.host, this.server);
      for (const { name } of standbys) service.setStandby(name, undefined);
      this.standby = {
        service,
        address: values.advertise ?? dialledAddress(this.server.address, daemon.host.name),
      };
    }
    // First: once the port offers any service, a replicator takes the lack of a target for final.
    if (values.capacity !== undefined) {
      const path =
        replicaFolderOf(values, volumes) ??
        refuse('With --capacity and no volume, name a folder for the copies with --replica-dir.');
      const settings = { path, capacityBytes: values.capacity };
      const takeovers = new Takeovers(daemon, { ...values, capacity: values.capacity });
      this.#stopTarget = await runTarget(daemon, this.server, settings, takeovers);
    }
    this.standby?.service.offer();
    if (volumes.some(({ share }) => share))
      this.#shareService = new ShareService(daemon.host, this.server, values.advertise);
    // A volume that one host writes has nothing to share, and a mesh costs a connection to every host.
    const isUseful = volumes.some(
      (volume) => volume['read-only'] || volume.share || volume['cache-policy'] === 'c2p',
    );
    const fleet = values.peer.length === 0 && isUseful ? daemon.fleet : undefined;
    if (values.peer.length === 0 && !fleet) return;
    const sizes = volumes.map((volume) => volume['cache-size']);
    const cacheBytes = Math.max(...(sizes.length > 0 ? sizes : [VOLUME_DEFAULTS.cacheBytes]));
    this.cooperation = new Cooperation(daemon.host, this.server, cacheBytes);
    const { mesh } = this.cooperation;
    if (fleet) fleet.shareCaches(this.server.address, MAX_PEERS, (addresses) => mesh.setPeers(addresses));
    else mesh.setPeers(values.peer);
  }

  /** Whether `open` has made all that a later volume needs. */
  canServe(volume: VolumeValues): boolean {
    const needsPeers = volume['cache-policy'] === 'c2p';
    return !(
      (volume.standby && !this.standby) ||
      (volume.share && !this.#shareService) ||
      (needsPeers && !this.cooperation)
    );
  }

  /** How a volume opens its read cache. Its values have passed `checkCaching`. */
  readCacheOf(volume: VolumeValues): OpenCleanReader {
    const { 'cache-policy': policy, dedup } = volume;
    return (given) => {
      const options = { ...given, dedup };
      if (policy === 'c2p')
        return this.cooperation!.openStriped(options, volume['stripe-set'], volume['stripe-size']!);
      if (!this.cooperation || !volume['read-only'])
        return openCleanReader({ ...options, policy: policyMaker(policy) });
      return this.cooperation.openShared(
        options,
        policy,
        volume['image-id'] ?? this.#imageNameOf(volume, given.sourceKey),
      );
    };
  }

  /** What a volume with --share needs. */
  sharingOf({ 'cache-policy': policy, dedup }: VolumeValues): ShareHooks {
    return {
      service: this.#shareService!,
      openCleanReader: (given, coherence) => {
        const options = { ...given, dedup, policy: policyMaker(policy as Exclude<PolicyName, 'c2p'>) };
        return this.cooperation?.openCoherent(options, coherence) ?? openCleanReader(options);
      },
    };
  }

  /** After the volumes have stopped. */
  async close(): Promise<void> {
    this.daemon.fleet?.stopFollowingCaches();
    this.cooperation?.mesh.close();
    await (this.#stopTarget ? this.#stopTarget() : this.server?.close());
  }

  /** A path, or a server on loopback, is another disk on another machine. */
  #imageNameOf({ source }: VolumeValues, sourceKey: string): string {
    const { name, disk } = this.daemon.host;
    const isLocal = [source].flat().some((uri) => {
      const { server } = locate(uri);
      return server === '' || server.startsWith(':') || isLocalAddress(parseAddress(server));
    });
    return JSON.stringify(isLocal ? [sourceKey, name, disk.bootId] : [sourceKey]);
  }
}
