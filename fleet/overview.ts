// The whole fleet, as etcd has it.
import type { Etcd } from '../heartbeat/etcd/etcd.js';
import { entrySchema, VOLUMES_FOLDER } from '../heartbeat/etcd/voter.js';
import type { MemberNode, VolumeRecord } from '../heartbeat/volume-record.js';
import { isSameFolder } from '../heartbeat/voter-id.js';
import type { FleetPeerStatus, FleetStatus, FleetVolumeStatus } from '../src/control/status.js';
import { DEFAULT_COPIES } from './limits.js';
import {
  addressedSchema,
  EVACUATION_FOLDER,
  PEERS_FOLDER,
  peerSchema,
  readFolder,
  SERVERS_FOLDER,
  serverSchema,
} from './registry.js';

export async function readRecords(etcd: Etcd): Promise<VolumeRecord[]> {
  return [...(await readFolder(etcd, VOLUMES_FOLDER, entrySchema)).values()].flatMap(
    ({ record }) => record ?? [],
  );
}

export async function readFleet(etcd: Etcd): Promise<FleetStatus> {
  const [records, registered, servers, emptying] = await Promise.all([
    readRecords(etcd),
    readFolder(etcd, PEERS_FOLDER, peerSchema),
    readFolder(etcd, SERVERS_FOLDER, serverSchema),
    readFolder(etcd, EVACUATION_FOLDER, addressedSchema),
  ]);
  const served = new Set(
    [...servers.values()].flatMap(({ host, volumes }) => volumes.map((name) => `${host}/${name}`)),
  );
  const addresses = new Map([...emptying, ...registered].map(([id, { address }]) => [id, address]));
  const copies = new Map<string, number>();
  const idsByAddress = new Map([...addresses].map(([id, address]) => [address, id]));
  // A record knows a peer by a later id, once that peer has forgotten a volume.
  const peerIdOf = ({ id, address }: MemberNode): string => {
    const likely = addresses.has(id) ? id : idsByAddress.get(address);
    if (likely && isSameFolder(likely, id)) return likely;
    return [...addresses.keys()].find((known) => isSameFolder(known, id)) ?? id;
  };
  for (const node of records.flatMap(({ inSync }) => inSync)) {
    const [id, address] = [peerIdOf(node), node.address];
    copies.set(id, (copies.get(id) ?? 0) + 1);
    if (!addresses.has(id)) addresses.set(id, address);
  }
  const volumeOf = (record: VolumeRecord): FleetVolumeStatus => {
    const { name, state, epoch, inSync, unprotected } = record;
    const owner = record.replicator?.host ?? '';
    return {
      name,
      state: state === 'owned' && !served.has(`${owner}/${name}`) ? 'silent' : state,
      epoch,
      owner,
      source: record.source.uri,
      unprotected,
      copies: record.copies ?? DEFAULT_COPIES,
      replicas: inSync.map((node) => ({
        address: node.address,
        state: registered.has(peerIdOf(node)) ? 'in-sync' : 'offline',
      })),
    };
  };
  const peerOf = ([id, address]: [string, string]): FleetPeerStatus => {
    const peer = registered.get(id);
    const volumes = copies.get(id) ?? 0;
    const { host = '', zone = '', capacityBytes = 0, freeBytes = 0 } = peer ?? {};
    const present = emptying.has(id) ? 'emptying' : 'online';
    const state = emptying.has(id) && volumes === 0 ? 'empty' : peer ? present : 'offline';
    return { id, address, host, zone, state, volumes, capacityBytes, freeBytes };
  };
  return { volumes: records.map(volumeOf), peers: [...addresses].map(peerOf) };
}
