import { decode, encode } from '../heartbeat/etcd/etcd.js';
import type { ReplicaTarget } from '../replica/target.js';
import type { VolumeState, VolumeStatus } from '../src/control/status.js';
import { rethrowBug } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import type { Host } from '../src/host/host.js';
import type { Fleet } from './placer.js';
import { Registration } from './registration.js';
import {
  addressedSchema,
  CACHES_FOLDER,
  EVACUATION_FOLDER,
  type Peer,
  PEERS_FOLDER,
  SERVERS_FOLDER,
} from './registry.js';
import { FleetSweep } from './sweep.js';

/** Free space alone is written again only after this long, and only if it has moved by this share of the capacity. */
export const REPORT_MS = 60_000;
const REPORT_SHARE = 0.1;
const WORKING_STATES: readonly VolumeState[] = ['starting', 'serving', 'degraded'];
/** Some five seconds in which etcd answers. After etcd's own troubles, a lease is back sooner. */
const MAX_IDLE_LOOKS = 20;
const CACHES_PERIOD_MS = 10_000;

/** Offers a replica target to the fleet, at the address that others dial. */
export function registerPeer(
  host: Host,
  { etcd, zone }: Fleet,
  target: ReplicaTarget,
  address: string,
): Registration {
  const { id } = target.status();
  let emptying = false;
  let load = target.load();
  let reportedMs = host.clock.nowMs();
  const sweep = new FleetSweep(host.clock, etcd, target);
  return new Registration(host, etcd, {
    async renewing() {
      sweep.tick().catch(rethrowBug);
      const isWanted = (await etcd.get(EVACUATION_FOLDER + id)) !== undefined;
      if (isWanted !== emptying)
        host.logger.info(isWanted ? 'This peer is being emptied.' : 'This peer takes volumes again.');
      target.setEvacuating((emptying = isWanted));
    },
    entries() {
      const { capacityBytes } = target;
      const now = target.load();
      const hasMoved = Math.abs(now.freeBytes - load.freeBytes) > REPORT_SHARE * capacityBytes;
      if (now.volumes !== load.volumes || (hasMoved && host.clock.nowMs() - reportedMs >= REPORT_MS))
        [load, reportedMs] = [now, host.clock.nowMs()];
      const peer: Peer = { id, address, host: host.name, zone, capacityBytes, ...load, emptying };
      return { [PEERS_FOLDER + id]: encode(peer) };
    },
  });
}

function cachesFolder(zone: string): string {
  return `${CACHES_FOLDER}${encodeURIComponent(zone)}/`;
}

/** Shows which volumes have a working replicator, and where it shares its read cache once it does. */
export function registerServer(
  host: Host,
  { etcd, zone }: Fleet,
  statuses: () => readonly Pick<VolumeStatus, 'name' | 'state'>[],
  cacheAddress: () => string | undefined,
): Registration {
  const id = host.random.id();
  const idleLooks = new Map<string, number>();
  return new Registration(host, etcd, {
    entries() {
      const address = cacheAddress();
      for (const { name, state } of statuses())
        idleLooks.set(name, WORKING_STATES.includes(state) ? 0 : (idleLooks.get(name) ?? 0) + 1);
      const volumes = [...idleLooks].flatMap(([name, looks]) => (looks < MAX_IDLE_LOOKS ? [name] : []));
      return {
        [SERVERS_FOLDER + id]: encode({ host: host.name, zone, volumes }),
        ...(address && { [cachesFolder(zone) + id]: encode({ address }) }),
      };
    },
  });
}

/** Tells, now and as they change, the addresses of up to `limit` hosts in this zone that share their read caches. */
export function followCaches(
  { clock }: Host,
  { etcd, zone }: Fleet,
  limit: number,
  tell: (addresses: string[]) => void,
): Timer {
  let isCancelled = false;
  const look = async (): Promise<void> => {
    const found = await etcd.list(cachesFolder(zone), '', limit);
    if (!isCancelled) tell([...new Set(found.map((stored) => decode(addressedSchema, stored).address))]);
  };
  // While etcd is away, the last list stands.
  const timer = every(clock, CACHES_PERIOD_MS, () => void look().catch(rethrowBug));
  look().catch(rethrowBug);
  return {
    cancel() {
      isCancelled = true;
      timer.cancel();
    },
  };
}
