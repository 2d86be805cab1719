// `belay forget` inside a daemon, which has the credentials and knows where to start.
import type { Handlers } from '../admin/routes.js';
import { forgetVolume } from '../heartbeat/client/forget.js';
import type { Etcd } from '../heartbeat/etcd/etcd.js';
import { ETCD_ADDRESS } from '../heartbeat/volume-record.js';
import type { ReplicaTarget } from '../replica/target.js';
import { address } from '../settings/kinds.js';
import { BelayError, refuse } from '../src/errors.js';
import type { Host } from '../src/host/host.js';

/** Stands for the daemon's own replica target or witness. */
const OWN_PEER = 'this daemon';

export interface ForgetParts {
  readonly host: Host;
  readonly etcd: Etcd | undefined;
  target(): ReplicaTarget | undefined;
  isServed(name: string): boolean;
  /** The circle that a volume had when it was removed from this daemon. */
  formerPeersOf(name: string): readonly string[] | undefined;
}

export function forgetAction(parts: ForgetParts): Handlers['forget'] {
  return async ({ name, peers: given = [], force }) => {
    const { host, etcd } = parts;
    if (parts.isServed(name))
      throw new BelayError(
        'OWNED',
        `This daemon serves ${name}. Take it out of the configuration, and reload.`,
      );
    const [target, former] = [parts.target(), parts.formerPeersOf(name)];
    const peers = [
      ...given.map((peer) => address.parse(peer, '/')),
      ...(former ?? []).filter((peer) => peer !== ETCD_ADDRESS),
      ...(target ? [OWN_PEER] : []),
    ];
    if (peers.length === 0 && !etcd && !former) {
      refuse(
        `This daemon knows no peer of ${name}. Name one with --peer, or give the --admin address of one of its replicas, or of its store.`,
      );
    }
    return forgetVolume(host, { name, peers, etcd, force, dialer: target?.dialerAs(OWN_PEER) });
  };
}
