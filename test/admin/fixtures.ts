import { onTestFinished } from 'vitest';
import { History } from '../../admin/history.js';
import { AdminServer } from '../../admin/server.js';
import { systemClock } from '../../src/system/clock.js';
import { GIB, MIB } from '../../src/util/units.js';

export const replica = (changes = {}) => ({
  address: 'peer1:10810',
  state: 'in-sync',
  lagBytes: 0,
  source: 'verified',
  ...changes,
});

export const servedVolume = (changes = {}) => ({
  name: 'db',
  state: 'serving',
  unprotected: false,
  epoch: 3,
  source: 'nbd://san/db',
  sourceConnected: true,
  sizeBytes: 100 * GIB,
  mode: 'write-back',
  replication: 'sync',
  acks: 1,
  fence: 'epoch',
  dirtyBytes: 12 * MIB,
  dirtyAgeMs: 4000,
  damagedBytes: 0,
  logUsedBytes: 16 * MIB,
  logCapacityBytes: 512 * MIB,
  readCache: {
    capacityBytes: 512 * MIB,
    cachedBytes: 100 * MIB,
    hitBytes: 60,
    missBytes: 25,
    partialHits: 3,
  },
  counters: {
    reads: 7,
    writes: 9,
    flushes: 1,
    readBytes: 100,
    writtenBytes: 200,
    dirtyHitBytes: 15,
    writtenBackBytes: 0,
    repairedBlocks: 0,
  },
  replicas: [replica()],
  witnesses: [{ address: 'san:10810', state: 'voting' }],
  ...changes,
});

export const heldVolume = (changes = {}) => ({
  name: 'db',
  state: 'owned',
  role: 'in-sync',
  epoch: 3,
  owner: 'db1',
  source: 'nbd://san/db',
  dirtyBytes: 12 * MIB,
  ...changes,
});

export const serving = (...volumes) => ({
  role: 'serve',
  host: 'db1',
  ready: true,
  addresses: { nbd: '127.0.0.1:10809' },
  volumes,
});

export const holding = (...volumes) => ({
  ...serving(),
  role: 'replica',
  host: 'peer1',
  target: { id: 'a1', capacityBytes: GIB, usedBytes: 16 * MIB, volumes },
});

/** An admin port that shows whatever `status` is set to. */
export async function startAdmin(
  status = serving(servedVolume()),
  { actions = {}, listen = '127.0.0.1:0', ...options } = {},
) {
  const admin = { status, history: new History(systemClock) };
  admin.server = new AdminServer({
    hostNames: [],
    status: () => admin.status,
    actions: new Map(Object.entries(actions)),
    history: admin.history,
    ...options,
  });
  admin.address = await admin.server.listen(listen);
  onTestFinished(() => admin.server.close());
  return admin;
}
