import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { POLICY_NAMES } from '../../coop/policies.js';
import { nbdConnector } from '../../nbd/connector.js';
import { checkCaching } from '../../settings/caching.js';
import { KIB, MIB } from '../../src/util/units.js';
import { runTool } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { freeAddress } from '../support/ports.js';
import { eventually, scratchFolder, startReplica, startServe } from '../support/processes.js';

function imageOf(data) {
  const path = join(scratchFolder(), 'disk.img');
  writeFileSync(path, data);
  return path;
}

/** One `belay serve` for each set of flags, all peers of each other. */
async function startPeers(flagsOfEach) {
  const peer = await Promise.all(flagsOfEach.map(freeAddress));
  const hosts = await Promise.all(
    flagsOfEach.map((flags, at) =>
      startServe({ peer, 'peer-listen': peer[at], 'sequential-cutoff': 0, ...flags }),
    ),
  );
  for (const host of hosts) await eventually(async () => (await countsOf(host)).peers === hosts.length - 1);
  return hosts;
}

const countsOf = async (host) => (await host.volume()).readCache.extras;

async function withDisk(host, use) {
  const disk = await nbdConnector(host.uri).open();
  await use(disk).finally(() => disk.close());
}

function expectToRead(host, data, offset = 0) {
  return withDisk(host, async (disk) => {
    const read = Buffer.alloc(data.length);
    await disk.read(offset, read);
    expect(read.equals(data)).toBe(true);
  });
}

test.each(['n-chance', 'robinhood'])(
  'under %s an idle host takes in what a busy one evicts',
  async (policy) => {
    const data = randomBytes(18 * MIB);
    const flags = { source: imageOf(data), 'read-only': true, 'cache-policy': policy };
    const [busy, idle] = await startPeers([flags, flags]);
    do await expectToRead(busy, data);
    while ((await countsOf(idle)).adoptedChunks === 0);
    await expectToRead(idle, data);
    expect((await idle.volume()).readCache.hitBytes).toBeGreaterThan(0);
  },
);

const SHARING_POLICIES = POLICY_NAMES.filter((name) => name !== 'c2p');

test.each([0, 3, 6].map((at) => SHARING_POLICIES.slice(at, at + 3)))(
  'hosts under %s, %s and %s serve each other, in caches that overflow',
  async (...policies) => {
    const data = randomBytes(18 * MIB);
    let failure;
    const flags = { source: imageOf(data), 'read-only': true };
    const hosts = await startPeers(policies.map((policy) => ({ ...flags, 'cache-policy': policy })));
    // Each host reads the thirds in its own order, so each finds some at the others. A busy peer is passed over.
    await eventually(async () => {
      for (const turn of [0, 1, 2]) {
        for (const [at, host] of hosts.entries()) {
          const offset = ((at + turn) % 3) * 6 * MIB;
          await expectToRead(host, data.subarray(offset, offset + 6 * MIB), offset).catch(
            (error) => (failure = error),
          );
        }
      }
      const counts = await Promise.all(hosts.map(countsOf));
      return counts.every(({ peerHitBytes }) => peerHitBytes > 0);
    });
    expect(failure).toBeUndefined();
    expect((await hosts[0].run('status')).stdout).toMatch(/Peer reads +.* from 2 peers/);
    const metrics = await (await fetch(`http://${hosts[0].admin}/metrics`)).text();
    expect(metrics).toMatch(/^belay_peer_hit_bytes_total\{.*\} [1-9]/m);
    expect(await hosts[0].stop()).toBe(0);
  },
);

testNeeding('qemu-img')('a peer that is killed, or frozen, under load causes no error', async () => {
  const source = imageOf(randomBytes(24 * MIB));
  const [reader, killed, frozen] = await startPeers(Array(3).fill({ source, 'read-only': true }));
  const compare = (host) => runTool('qemu-img', 'compare', '-f', 'raw', '-F', 'raw', source, host.uri);
  await Promise.all([killed, frozen].map(compare));
  let isDone = false;
  const load = (async () => {
    while (!isDone) await compare(reader);
    await compare(reader);
  })();
  const trouble = async () => {
    await eventually(async () => (await countsOf(reader)).peerHitBytes > 0);
    await killed.kill();
    frozen.signal('SIGSTOP');
    await eventually(async () => (await countsOf(reader)).peers === 0);
  };
  await Promise.all([load, trouble().finally(() => (isDone = true))]);
});

