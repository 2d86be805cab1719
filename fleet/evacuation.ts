import { encode, type Etcd } from '../heartbeat/etcd/etcd.js';
import { isSettled } from '../heartbeat/volume-record.js';
import { isSameFolder } from '../heartbeat/voter-id.js';
import type { FleetPeerStatus } from '../src/control/status.js';
import { BelayError } from '../src/errors.js';
import { readFleet, readRecords } from './overview.js';
import { EVACUATION_FOLDER, findPeer } from './registry.js';

/** The peers that have this address or id, or are on this host. */
export async function peersNamed(etcd: Etcd, name: string): Promise<FleetPeerStatus[]> {
  const peers = (await readFleet(etcd)).peers.filter(({ id, address, host }) =>
    [id, address, host].includes(name),
  );
  if (peers.length > 0) return peers;
  throw new BelayError(
    'NOT_FOUND',
    `No peer of the fleet has the address, host or id "${name}". \`belay status --etcd\` lists them.`,
  );
}

export async function setEvacuating(
  etcd: Etcd,
  peers: readonly FleetPeerStatus[],
  isWanted: boolean,
): Promise<void> {
  for (const { id, address } of peers) {
    await (isWanted
      ? etcd.put(EVACUATION_FOLDER + id, encode({ address }))
      : etcd.delete(EVACUATION_FOLDER + id));
  }
}

/** Until a peer's registration says so, it may still be picked. */
export async function haveHeard(etcd: Etcd, peers: readonly FleetPeerStatus[]): Promise<boolean> {
  const found = await Promise.all(peers.map(({ id }) => findPeer(etcd, id)));
  return found.every((peer) => peer?.emptying !== false);
}

/** The names of the volumes that count on one of the peers, or are about to. */
export async function volumesOn(etcd: Etcd, peers: readonly FleetPeerStatus[]): Promise<string[]> {
  return (await readRecords(etcd))
    .filter(
      (record) =>
        !isSettled(record) &&
        record.holders?.some((node) => peers.some(({ id }) => isSameFolder(id, node.id))),
    )
    .map(({ name }) => name);
}
