// Seeded faults against a modelled etcd. FLEET_SEEDS=500 runs more.
import { expect, test } from 'vitest';
import { openVoterClient } from '../../heartbeat/client/voter-client.js';
import { elect, obstacleTo, PreVote } from '../../heartbeat/election.js';
import { rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import { SimEtcd } from '../sim/etcd.js';
import { World } from '../sim/world.js';
import { FleetStory } from './story.js';

const seeds = (count) => Array.from({ length: Number(process.env.FLEET_SEEDS ?? count) }, (_, at) => at + 1);

/** Wins an epoch whenever the voter lets it, keeps it for a while, and resigns or just falls silent. */
async function contend(process, etcd, nodeId, leases) {
  const { host } = process;
  const voterClient = openVoterClient(host, host.transport, nodeId, etcd.clientOf(process));
  for (;;) {
    const timeoutMs = 1000 + 2000 * host.random.fraction();
    const preVote = new PreVote(host, voterClient, timeoutMs);
    await preVote.ask(
      ['etcd'],
      () => ({ kind: 'peek', name: 'v' }),
      () => false,
    );
    const vote = preVote.votes.get('etcd');
    const record =
      vote &&
      (vote.record ?? {
        ...{ name: 'v', volumeId: '0'.repeat(16), epoch: 0, revision: 0, state: 'owned', acks: 0 },
        ...{
          source: { uri: '', sizeBytes: 0 },
          members: [],
          inSync: [],
          unprotected: false,
          heartbeatTimeoutMs: 1,
        },
        voters: [{ id: vote.voterId, address: 'etcd' }],
      });
    // A careless node bids although it has seen a lease.
    const proposes = record && (!obstacleTo(preVote, record, nodeId) || host.random.fraction() < 0.3);
    const lease =
      proposes &&
      (await elect(
        { host, voterClient, nodeId, timeoutMs, maySendHeartbeat: () => true, mustRunOut: () => false },
        preVote,
        record,
      ));
    if (lease) leases.push(Object.assign(lease, { process }));
    await sleep(host.clock, (lease ? 8000 : 500) * host.random.fraction());
    if (lease && host.random.fraction() < 0.3) await lease.resign();
    if (lease) lease.end(new Error('silent'));
  }
}

test.each(seeds(4))('no two nodes hold a lease at once, and no epoch is won twice: seed %i', async (seed) => {
  const world = new World(seed);
  const { dice } = world;
  const etcd = Object.assign(new SimEtcd(world), { slowShare: 0.05 });
  const leases = [];
  const processes = ['a', 'b', 'c'].map((name) => {
    const process = Object.assign(world.machine(name), { rate: 0.975 + 0.05 * dice.fraction() }).start();
    process.call(() => contend(process, etcd, name.repeat(16), leases)).catch(rethrowBug);
    return process;
  });
  const overlap = () => leases.filter((lease) => lease.hasLease()).length > 1;
  for (let step = 0; step < 150; step++) {
    const process = processes[dice.below(3)];
    const fault = dice.below(3);
    if (fault === 0) process.pause();
    if (fault === 1) etcd.cutOff.add(process.machine);
    expect(await world.scheduler.run(overlap, 5000 * dice.fraction())).toBe(false);
    process.resume();
    etcd.cutOff.clear();
  }
  const epochs = leases.map(({ epoch }) => epoch);
  expect(new Set(epochs).size).toBe(epochs.length);
  expect(new Set(leases.map(({ process }) => process)).size).toBe(3);
});

test.each(seeds(3))('no acknowledged write is lost as peers, owners and etcd fail: seed %i', async (seed) => {
  const story = await FleetStory.withPeers(['p', 'q', 'r', 's'], {
    seed,
    fence: seed % 2 ? 'epoch' : 'lease',
  });
  const { dice, network } = story.world;
  const settings = { copies: 1 + dice.below(2), writebackDelayMs: 8000, ioTimeoutMs: 600_000 };
  let served = await story.serve('a0', settings);
  const acknowledged = new Array(8).fill(0);
  const sent = [...acknowledged];
  let writes = [];
  /** A block has one write at a time, and each a higher value. */
  const writeFor = async (durationMs) => {
    for (const endMs = story.world.nowMs + durationMs; story.world.nowMs < endMs;) {
      const block = dice.below(sent.length);
      if (writes[block]?.outcome !== 'waiting' && sent[block] < 255)
        writes[block] = served.beginWrite(block, ++sent[block]);
      await story.wait(400 * dice.fraction());
      writes.forEach(({ outcome }, at) => {
        expect(outcome).toMatch(/waiting|done/);
        if (outcome === 'done') acknowledged[at] = sent[at];
      });
    }
  };
  const check = (values) =>
    values.forEach((value, at) => expect([acknowledged[at], sent[at]], `block ${at}`).toContain(value));
  const aWhile = () => writeFor(9000 * dice.fraction());
  const aReplica = () => story.peers.get(served.inSync()[0] ?? 'p:1');
  const faults = [
    async function replicaRestarts() {
      const peer = aReplica();
      peer.kill();
      await aWhile();
      await story.replica(peer.machine.name);
    },
    async function replicaIsCutOff() {
      const repair = network.partition(aReplica().machine);
      await aWhile();
      repair();
    },
    async function replicaIsEmptied() {
      const { address } = aReplica();
      await story.empty(address).catch(rethrowBug);
      await aWhile();
      await story.empty(address, false).catch(rethrowBug);
    },
    async function ownerIsCutOff() {
      const repair = network.partition(served.process.machine);
      story.etcd.cutOff.add(served.process.machine);
      await writeFor(15_000 * dice.fraction());
      story.etcd.cutOff.clear();
      repair();
    },
    async function etcdIsDown() {
      story.etcd.isDown = true;
      await aWhile();
      story.etcd.isDown = false;
    },
    async function ownerDies(step) {
      const { machine } = served.process;
      // A transferee is rightly refused while the record says that dirty data has no copy.
      const isInherited =
        served.inSync().length > 0 && served.status().state === 'serving' && dice.chance(0.5);
      served.kill();
      await story.wait(9000 * dice.fraction());
      served = await story.serve(isInherited ? `a${step}` : machine.name, settings).catch((error) => {
        expect(error.code).toBe('OWNED');
        return story.serve(machine.name, settings);
      });
      writes = [];
      const values = await served.read(...sent.keys());
      check(values);
      values.forEach((value, at) => (acknowledged[at] = value));
    },
  ];
  story.etcd.slowShare = 0.02;
  for (let step = 1; step <= 12; step++) {
    await aWhile();
    const fault = faults[dice.below(faults.length)];
    story.world.note('test', fault.name);
    await fault(step);
  }
  await story.until(() => served.status().state === 'serving');
  await writeFor(2000);
  served.kill();
  await story.wait(60_000);
  story.etcd.slowShare = 0;
  // It died just after it lost its only replica. The record must say so, and its cache must have the rest.
  if ((await story.overview()).volumes[0].unprotected)
    await (await story.serve(served.process.machine.name, settings)).drain();
  expect(Math.max(...acknowledged)).toBeGreaterThan(0);
  check(story.onSource(...sent.keys()));
});