test('copies of an image are shared only under one --image-id', async () => {
  const data = randomBytes(MIB);
  const ids = ['golden', 'golden', undefined];
  const hosts = await startPeers(
    ids.map((id) => ({ source: imageOf(data), 'read-only': true, 'image-id': id, dedup: true })),
  );
  for (const host of hosts) await expectToRead(host, data);
  const [, named, unnamed] = await Promise.all(hosts.map(countsOf));
  expect(named.peerHitBytes).toBeGreaterThan(0);
  expect(unnamed).toMatchObject({ peerHitBytes: 0, storedBytes: MIB });
});

test('c2p nodes behind a striped volume exchange events, and prefetch', async () => {
  const disks = [randomBytes(MIB), randomBytes(MIB)];
  const nodes = await startPeers(
    disks.map((disk) => ({ source: imageOf(disk), 'cache-policy': 'c2p', 'stripe-size': '128K' })),
  );
  for (const node of nodes) await eventually(async () => (await countsOf(node)).stripeNodes === 2);
  const front = await startServe({ source: nodes.map(({ uri }) => uri), 'stripe-size': '128K' });
  const before = (await countsOf(nodes[1])).stripePrefetches;
  await expectToRead(front, disks[0].subarray(256 * KIB, 384 * KIB), 512 * KIB);
  await eventually(async () => (await countsOf(nodes[1])).stripePrefetches > before);
  await expectToRead(front, disks[1].subarray(256 * KIB, 384 * KIB), 640 * KIB);
});

test('a replica takes a striped volume over', async () => {
  const source = [imageOf(Buffer.alloc(MIB)), imageOf(Buffer.alloc(MIB))];
  const { peer } = await startReplica({ 'allow-source': source });
  const owner = await startServe({ source, 'stripe-size': '64K', replica: peer });
  const data = randomBytes(128 * KIB);
  await withDisk(owner, (disk) => disk.write(0, data, { fua: true }));
  await owner.kill();
  await eventually(() =>
    Buffer.concat(source.map((path) => readFileSync(path).subarray(0, 64 * KIB))).equals(data),
  );
});

test('with --capacity, two serving hosts protect each other', async () => {
  const sources = [imageOf(Buffer.alloc(MIB)), imageOf(Buffer.alloc(MIB))];
  const ports = [await freeAddress(), await freeAddress()];
  const hosts = await Promise.all(
    [0, 1].map((at) =>
      startServe({
        source: sources[at],
        cache: join(scratchFolder(), 'cache'),
        capacity: '32M',
        'peer-listen': ports[at],
        replica: ports[1 - at],
        'allow-source': sources[1 - at],
      }),
    ),
  );
  const data = randomBytes(64 * KIB);
  await withDisk(hosts[0], (disk) => disk.write(0, data, { fua: true }));
  await hosts[0].kill();
  rmSync(hosts[0].flags.cache, { recursive: true });
  await eventually(() => readFileSync(sources[0]).subarray(0, data.length).equals(data));
});

test.each([
  [{ source: ['/a', '/b'] }, 'Give --stripe-size'],
  [{ 'stripe-size': MIB }, 'needs several --source'],
  [{ 'cache-policy': 'c2p' }, 'one member of a striped disk'],
  [{ 'cache-policy': 'robinhood' }, 'Add --read-only and --peer'],
  [{ 'image-id': 'golden' }, 'Add --read-only and --peer'],
])('%o is refused with the way out', (values, message) => {
  const volume = { source: '/a', 'cache-policy': 'lru', 'read-only': false, ...values };
  expect(() => checkCaching(volume, { peer: ['127.0.0.1:1'] })).toThrow(message);
});
