import { describe, expect, test } from 'vitest';
import { POLICY_NAMES } from '../../coop/policies.js';
import { sleep } from '../../src/host/clock.js';
import { dataOf, TestOrigin } from '../read-cache/rig.js';
import { CHUNK, Cluster, countsOf } from './cluster.js';

/** Longer than anything is kept in memory for peers. */
const FORGET_MS = 11_000;

async function withFirstWarm(count, options = {}) {
  const cluster = await Cluster.start(count, options);
  await cluster.hosts[0].read(0, 2048);
  await cluster.world.runFor(FORGET_MS);
  return cluster;
}

async function timed(cluster, work) {
  const startedMs = cluster.world.nowMs;
  await work();
  return cluster.world.nowMs - startedMs;
}

describe('sharing', () => {
  test.each(POLICY_NAMES.filter((name) => name !== 'c2p'))(
    'under %s a miss is served by a peer',
    async (rule) => {
      const { hosts } = await withFirstWarm(3, { rule, capacityBytes: 512 * CHUNK });
      expect([await hosts[1].cost(0, 2048), await hosts[2].cost(77)]).toEqual([0, 0]);
      expect(countsOf(hosts[1])).toMatchObject({ peers: 2, peerHitBytes: 256 * CHUNK, sourceBytes: 0 });
    },
  );

  test.each([0, 2 ** 20])(
    'hosts that start together read the source once, with a cutoff of %i',
    async (cutoff) => {
      const cluster = await Cluster.start(6, { sequentialCutoffBytes: cutoff });
      cluster.origin.latencyMs = 400;
      const before = cluster.origin.readBlocks;
      const scan = async (host) => {
        for (let block = 0; block < 2048; block += 64) {
          expect(await host.start(block, 64)).toEqual(cluster.origin.versions.slice(block, block + 64));
        }
      };
      await cluster.world.run(Promise.all(cluster.hosts.map(scan)));
      expect(cluster.origin.readBlocks - before).toBe(2048);
    },
  );

  test('a disk that ends inside a chunk is read to its end, and no further', async () => {
    const { hosts } = await Cluster.start(2, { blocks: 19 });
    expect([await hosts[0].cost(0, 19), await hosts[1].cost(0, 18)]).toEqual([19, 3]);
  });

  test('a host that joins later finds what the others hold', async () => {
    const cluster = await withFirstWarm(2);
    expect(await (await cluster.add()).cost(0, 2048)).toBe(0);
  });

  test('the directory of a host that restarts is filled again', async () => {
    const cluster = await withFirstWarm(3);
    await cluster.boot(cluster.hosts[1]);
    expect(await cluster.hosts[2].cost(0, 2048)).toBe(0);
  });

  test('a host that is taken off the list is no longer asked', async () => {
    const cluster = await withFirstWarm(2);
    cluster.hosts[1].mesh.setPeers([]);
    await cluster.settle();
    expect(await cluster.hosts[1].cost(0, 8)).toBe(8);
  });
});

describe('only the same, unchanged disk is shared', () => {
  test('not one of another name', async () => {
    const cluster = await withFirstWarm(1);
    expect(await (await cluster.add({ image: 'other' })).cost(0, 2048)).toBe(2048);
  });

  test('not one whose samples differ', async () => {
    const cluster = await withFirstWarm(1);
    const origin = new TestOrigin(cluster.world, 2048);
    origin.versions[2047] = 5;
    expect(await (await cluster.add({ origin })).cost(0, 2048)).toBe(2048);
  });

  test('not by a host that has written to it', async () => {
    const cluster = await withFirstWarm(2);
    cluster.hosts[0].cache.invalidate(8, 8);
    cluster.hosts[0].cache.offer(8, dataOf(Array(8).fill(9999)));
    await cluster.settle();
    expect(await cluster.hosts[1].cost(0, 64)).toBe(64);
  });

  test('not the old content, once a host is told that the source has changed', async () => {
    const cluster = await withFirstWarm(2);
    cluster.origin.versions.fill(7);
    cluster.hosts[1].cache.invalidateAll();
    expect(await cluster.hosts[1].read(100)).toEqual([7]);
  });
});

