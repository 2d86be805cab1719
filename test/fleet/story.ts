import { judgeFleet } from '../../admin/fleet.js';
import { peersNamed, setEvacuating } from '../../fleet/evacuation.js';
import { registerPeer, registerServer } from '../../fleet/membership.js';
import { readFleet } from '../../fleet/overview.js';
import { SimEtcd } from '../sim/etcd.js';
import { Story } from '../support/story.js';

/** Every daemon has --etcd. A machine's zone is what follows the dash in its name. */
export class FleetStory extends Story {
  etcd = new SimEtcd(this.world);
  /** By address. */
  peers = new Map();
  hasEtcd = true;

  static async withPeers(names, options?) {
    const story = new FleetStory(options);
    for (const name of names) await story.replica(name);
    return story;
  }

  fleetOf(process) {
    return { etcd: this.etcd.clientOf(process), zone: process.machine.name.split('-')[1] ?? '' };
  }

  hooks(process) {
    const fleet = this.hasEtcd ? this.fleetOf(process) : undefined;
    return { fleet, etcd: fleet?.etcd };
  }

  async replica(name, options?) {
    const peer = await super.replica(name, options);
    this.peers.set(peer.address, peer);
    if (this.hasEtcd)
      await peer.run(() => registerPeer(peer.host, this.fleetOf(peer), peer.target, peer.address).firstTry);
    return peer;
  }

  async open(name, settings = {}) {
    const served = await super.open(name, { copies: 1, ...settings });
    const { process } = served;
    const volumes = () => [served.status()];
    if (this.hasEtcd)
      await process.run(() => void registerServer(process.host, this.fleetOf(process), volumes, () => {}));
    return served;
  }

  overview() {
    return this.offline('desk', async (process) => judgeFleet(await readFleet(this.etcd.clientOf(process))));
  }

  empty(name, isWanted = true) {
    return this.offline('desk', async (process) => {
      const etcd = this.etcd.clientOf(process);
      await setEvacuating(etcd, await peersNamed(etcd, name), isWanted);
    });
  }
}
