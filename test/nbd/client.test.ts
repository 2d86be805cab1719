import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { exerciseSource } from '../support/exercise-source.js';
import { MemoryDevice } from '../support/memory-device.js';
import {
  scratchFolder,
  scratchImage,
  startForgetfulNbdkit,
  startNbdkit,
  startNbdProgram,
  startNbdServer,
} from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { freePort } from '../support/ports.js';
import { openSession, readBytes, serve, stall } from './rig.js';

const SIZE_BYTES = 6 * MIB;
const STRICT = ['blocksize-minimum=4096', 'blocksize-maximum=64K', 'blocksize-error-policy=error'];

function startQemu(image) {
  return startNbdProgram('qemu-nbd', (port) =>
    `-t -e 4 -f raw -x disk --discard=unmap -b 127.0.0.1 -p ${port} ${image}`.split(' '),
  );
}

describe('the client reads what it wrote, and a flush brings it to the image of', () => {
  const servers = {
    nbdkit: ['nbdkit', (image) => startNbdkit('file', image)],
    'nbdkit with simple replies': ['nbdkit', (image) => startNbdkit('--no-sr', 'file', image)],
    'nbdkit without fixed newstyle': ['nbdkit', (image) => startNbdkit('--mask-handshake=0', 'file', image)],
    'nbdkit with strict limits': [
      'nbdkit',
      (image) => startNbdkit('--filter=blocksize-policy', 'file', image, ...STRICT),
    ],
    'nbdkit without zeroing or FUA': [
      'nbdkit',
      (image) => startNbdkit('--filter=nozero', '--filter=fua', 'file', image),
    ],
    'qemu-nbd': ['qemu-nbd', startQemu],
    'a bare nbd-server': ['nbd-server', startNbdServer],
    'nbd-server with flush and trim': [
      'nbd-server',
      (image) => startNbdServer(image, 'flush = true', 'fua = true', 'trim = true'),
    ],
  };
  for (const [name, [tool, start]] of Object.entries(servers)) {
    testNeeding(tool)(name, async () => {
      const image = scratchImage(SIZE_BYTES);
      const session = await openSession(`${(await start(image)).uri}/disk`, {
        claim: { volumeId: '0'.repeat(16), epoch: 1 },
      });
      expect(session).toMatchObject({ fence: 'lease', facts: { sizeBytes: SIZE_BYTES } });
      const model = await exerciseSource(session);
      await session.release();
      await session.close();
      expect(readFileSync(image).equals(model)).toBe(true);
      expect(await session.ended).toMatchObject({ code: 'CLOSED' });
    });
  }
});

// In this style nbdkit 1.32 refuses the flushes, trims and zeroes that it advertises.
testNeeding('nbdkit')('an oldstyle server is written and read', async () => {
  const session = await openSession((await startNbdkit('--oldstyle', 'memory', '1M')).uri);
  await session.write(1, Buffer.of(1));
  expect(await readBytes(session, 0, 2)).toEqual(Buffer.of(0, 1));
});

test('our client and our server agree', async () => {
  const device = new MemoryDevice(SIZE_BYTES + 1);
  expect((await exerciseSource(await openSession((await serve(device)).uri))).equals(device.bytes)).toBe(
    true,
  );
});

testNeeding('nbdkit')('the last byte of an odd size is written, and no request passes the end', async () => {
  for (const sizeBytes of [1, 511, 4608, 241_059, 2 * MIB + 512]) {
    const image = scratchImage(sizeBytes);
    const session = await openSession((await startNbdkit('file', image)).uri);
    await session.write(sizeBytes - 1, Buffer.of(7), { fua: true });
    expect([session.info.sizeBytes, readFileSync(image).indexOf(7)]).toEqual([sizeBytes, sizeBytes - 1]);
  }
});

testNeeding('nbdkit')('32 MiB at offset 512 pass through a source that takes 1 MiB', async () => {
  const limits = ['blocksize-minimum=4096', 'blocksize-maximum=1M', 'blocksize-error-policy=error'];
  const session = await openSession(
    (await startNbdkit('--filter=blocksize-policy', 'memory', '33M', ...limits)).uri,
  );
  const data = randomBytes(32 * MIB);
  await session.write(512, data);
  expect((await readBytes(session, 512, data.length)).equals(data)).toBe(true);
});

testNeeding('nbdkit')('8 GiB are trimmed and zeroed in one call, up to the exact byte', async () => {
  const session = await openSession((await startNbdkit('memory', '8G')).uri);
  for (const offset of [0, 0xfffff000 - 1]) await session.write(offset, Buffer.of(1, 2));
  await session.trim(0, 0xfffff000);
  await session.zero(0, 0xfffff000, { mayPunch: true });
  expect([...(await readBytes(session, 0, 2)), ...(await readBytes(session, 0xfffff000 - 1, 2))]).toEqual([
    0, 0, 0, 2,
  ]);
});

testNeeding('qemu-nbd')('extents tell data from holes, and stay inside the range', async () => {
  const session = await openSession(`${(await startQemu(scratchImage(SIZE_BYTES))).uri}/disk`);
  await session.write(MIB, randomBytes(MIB), { fua: true });
  expect(await session.extents(MIB / 2 + 1, MIB)).toMatchObject([
    { lengthBytes: MIB / 2 - 1, zero: true },
    { lengthBytes: MIB / 2 + 1, zero: false, hole: false },
  ]);
});