describe('a peer that fails costs a short delay', () => {
  test.each([
    ['is killed', ({ process }) => process.kill()],
    ['freezes', ({ process }) => process.pause()],
    ['loses power', ({ machine }) => machine.powerCut()],
    ['has a hanging disk', ({ machine }) => (machine.disk.fault = 'hang')],
    ['has a failing disk', ({ machine }) => (machine.disk.fault = 'eio')],
  ])('when it %s', async (_, fault) => {
    const cluster = await withFirstWarm(3);
    fault(cluster.hosts[0]);
    const tookMs = await timed(cluster, async () => {
      for (let block = 0; block < 2048; block += 128) expect(await cluster.hosts[1].cost(block, 8)).toBe(8);
    });
    expect(tookMs).toBeLessThan(1100);
  });

  test('when its cache is damaged, and the next holder serves', async () => {
    const cluster = await withFirstWarm(3);
    await cluster.hosts[1].read(0, 2048);
    await cluster.settle();
    for (let slot = 0; slot < 256; slot++) cluster.hosts[0].inode('read.data').flipBit(slot * CHUNK);
    expect(await cluster.hosts[2].cost(0, 2048)).toBe(0);
  });

  test('when its chunks arrive damaged', async () => {
    const cluster = await withFirstWarm(2);
    cluster.world.network.tap = (message) => {
      if (message.length > CHUNK) message[message.length - 1] ^= 1;
      return message;
    };
    expect([await cluster.hosts[1].cost(0, 16), await cluster.hosts[1].cost(64, 16)]).toEqual([8, 16]);
    expect(countsOf(cluster.hosts[1]).peerBadChunks).toBe(1);
  });

  test.each([1, 2, 3, 4])('under random faults no read fails or is wrong (seed %i)', async (seed) => {
    const rule = ['robinhood', 'n-chance', 'c-lru-lr', 'hccache'][seed - 1];
    const cluster = await Cluster.start(4, {
      seed,
      rule,
      dedup: seed === 4,
      blocks: 1024,
      capacityBytes: 32 * CHUNK,
    });
    const { world, origin, hosts } = cluster;
    const { dice } = world;
    const reader = async (host) => {
      for (let step = 0; step < 50; step++) {
        const block = dice.below(1000);
        const count = dice.pick([1, 8, 24]);
        expect(await host.start(block, count)).toEqual(origin.versions.slice(block, block + count));
        await sleep(world.scheduler, dice.below(400));
      }
    };
    const troubler = async () => {
      for (let round = 0; round < 4; round++) {
        const { machine, process } = dice.pick(hosts);
        machine.disk.flipRandomBit();
        if (dice.chance(0.5)) process.pause();
        else world.network.partition(machine);
        await sleep(world.scheduler, dice.pick([300, 6000]));
        process.resume();
        world.network.heal();
        await sleep(world.scheduler, 1000);
      }
    };
    await world.run(Promise.all([troubler(), ...hosts.map(reader), ...hosts.map(reader)]));
    for (const host of hosts) expect(countsOf(host).peerHitBytes).toBeGreaterThan(0);
    await world.runUntil(() => hosts.every((host) => countsOf(host).peers === 3));
  });
});

describe('policies', () => {
  const chunksOf = (from, count) => Array.from({ length: count }, (_, at) => from + at);
  async function readChunks(cluster, host, chunks) {
    // Apart, so that they are no stream.
    for (const chunk of chunks) await cluster.hosts[host].cost(chunk * 16, 8);
    await cluster.settle();
  }
  async function isLocal(rig, chunk) {
    const { hitBytes } = rig.cache.stats();
    await rig.cost(chunk * 16, 8);
    return rig.cache.stats().hitBytes > hitBytes;
  }

  test.each([
    ['d-lru', true],
    ['c-lru', false],
    ['c-lru-lr', false],
  ])('under %s, that a chunk which a peer copied outlives older ones is %s', async (rule, stays) => {
    const cluster = await Cluster.start(2, { rule, capacityBytes: 8 * CHUNK });
    await readChunks(cluster, 0, chunksOf(0, 8));
    await readChunks(cluster, 1, [7]);
    await readChunks(cluster, 0, [8]);
    expect(await isLocal(cluster.hosts[0], 7)).toBe(stays);
  });

  test.each([
    ['d-lru', 7],
    ['c-lru-l', 3],
  ])('under %s a copy from a peer outlives %i more chunks', async (rule, more) => {
    const survives = async (count) => {
      const cluster = await Cluster.start(2, { rule, capacityBytes: 8 * CHUNK });
      await readChunks(cluster, 0, [100]);
      await readChunks(cluster, 1, [...chunksOf(0, 8), 100, ...chunksOf(8, count)]);
      return isLocal(cluster.hosts[1], 100);
    };
    expect([await survives(more), await survives(more + 2)]).toEqual([true, false]);
  });

  test.each([
    ['d-lru', 8],
    ['n-chance', 0],
    ['robinhood', 0],
  ])(
    'under %s an evicted last copy costs %i blocks, with an idle peer and a cold disk',
    async (rule, cost) => {
      const cluster = await Cluster.start(2, { rule, capacityBytes: 32 * CHUNK });
      cluster.hosts[0].machine.disk.cachedShare = 0;
      await readChunks(cluster, 0, chunksOf(0, 40));
      await cluster.world.runFor(FORGET_MS);
      expect(await cluster.hosts[0].cost(0, 8)).toBe(cost);
    },
  );

  test.each([
    ['n-chance', false],
    ['robinhood', true],
  ])("under %s, that a forwarded chunk spares the peer's own last copies is %s", async (rule, spared) => {
    const cluster = await Cluster.start(2, { rule, capacityBytes: 4 * CHUNK });
    await readChunks(cluster, 1, [0, 1, 2, 3]);
    await readChunks(cluster, 0, [4, 5, 3, 6, 7]);
    expect(countsOf(cluster.hosts[1]).adoptedChunks).toBe(1);
    expect(await isLocal(cluster.hosts[1], 0)).toBe(spared);
  });
});

test('a read does not fail for a bad block elsewhere in its chunk', async () => {
  const cluster = await Cluster.start(2);
  await cluster.settle();
  const [host] = cluster.hosts;
  host.origin.isFailing = (block, count) => block <= 1003 && 1003 < block + count;
  expect(await host.read(1001, 2)).toEqual([1002, 1003]);
});
