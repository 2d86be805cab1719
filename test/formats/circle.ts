// The circles that the fixtures were made in, and are opened in.
import { join } from 'node:path';
import { registerPeer, registerServer } from '../../fleet/membership.js';
import { nbdConnector } from '../../nbd/connector.js';
import { peerTransport } from '../../peer/transport.js';
import { ReplicaService } from '../../replica/service.js';
import { VOLUME_DEFAULTS } from '../../src/control/settings.js';
import { systemClock } from '../../src/system/clock.js';
import { systemDisk } from '../../src/system/disk.js';
import { systemRandom } from '../../src/system/random.js';
import { KIB, MIB } from '../../src/util/units.js';
import { Store } from '../../store/store.js';
import { openReplicaTarget } from '../../volume/replica-successor.js';
import { ShareService } from '../../volume/shared/service.js';
import { Volume } from '../../volume/volume.js';
import { MemoryDevice } from '../support/memory-device.js';

const say = () => {};

/** It has no peers: a stored port could be anyone's by the time that a fixture is opened. */
export const host = {
  name: 'fixture',
  clock: systemClock,
  random: systemRandom,
  disk: { ...systemDisk, bootId: 'fixture' },
  transport: { connect: () => Promise.reject(new Error('no peers')) },
  logger: { debug: say, info: say, warn: say, error: say },
};

/** Every kind of change, over more than one segment. `device` is a volume, or a plain disk to compare it with. */
export async function makeDirty(device) {
  await device.write(4096, Buffer.alloc(5 * 4096, 'first'));
  await device.zero(8192, 4096);
  await device.zero(16384, 4096, { mayPunch: true });
  await device.write(500_000, Buffer.from('not aligned'), { fua: true });
}

/** What only a sharer's journal holds. */
export const writeLazily = (device) => device.write(40960, Buffer.alloc(4096, 'lazy'));

/** Over a blank disk. */
export async function openStore(folder) {
  const disk = Object.assign(new MemoryDevice(MIB), {
    facts: { sizeBytes: MIB },
    ended: new Promise(say),
    destroy: say,
  });
  const source = { uri: 'memory:', open: async () => disk };
  const store = await Store.open(host, source, { statePath: join(folder, 'store'), listen: '127.0.0.1:0' });
  return Object.assign(store, { disk, uri: `nbd://${store.address}` });
}

/** An etcd over a plain object, whose leases never end. */
export function etcdOver(keys) {
  const get = (key) => keys[key] && { key, value: keys[key], revision: keys[key] };
  const put = async (key, value) => void (keys[key] = value);
  return {
    isLocal: false,
    get: async (key) => get(key),
    list: async (folder, after) =>
      Object.keys(keys)
        .filter((key) => key.startsWith(folder) && key > folder + after)
        .sort()
        .map(get),
    put,
    swap: async (key, revision, value) => keys[key] === revision && (await put(key, value), true),
    grantLease: async () => '1',
    renewLease: async () => true,
    revokeLease: async () => {},
  };
}

/** Peers store names such as `replica:1`, which lead to whatever port each has now. */
function namedNetwork() {
  const network = peerTransport({});
  const servers = new Map();
  const transport = { connect: (address, service) => network.connect(servers.get(address).address, service) };
  const listen = async (address) => servers.set(address, await network.listen('127.0.0.1:0')).get(address);
  return { servers, transport, listen };
}

/** A store, a witness, and those hosts of the pair `a` and `b` that are named. */
export async function openPair(folder, names) {
  const { servers, transport, listen } = namedNetwork();
  const store = await openStore(folder);
  const resolveSource = () => nbdConnector(store.uri);
  const witness = await openReplicaTarget(
    { ...host, name: 'witness', transport },
    await listen('witness:1'),
    { path: join(folder, 'witness'), capacityBytes: 0 },
    { resolveSource },
  );
  const services = {};
  for (const name of ['a', 'b']) services[name] = ReplicaService.on(host, await listen(`${name}:1`));
  const volumes = [];
  for (const name of names) {
    const service = services[name];
    service.setStandby('fixture', undefined);
    service.offer();
    const settings = {
      ...VOLUME_DEFAULTS,
      name: 'fixture',
      cachePath: join(folder, name),
      cacheBytes: MIB,
      heartbeatTimeoutMs: 1000,
      standby: true,
      replicas: ['a:1', 'b:1'],
      witnesses: ['witness:1'],
    };
    const standby = { service, address: `${name}:1` };
    volumes.push(await Volume.open({ ...host, name, transport }, resolveSource(), settings, { standby }));
  }
  await Promise.all(volumes.map(({ ready }) => ready));
  const close = async () => {
    await Promise.all(volumes.map((volume) => volume.destroy()));
    await witness.destroy();
    for (const server of servers.values()) await server.close();
    await store.stop();
  };
  return { store, volumes, close };
}

/** A store, a replica and a replicator. `etcd` makes them a fleet, and `share` adds a sharer. */
export async function openCircle(folder, { etcd = undefined, share = false } = {}) {
  const { servers, transport, listen } = namedNetwork();
  const peer = { ...host, name: 'peer', transport };
  const fleet = etcd && { etcd, zone: 'north' };
  const store = await openStore(folder);
  const resolveSource = () => nbdConnector(store.uri);
  const targetSettings = { path: join(folder, 'replica'), capacityBytes: (fleet ? 1280 : 512) * KIB };
  const replica = await openReplicaTarget(peer, await listen('replica:1'), targetSettings, {
    resolveSource,
    etcd,
  });
  const presences = fleet ? [registerPeer(peer, fleet, replica, 'replica:1')] : [];
  await presences.at(0)?.firstTry;
  const volumes = [];
  for (const name of share ? ['cache', 'sharer'] : ['cache']) {
    const settings = {
      ...VOLUME_DEFAULTS,
      name: 'fixture',
      cachePath: join(folder, name),
      cacheBytes: MIB,
      replication: share ? 'async' : 'sync',
      ...(fleet ? { copies: 1 } : { replicas: ['replica:1'] }),
    };
    const service = share && new ShareService(host, await listen(`${name}:1`), `${name}:1`);
    volumes.push(
      await Volume.open({ ...host, transport }, resolveSource(), settings, {
        fleet,
        share: share ? { service } : undefined,
      }),
    );
    await volumes.at(-1).ready;
  }
  const [replicator, sharer] = volumes;
  if (fleet)
    presences.push(
      registerServer(
        host,
        fleet,
        () => [replicator.status()],
        () => 'cache:1',
      ),
    );
  await presences.at(-1)?.firstTry;
  const close = async () => {
    await Promise.all([
      ...volumes.map((volume) => volume.destroy()),
      ...presences.map((each) => each.stop()),
    ]);
    await replica.destroy();
    for (const server of servers.values()) await server.close();
    await store.stop();
  };
  return { store, replicator, sharer, close };
}
