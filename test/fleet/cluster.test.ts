// Three etcd members and twelve daemons, each of which plays a host of its own.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { readFleet } from '../../fleet/overview.js';
import { nbdConnector } from '../../nbd/connector.js';
import { startEtcd } from '../support/etcd.js';
import { testNeeding } from '../support/needs.js';
import { belay, eventually, scratchFolder, startReplica, startServe, toFlags } from '../support/processes.js';

const BLOCK = 4096;
const BLOCKS = 64;
const MAX_WRITES = 50_000;

const blockOf = (number) => Buffer.alloc(BLOCK, `${number} `);

/** Writes numbered blocks round and round, one at a time, until it is stopped or a write fails. */
async function startLoad(uri) {
  const session = await nbdConnector(uri, { timeoutMs: 120_000 }).open();
  const load = { acknowledged: 0, failure: undefined, isStopped: false };
  const run = async () => {
    while (!load.isStopped && load.acknowledged < MAX_WRITES) {
      await session.write((load.acknowledged % BLOCKS) * BLOCK, blockOf(load.acknowledged));
      load.acknowledged++;
      await sleep(20);
    }
  };
  const ended = run().catch((error) => (load.failure = error));
  onTestFinished(() => session.destroy(new Error('the test is over')));
  return Object.assign(load, {
    stop: () => ((load.isStopped = true), ended),
    goesOn() {
      const wanted = load.acknowledged + 10;
      return eventually(() => load.failure ?? load.acknowledged >= wanted).then(() =>
        expect(load.failure).toBeUndefined(),
      );
    },
    /** The numbers of the acknowledged writes that the image lacks. One that was under way may have replaced one. */
    missingFrom(image) {
      const bytes = readFileSync(image);
      const has = (number) =>
        blockOf(number).equals(bytes.subarray((number % BLOCKS) * BLOCK).subarray(0, BLOCK));
      const last = Array.from({ length: BLOCKS }, (_, back) => load.acknowledged - 1 - back);
      return last.filter(
        (number) =>
          number >= 0 && !has(number) && !(number + BLOCKS === load.acknowledged && has(load.acknowledged)),
      );
    },
  });
}

testNeeding('etcd')(
  'a fleet under load loses nothing as etcd members, peers and owners are killed',
  async () => {
    const etcd = await startEtcd({ size: 3 });
    const folder = scratchFolder();
    const command = (...words) => belay([...words, ...toFlags({ etcd: etcd.urls })]);
    const siteOf = (name, number) => ({
      etcd: etcd.urls,
      'host-name': `${name}${number}`,
      zone: `z${number % 3}`,
    });
    const peers = await Promise.all(
      Array.from({ length: 9 }, (_, number) =>
        startReplica({ ...siteOf('peer', number), 'allow-source': folder }),
      ),
    );
    const volumes = await Promise.all(
      [0, 1, 2].map(async (number) => {
        const image = join(folder, `v${number}`);
        writeFileSync(image, Buffer.alloc(BLOCKS * BLOCK));
        const flags = {
          source: image,
          name: `v${number}`,
          copies: 2,
          'cache-size': '64M',
          'io-timeout': '2m',
        };
        const daemon = await startServe({ ...siteOf('owner', number), ...flags, 'on-degraded': 'pause' });
        return { image, daemon, load: await startLoad(daemon.uri) };
      }),
    );
    const replicasOf = async ({ daemon }) =>
      (await daemon.volume()).replicas.map(
        ({ address, state }) => state === 'in-sync' && peers.find(({ peer }) => peer === address),
      );
    const whole = (volume, gone = []) =>
      eventually(async () => {
        const replicas = await replicasOf(volume);
        return replicas.length === 2 && replicas.every((peer) => peer && !gone.includes(peer)) && replicas;
      });
    const allGoOn = (some) => Promise.all(some.map(({ load }) => load.goesOn()));
    const epochs = () => Promise.all(volumes.map(async ({ daemon }) => (await daemon.volume()).epoch));

    for (const volume of volumes)
      expect(new Set([volume.daemon, ...(await whole(volume))].map(({ flags }) => flags.zone)).size).toBe(3);
    const firstEpochs = await epochs();

    // etcd's leader dies.
    const leader = await etcd.leader();
    await leader.kill();
    const successor = await etcd.leader();
    await allGoOn(volumes);

    // Its successor hangs, and with that etcd has no quorum.
    successor.child.kill('SIGSTOP');
    await eventually(async () => (await volumes[0].daemon.volume()).state === 'holding');
    leader.start();
    await allGoOn(volumes);
    successor.child.kill('SIGCONT');
    expect(await epochs()).toEqual(firstEpochs);

    // A replica of each of two volumes dies, while a third peer is emptied.
    const killed = [(await whole(volumes[0]))[0], (await whole(volumes[1]))[0]];
    const emptied =
      (await whole(volumes[2])).find((peer) => !killed.includes(peer)) ?? (await whole(volumes[0]))[1];
    await Promise.all(killed.map((peer) => peer.kill()));
    expect(await command('empty', emptied.flags['host-name'])).toMatchObject({ code: 0 });
    for (const volume of volumes) await whole(volume, [...killed, emptied]);
    await allGoOn(volumes);
    expect(await emptied.stop()).toBe(0);

    // Two owners die, one of them with a replica, and etcd's leader too.
    const [alone, withReplica, survivor] = volumes;
    const [companion] = await whole(withReplica);
    const lastLeader = await etcd.leader();
    await Promise.all([alone.daemon, withReplica.daemon, companion, lastLeader].map((each) => each.kill()));
    await Promise.all([alone.load.stop(), withReplica.load.stop()]);
    expect(alone.load.missingFrom(alone.image)).not.toEqual([]);
    await eventually(async () => {
      const states = (await readFleet(etcd.gateway)).volumes.map(({ state }) => state);
      return states.join() === 'taken-over,taken-over,owned';
    }, 90_000);
    for (const { load, image } of [alone, withReplica]) expect(load.missingFrom(image)).toEqual([]);

    await whole(survivor, [companion]);
    await survivor.load.goesOn();
    const { code, stdout } = await command('status');
    expect(stdout).toMatch(/^Safe\. The fleet has 3 volumes/);
    expect(stdout).toMatch(/^v2 +Safe +owned +owner2 +2 of 2 /m);
    expect(stdout).toMatch(new RegExp(`^${emptied.peer} +empty `, 'm'));
    expect(code).toBe(0);

    await survivor.load.stop();
    expect([await survivor.daemon.stop(), survivor.load.failure]).toEqual([0, undefined]);
    expect(survivor.load.missingFrom(survivor.image)).toEqual([]);
  },
  300_000,
);
