import { expect, test } from 'vitest';
import { findMove, lookAround, pick } from '../../fleet/placement.js';
import { ringOf } from '../../fleet/registry.js';
import { simulatePlacement } from '../../models/placement.js';
import { GIB, MIB } from '../../src/util/units.js';

const peer = (host, changes = {}) => ({
  ...{
    id: host,
    host,
    address: `${host}:1`,
    zone: '',
    capacityBytes: GIB,
    freeBytes: GIB,
    volumes: 0,
    emptying: false,
  },
  ...changes,
});
const need = (changes = {}) => ({
  name: 'v',
  owner: { host: 'own', zone: '' },
  kept: [],
  barred: new Set(),
  isEtcdLocal: false,
  ...changes,
});

/** The real ring, over keys in memory. */
function ringWith(peers) {
  const keys = peers.map((each, at) => {
    const id = Math.floor((at * 2 ** 32) / peers.length + 1)
      .toString(16)
      .padStart(8, '0')
      .repeat(2);
    return { key: `peers/${id}`, value: JSON.stringify({ ...each, id }) };
  });
  return ringOf({
    list: async (folder, after, limit) => keys.filter(({ key }) => key > folder + after).slice(0, limit),
  });
}

async function picked(peers, count, changes?) {
  return pick(await lookAround(ringWith(peers), need(changes), count), need(changes), count).map(
    ({ address }) => address,
  );
}

test('the benefit is free space over the degree of replication', async () => {
  const peers = [
    peer('a', { freeBytes: 8 * GIB, volumes: 7 }),
    peer('b', { freeBytes: 3 * GIB, volumes: 1 }),
    peer('c', { freeBytes: 2 * GIB }),
  ];
  expect(await picked(peers, 3)).toEqual(['c:1', 'b:1', 'a:1']);
});

test('no copy goes to the own host, beside another, or to a peer that is full or being emptied', async () => {
  const peers = [
    peer('own'),
    peer('a'),
    peer('a', { address: 'a:2' }),
    peer('b', { freeBytes: 0 }),
    peer('c', { emptying: true }),
  ];
  expect(await picked(peers, 4)).toEqual([expect.stringMatching(/^a:/)]);
});

test('a peer on loopback is picked only where etcd and every other peer are there too', async () => {
  const local = peer('own', { address: '127.0.0.1:1' });
  expect(await picked([local], 1, { isEtcdLocal: true })).toEqual(['127.0.0.1:1']);
  expect(await picked([local, peer('x', { address: 'localhost:2' })], 1)).toEqual([]);
  expect(await picked([local, peer('a')], 2, { isEtcdLocal: true })).toEqual(['a:1']);
});

test('the only fit peer is found wherever it lies on the ring', async () => {
  for (let at = 0; at < 40; at++) {
    const peers = Array.from({ length: 40 }, (_, number) => peer(`p${number}`, { emptying: number !== at }));
    expect(await picked(peers, 1)).toEqual([`p${at}:1`]);
  }
});

test('a copy does not move for a small gain, nor back again', () => {
  const move = (held, other) =>
    findMove({ peers: [peer('b', { volumes: other })] }, need({ kept: [peer('a', { volumes: held })] }));
  expect([move(2, 0), move(1, 1), move(2, 1), move(12, 10)].map(Boolean)).toEqual([
    true,
    false,
    false,
    false,
  ]);
});

test('a simulated fleet is better balanced than chance, and an exit or a join moves about one share', async () => {
  const { balance, flaws, exit, join } = await simulatePlacement({
    ...{ hosts: 300, volumesPerHost: 4, copies: 2, zones: 3, churn: 15, seed: 1 },
    ...{ capacityBytes: 16 * GIB, dirtyBytes: 64 * MIB, heartbeatTimeoutMs: 3000 },
  });
  expect(flaws).toEqual({ short: 0, sameHost: 0, crowdedZone: 0 });
  expect(balance.placed.deviation).toBeLessThan(balance.random.deviation / 2);
  expect(exit.copies + exit.laterCopies).toBeLessThan(1.25 * balance.placed.mean);
  expect(join.copies).toBeGreaterThan(balance.placed.mean / 2);
  expect(join.copies + join.otherCopies).toBeLessThan(1.25 * balance.placed.mean);
});
