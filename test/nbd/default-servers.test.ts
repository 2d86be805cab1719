// Real servers as they come: belay works with each, or says which setting to change.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, vi } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import {
  runTool,
  scratchFolder,
  scratchImage,
  startNbdkit,
  startNbdProgram,
  startNbdServer,
} from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { eventually, startReplica, startServe } from '../support/processes.js';

const SIZE_BYTES = 256 * MIB;

async function open(uri) {
  const session = await nbdConnector(`${uri}/disk`).open();
  onTestFinished(() => session.close());
  return session;
}

describe('a thin disk stays thin when all of it is trimmed, on', () => {
  const servers = {
    nbdkit: (image) => startNbdkit('file', image),
    'qemu-nbd': (image) =>
      startNbdProgram('qemu-nbd', (port) => `-t -f raw -x disk -b 127.0.0.1 -p ${port} ${image}`.split(' ')),
    'qemu-storage-daemon': (image) =>
      startNbdProgram('qemu-storage-daemon', (port) => [
        `--blockdev=driver=file,node-name=disk,filename=${image}`,
        `--nbd-server=addr.type=inet,addr.host=127.0.0.1,addr.port=${port}`,
        '--export=type=nbd,id=disk,node-name=disk,writable=on',
      ]),
    'nbd-server': (image) => startNbdServer(image, 'trim = true'),
  };
  for (const [tool, start] of Object.entries(servers)) {
    testNeeding(tool)(tool, async () => {
      const image = scratchImage(SIZE_BYTES);
      const session = await open((await start(image)).uri);
      await session.write(100 * MIB, Buffer.alloc(MIB, 7));
      await session.zero(0, SIZE_BYTES, { mayPunch: true, fua: true });
      const found = Buffer.alloc(MIB, 1);
      await session.read(100 * MIB, found);
      expect(found.equals(Buffer.alloc(MIB))).toBe(true);
      expect(statSync(image).blocks * 512).toBeLessThan(2 * MIB);
    });
  }
});

testNeeding('nbdkit')('a hole covers data that the block status of a caching server overlooks', async () => {
  const server = await startNbdkit('--filter=cache', 'file', scratchImage(4 * MIB), 'cache=writeback');
  const session = await open(server.uri);
  for (const value of [1, 2]) {
    await session.write(value * MIB, Buffer.alloc(4096, value));
    await session.zero(0, 4 * MIB, { mayPunch: true });
    const found = Buffer.alloc(4096, 9);
    await session.read(value * MIB, found);
    expect(found[0]).toBe(0);
  }
});

testNeeding('nbdkit')('a server that keeps answering is not timed out, however long its queue', async () => {
  const server = await startNbdkit('--threads=1', '--filter=delay', 'memory', '1M', 'wdelay=20ms');
  const session = await nbdConnector(server.uri).open({ maxSilenceMs: () => 1500 });
  const writes = Array.from({ length: 110 }, (_, at) => session.write(at * 4096, Buffer.alloc(4096)));
  await expect(Promise.all(writes)).resolves.toHaveLength(110);
  await session.close();
});

testNeeding('nbd-server')(
  'nbd-server offers no flush, and the start and the status name its setting',
  async () => {
    const server = await startNbdServer(scratchImage(MIB));
    const served = await startServe({ source: `${server.uri}/disk` });
    expect(served.stderr).toMatch(/flush = true/);
    expect((await served.volume()).warnings).toEqual([expect.stringMatching(/flush = true/)]);
  },
);

/** It takes one client, and without `-t` exits when that has left. */
async function startBareQemu(image, ...flags) {
  const socket = join(scratchFolder(), 'socket');
  const child = spawn('qemu-nbd', [
    ...flags,
    '-f',
    'raw',
    '-k',
    socket,
    '--trace',
    'nbd_co_receive_request_decode_type',
    image,
  ]);
  const server = { uri: `nbd+unix:///?socket=${socket}`, socket, said: '', exited: once(child, 'close') };
  child.stderr.on('data', (text) => (server.said += text));
  onTestFinished(() => void child.kill('SIGKILL'));
  await vi.waitUntil(() => existsSync(socket), 30_000);
  return server;
}

testNeeding('qemu-nbd', 'qemu-io')('a server for one connection is served, and is told goodbye', async () => {
  const image = scratchImage(MIB);
  const server = await startBareQemu(image);
  const served = await startServe({ source: server.uri });
  await runTool('qemu-io', '-f', 'raw', '-c', 'write -P 7 0 4k', served.uri);
  expect(await served.stop()).toBe(0);
  await server.exited;
  expect(readFileSync(image)[0]).toBe(7);
  expect(server.said.match(/\(disconnect\)/g)).toHaveLength(1);
});

testNeeding('qemu-nbd')('a server that would lock a takeover out is named in the status', async () => {
  const server = await startBareQemu(scratchImage(MIB), '-t');
  const replica = await startReplica({ 'allow-source': server.socket });
  const served = await startServe({ source: server.uri, replica: replica.peer, 'heartbeat-timeout': '2s' });
  await eventually(async () => (await served.volume()).warnings.some((warning) => /--shared/.test(warning)));
});
