import { followCaches, registerPeer, registerServer } from '../fleet/membership.js';
import { isOnLoopback } from '../fleet/placement.js';
import type { Fleet } from '../fleet/placer.js';
import type { Registration } from '../fleet/registration.js';
import type { Etcd } from '../heartbeat/etcd/etcd.js';
import type { ReplicaTarget } from '../replica/target.js';
import type { VolumeStatus } from '../src/control/status.js';
import { refuse } from '../src/errors.js';
import type { Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import { dialledAddress } from '../src/net/address.js';

/** A daemon's place in its fleet. */
export class FleetMember implements Fleet {
  #peer: Registration | undefined;
  #server: Registration | undefined;
  #caches: Timer | undefined;
  #cacheAddress: string | undefined;

  constructor(
    private readonly host: Host,
    readonly etcd: Etcd,
    readonly zone: string,
    private readonly advertised: string | undefined,
  ) {}

  offerTarget(target: ReplicaTarget, listening: string): Promise<void> {
    this.#peer = registerPeer(this.host, this, target, this.#addressFor(listening));
    return this.#peer.firstTry;
  }

  async withdrawTarget(): Promise<void> {
    await this.#peer?.stop();
  }

  announceVolumes(statuses: () => Pick<VolumeStatus, 'name' | 'state'>[]): Promise<void> {
    this.#server = registerServer(this.host, this, statuses, () => this.#cacheAddress);
    return this.#server.firstTry;
  }

  /** Offers this host's read cache, and tells the addresses of those that are on offer. */
  shareCaches(listening: string, limit: number, tell: (addresses: string[]) => void): void {
    this.#cacheAddress = this.#addressFor(listening);
    this.#caches = followCaches(this.host, this, limit, tell);
  }

  stopFollowingCaches(): void {
    this.#caches?.cancel();
  }

  async leave(): Promise<void> {
    this.stopFollowingCaches();
    await Promise.all([this.#peer?.stop(), this.#server?.stop()]);
  }

  #addressFor(listening: string): string {
    const address = this.advertised ?? dialledAddress(listening, this.host.name);
    if (isOnLoopback({ address }) && !this.etcd.isLocal) {
      refuse(
        `The fleet's other hosts could not reach ${address}. Listen on an address that they can, or give --advertise.`,
      );
    }
    return address;
  }
}