testNeeding('nbdkit')('a FUA write is durable even where the server lacks FUA', async () => {
  const image = scratchImage(MIB);
  const server = await startNbdkit('--filter=fua', '--filter=cache', 'file', image, 'cache=writeback');
  await (await openSession(server.uri)).write(0, Buffer.alloc(512, 5), { fua: true });
  expect(readFileSync(image)[0]).toBe(5);
});

testNeeding('nbdkit')('after a restart that forgot a write, no flush of that session succeeds', async () => {
  const server = await startForgetfulNbdkit(MIB);
  const session = await openSession(server.uri);
  await session.write(0, Buffer.alloc(4096, 1));
  await server.restart();
  await expect(session.flush()).rejects.toMatchObject({ code: 'UNREACHABLE' });
  expect(await session.ended).toMatchObject({ code: 'UNREACHABLE' });
  expect(await readBytes(await openSession(server.uri), 0, 1)).toEqual(Buffer.of(0));
});

testNeeding('nbdkit')('a failed request is an error, and the session goes on', async () => {
  const faults = ['error=ENOSPC', 'error-pwrite-rate=100%'];
  const session = await openSession((await startNbdkit('--filter=error', 'memory', '1M', ...faults)).uri);
  await expect(session.write(0, Buffer.alloc(512))).rejects.toMatchObject({ code: 'NO_SPACE' });
  expect(await readBytes(session, 0, 1)).toEqual(Buffer.of(0));
});

testNeeding('nbdkit')('a frozen server times a request out, and then a connection', async () => {
  const server = await startNbdkit('memory', '1M');
  const session = await vi.waitFor(() => openSession(server.uri, {}, { timeoutMs: 500 }), 30_000);
  server.signal('SIGSTOP');
  await expect(
    vi.waitFor(
      () =>
        session.flush().then(
          () => Promise.reject(new Error('not frozen yet')),
          (error) => error,
        ),
      30_000,
    ),
  ).resolves.toMatchObject({ code: 'TIMEOUT' });
  expect(await session.ended).toMatchObject({ code: 'TIMEOUT' });
  await expect(openSession(server.uri, {}, { timeoutMs: 100 })).rejects.toMatchObject({
    code: 'UNREACHABLE',
  });
});

testNeeding('nbdkit')('a read-only export is known as such', async () => {
  const session = await openSession((await startNbdkit('-r', 'memory', '1M')).uri);
  expect(session.info.readOnly).toBe(true);
  await expect(session.zero(0, 512)).rejects.toMatchObject({ code: 'READ_ONLY' });
});

test('a failed flush ends the session, so that a second cannot vouch for the writes', async () => {
  const device = new MemoryDevice(MIB);
  const session = await openSession((await serve(device)).uri);
  device.before = () => Promise.reject(new Error('lost'));
  await expect(session.flush()).rejects.toMatchObject({ code: 'IO' });
  device.before = undefined;
  await expect(session.flush()).rejects.toMatchObject({ code: 'IO' });
});

test('the lease is checked when a command leaves, not when it is queued', async () => {
  const device = new MemoryDevice(MIB);
  let leased = true;
  const session = await openSession((await serve(device)).uri, { maySend: () => leased });
  const answer = stall(device);
  const writes = Promise.allSettled(
    Array.from({ length: 200 }, (_, index) => session.write(index * 512, Buffer.alloc(512, 1))),
  );
  await vi.waitUntil(() => device.requests.length === 128, 30_000);
  leased = false;
  answer();
  expect((await writes).at(-1)).toMatchObject({ reason: { code: 'NO_LEASE' } });
  expect(device.requests).toHaveLength(128);
});

test('close waits for the requests in flight', async () => {
  const device = new MemoryDevice(MIB);
  const session = await openSession((await serve(device)).uri);
  await Promise.all([session.write(1, Buffer.of(1)), session.close()]);
  expect(device.bytes[1]).toBe(1);
});

test('each way of failing to open has its code', async () => {
  const { uri } = await serve(new MemoryDevice(MIB));
  const codeOf = (target, options?) =>
    nbdConnector(target)
      .open(options)
      .catch((error) => error.code ?? error.message);
  expect(await codeOf(`nbd://127.0.0.1:${await freePort()}`)).toBe('UNREACHABLE');
  expect(await codeOf(`nbd+unix://?socket=${scratchFolder()}/none`)).toBe('UNREACHABLE');
  expect(await codeOf(`${uri}/unknown`)).toBe('NOT_FOUND');
  expect(await codeOf(uri.replace('nbd', 'nbds'))).toBe('DENIED');
  const check = ({ sizeBytes }) => {
    throw new Error(`wrong size ${sizeBytes}`);
  };
  expect(await codeOf(uri, { check })).toBe(`wrong size ${MIB}`);
});

test('a hole that is not said to read as zeros is zeroed all the same', async () => {
  const device = new MemoryDevice(MIB);
  device.bytes.fill(1);
  device.extents = async (_, lengthBytes) => [{ lengthBytes, hole: true, zero: false }];
  const session = await openSession((await serve(device)).uri);
  await session.zero(0, MIB, { mayPunch: true });
  expect(device.bytes.some(Boolean)).toBe(false);
});
