import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { startTgt, withTgt } from '../iscsi/support.js';
import { startEtcd } from '../support/etcd.js';
import { runTool, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { freeAddress } from '../support/ports.js';
import { eventually, scratchFolder, startReplica, startServe, startStore } from '../support/processes.js';

const filled = (byte) => Buffer.alloc(4096, byte);

async function write(server, byte) {
  const client = await nbdConnector(server.uri).open();
  await client.write(MIB, filled(byte));
  await client.close();
}

async function read(server) {
  const client = await eventually(() => nbdConnector(server.uri).open());
  const found = Buffer.alloc(4096);
  await client.read(MIB, found);
  await client.close();
  return found[0];
}

/** Returns the owner and the standby. */
async function pair(source, flags = {}, flagsOf = () => ({})) {
  const peers = [await freeAddress(), await freeAddress()];
  const common = { source, name: 'db', standby: true, replica: peers, ...flags };
  const hosts = await Promise.all(
    peers.map((peer, at) =>
      startServe({ ...common, 'peer-listen': peer, 'host-name': `host${at}`, ...flagsOf(at) }),
    ),
  );
  await eventually(async () => (await hosts[0].volume()).failover.ready);
  return (await hosts[0].volume()).state === 'standby' ? hosts.toReversed() : hosts;
}

const store = () => startStore(scratchImage(16 * MIB));

test('hooks follow the volume through a handover and a failover, and a standby has no clients', async () => {
  const log = join(scratchFolder(), 'hooks');
  const heard = () => (existsSync(log) ? readFileSync(log, 'utf8').trim().split('\n') : []);
  const [first, second] = await pair((await store()).uri, {}, (at) => ({
    'on-promote': `echo up ${at} $HOOK_VOLUME >>${log}`,
    'on-demote': `echo down ${at} >>${log}`,
  }));
  const [one, two] = [first, second].map(({ flags }) => flags['host-name'].at(-1));
  await write(first, 1);
  await expect(nbdConnector(second.uri).open()).rejects.toThrow();
  expect((await second.run('status')).stdout).toMatch(
    /^Standing by.*Role +standby of host.*Failover +ready/s,
  );
  expect((await second.run('drain')).stderr).toMatch(/is a standby. Run this on host/);

  expect((await first.run('handover')).stdout).toMatch(/owns the volume now, and this host is its standby/);
  expect(await read(second)).toBe(1);
  await write(second, 2);
  await eventually(async () => (await first.volume()).failover.ready);
  await second.kill();
  expect(await read(first)).toBe(2);
  await eventually(() => heard().length === 4);
  expect((await (await second.restart()).volume()).state).toBe('standby');
  await eventually(() => heard().length === 5);
  expect(heard()).toEqual([`up ${one} db`, `down ${one}`, `up ${two} db`, `up ${one} db`, `down ${two}`]);
});

test('a failing hook shows in status, and calls a handover off', async () => {
  const [owner] = await pair((await store()).uri, { 'on-promote': 'exit 3', 'on-demote': 'exit 4' });
  expect((await owner.run('status')).stdout).toMatch(/^Check the setup.*--on-promote command exited 3/s);
  expect((await owner.run('handover')).stderr).toMatch(/called off.*--on-demote command exited 4/);
  await write(owner, 1);
  expect((await owner.volume()).state).toBe('serving');
});

withTgt('a standby takes an iSCSI reservation over', async () => {
  const tgt = await startTgt();
  const witness = await startReplica({ capacity: 0 });
  const [owner, standby] = await pair(tgt.uri, { witness: witness.peer });
  await write(owner, 1);
  await owner.kill();
  expect(await read(standby)).toBe(1);
  expect((await standby.run('drain')).code).toBe(0);
  expect([(await standby.volume()).fence, tgt.peek(MIB, 1)[0]]).toEqual(['reservation', 1]);
});

testNeeding('etcd')('two hosts of a fleet find each other, and one follows the other', async () => {
  const { urls } = await startEtcd();
  const [owner, standby] = await pair((await store()).uri, { replica: undefined, etcd: urls, copies: 1 });
  await write(owner, 1);
  await owner.kill();
  expect(await read(standby)).toBe(1);
});

testNeeding('qemu-io')(
  "qemu's reconnect-delay rides out a planned restart, and without it a guest gets an error",
  async () => {
    const server = await startServe({ source: (await store()).uri, replica: (await startReplica()).peer });
    const [host, port] = server.nbd.split(':');
    const guest = (more) =>
      runTool(
        'qemu-io',
        '--image-opts',
        `driver=nbd,server.type=inet,server.host=${host},server.port=${port}${more}`,
        ...['write -P 7 0 4k', 'sleep 5000', 'read -P 7 0 4k'].flatMap((command) => ['-c', command]),
      );
    const guests = Promise.allSettled([guest(',reconnect-delay=120'), guest('')]);
    await eventually(async () => (await server.volume()).counters.writes === 2);
    server.signal('SIGUSR2');
    expect(await server.exited).toBe(0);
    await new Promise((resolve) => setTimeout(resolve, 5000));
    await server.restart();
    expect((await guests).map(({ status }) => status)).toEqual(['fulfilled', 'rejected']);
  },
);
