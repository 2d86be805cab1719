import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { AdminClient } from '../../admin/client.js';
import { Daemon, waitFor } from '../../bench/processes.js';
import { BELAY } from '../../bench/rig.js';
import { freeAddress } from '../support/ports.js';

const MAX_RECOVERY_MS = 180_000;

/** A daemon that keeps its folder, ports and log through restarts. */
export class Member extends Daemon {
  readonly admin: AdminClient;

  constructor(
    readonly name: string,
    readonly folder: string,
    readonly ports: { listen: string; admin: string },
    words: string[],
  ) {
    const logged = ['sh', '-c', 'exec "$@" 2>>"$0"', `${folder}.log`];
    const flags = [`--listen=${ports.listen}`, `--admin=${ports.admin}`];
    super([...logged, ...BELAY, ...words, ...flags], ({ stdout }) => /^ready/m.test(stdout));
    this.admin = new AdminClient(ports.admin);
  }
}

/** A store, two hosts with `--standby`, and a plain replica. */
export class Circle {
  private constructor(
    readonly store: Member,
    readonly replica: Member,
    readonly hosts: Member[],
  ) {}

  static async plan(root: string, image: string): Promise<Circle> {
    const member = async (name: string, wordsFor: (folder: string) => string[]) => {
      const [folder, ports] = [join(root, name), { listen: await freeAddress(), admin: await freeAddress() }];
      return new Member(name, folder, ports, wordsFor(folder));
    };
    const [witness, ...peers] = [await freeAddress(), await freeAddress(), await freeAddress()];
    const store = await member('store', (dir) => [
      'store',
      image,
      `--dir=${dir}`,
      `--peer-listen=${witness}`,
    ]);
    const replica = await member('replica', (dir) => ['replica', `--dir=${dir}`, '--capacity=64M']);
    const hosts = peers.map((peer, at) =>
      member(`host${at + 1}`, (cache) => [
        ...['serve', '--standby', '--name=soak', `--source=nbd://${store.ports.listen}`, `--cache=${cache}`],
        ...['--cache-size=32M', '--writeback-delay=5s', `--peer-listen=${peer}`, `--host-name=host${at + 1}`],
        ...[...peers, replica.ports.listen].map((address) => `--replica=${address}`),
      ]),
    );
    return new Circle(store, replica, await Promise.all(hosts));
  }

  get members(): Member[] {
    return [...this.hosts, this.replica, this.store];
  }

  async start(): Promise<void> {
    for (const group of [[this.store, this.replica], this.hosts])
      await Promise.all(group.map((member) => member.start()));
  }

  /** Waits until one host serves, with every copy in sync, and returns it. */
  async recover(): Promise<Member> {
    let owner: Member | undefined;
    const isWhole = async (host: Member) => {
      const [{ state, failover, replicas, sourceConnected }] = (await host.admin.status()).volumes;
      const inSync = replicas.filter((replica) => replica.state === 'in-sync');
      return state === 'serving' && failover?.ready && sourceConnected && inSync.length === 2;
    };
    const findOwner = async () => {
      await delay(250);
      for (const host of this.hosts) if (await isWhole(host).catch(() => false)) owner = host;
      return owner !== undefined;
    };
    await waitFor('the circle to be whole', findOwner, MAX_RECOVERY_MS);
    return owner!;
  }
}
