import { readdirSync } from 'node:fs';
import { Duplex } from 'node:stream';
import { expect, test, vi } from 'vitest';
import { SharedMemory } from '../../nbd/allowance.js';
import { counted, uint16, uint32 } from '../../nbd/fields.js';
import { HandshakeStream } from '../../nbd/handshake-stream.js';
import { Command, Errno, Option, Reply } from '../../nbd/protocol.js';
import { ServerHandshake } from '../../nbd/server-handshake.js';
import { Transmission } from '../../nbd/transmission.js';
import { BelayError } from '../../src/errors.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { Wire } from '../../src/net/wire.js';
import { systemClock } from '../../src/system/clock.js';
import { Slab } from '../../src/util/slab.js';
import { KIB, MIB } from '../../src/util/units.js';
import { exerciseSource } from '../support/exercise-source.js';
import { MemoryDevice } from '../support/memory-device.js';
import {
  CLIENT_FLAGS,
  dial,
  dialExport,
  goOption,
  mutate,
  openSession,
  option,
  readBytes,
  readToClose,
  request,
  serve,
  stall,
  turn,
} from './rig.js';

const TIMEOUT_MS = 30_000;
const DISC = request(Command.DISC, 0, 0, 0);

/** Runs the server's two parsers on input that arrives in exactly these pieces. */
async function converse(pieces, device = new MemoryDevice(64 * KIB)) {
  const writes = [];
  const write = (bytes, _, done) => done(void writes.push(Buffer.from(bytes)));
  const socket = Object.assign(new Duplex({ read() {}, write }), { setNoDelay() {} });
  const memory = new SharedMemory();
  const served = (async () => {
    const stream = new HandshakeStream(socket);
    const open = async (name) => (name === '' ? { name, device, token: device } : undefined);
    const agreement = await new ServerHandshake(stream, { list: () => [], open }).negotiate();
    const host = { clock: systemClock, memory, connections: () => 1, failed() {} };
    return agreement && new Transmission(new Wire(stream.detach()), agreement, host).finished;
  })().catch((error) => error);
  for (const piece of pieces) await turn(socket.push(piece));
  socket.push(null);
  return { reason: await served, output: Buffer.concat(writes), device, memory };
}

const CONVERSATION = Buffer.concat([
  CLIENT_FLAGS,
  option(99, 'unknown'),
  option(Option.STRUCTURED_REPLY),
  option(Option.SET_META_CONTEXT, counted(''), uint32(1), counted('base:allocation')),
  goOption(),
  request(Command.WRITE, 0xfedcba9876543210n, 3, 5),
  Buffer.from('hello'),
  request(Command.WRITE, 2, 64 * KIB, 3),
  Buffer.from('far'),
  request(Command.WRITE_ZEROES, 3, 4, 1),
  request(Command.READ, 0xffffffffffffffffn, 3, 5),
  request(Command.BLOCK_STATUS, 5, 0, 512),
  request(42, 6, 0, 0),
  DISC,
]);

test('the answer is the same wherever the input is split', async () => {
  const { output } = await converse([CONVERSATION]);
  for (const part of [
    'fedcba9876543210',
    `${'ff'.repeat(8)}0000000d0000000000000003${Buffer.from('h\0llo').toString('hex')}`,
  ]) {
    expect(output.toString('hex')).toContain(part);
  }
  const splits = [[...CONVERSATION].map((byte) => Buffer.of(byte))];
  for (let at = 1; at < CONVERSATION.length; at++)
    splits.push([CONVERSATION.subarray(0, at), CONVERSATION.subarray(at)]);
  // Block status takes a moment, so its reply may change places with the next.
  const sorted = (bytes) => Buffer.from(bytes).sort().toString('hex');
  for (const pieces of splits) {
    const answer = (await converse(pieces)).output;
    expect(answer.subarray(0, -48).toString('hex')).toBe(output.subarray(0, -48).toString('hex'));
    expect(sorted(answer.subarray(-48))).toBe(sorted(output.subarray(-48)));
  }
});

test('damaged input ends in an orderly close, keeps no memory, and asks the device nothing out of range', async () => {
  const codes = new Set();
  for (let seed = 1; seed <= 1000; seed++) {
    const { reason, device, memory } = await converse(mutate(CONVERSATION, new SeededRandom(seed)));
    expect(reason === undefined || reason instanceof BelayError, `seed ${seed}: ${reason}`).toBe(true);
    expect([memory.usedBytes, memory.activeCount], `seed ${seed}`).toEqual([0, 0]);
    const strays = device.requests.filter(({ offset, lengthBytes }) => offset + lengthBytes > 64 * KIB);
    expect(strays, `seed ${seed}`).toEqual([]);
    codes.add(reason?.code);
  }
  expect([...codes]).toEqual(expect.arrayContaining(['PROTOCOL', 'UNREACHABLE', 'CLOSED']));
});

test.each([
  ['an unknown option', option(99, 'x'), Reply.ERR_UNSUP],
  ["belay store's option", option(Option.STORE, '{}'), Reply.ERR_UNSUP],
  ['LIST with data', option(Option.LIST, 'x'), Reply.ERR_INVALID],
  ['a name longer than its option', option(Option.GO, uint32(9), uint16(0)), Reply.ERR_INVALID],
  [
    'a context before structured replies',
    option(Option.SET_META_CONTEXT, counted(''), uint32(0)),
    Reply.ERR_INVALID,
  ],
  ['STARTTLS without credentials', option(Option.STARTTLS), Reply.ERR_POLICY],
  ['a huge option', option(Option.GO, Buffer.alloc(100 * KIB)), Reply.ERR_TOO_BIG],
])('%s is refused, and negotiation goes on', async (_, bytes, refusal) => {
  const { output, device } = await converse([
    CLIENT_FLAGS,
    bytes,
    goOption(),
    request(Command.FLUSH, 1, 0, 0),
    DISC,
  ]);
  expect(output.readUInt32BE(18 + 12)).toBe(refusal);
  expect(device.requests).toMatchObject([{ kind: 'flush' }]);
});

test('the writes of one sweep reach the device together, and fail together', async () => {
  const device = new MemoryDevice(MIB);
  let batch;
  const batchSizes = [];
  device.write = () => {
    if (!batch) batchSizes.push(0);
    batchSizes[batchSizes.length - 1]++;
    return (batch ??= Promise.resolve().then(() => {
      batch = undefined;
      throw new BelayError('NO_SPACE', 'Full.');
    }));
  };
  const socket = await dialExport((await serve(device)).port);
  const writes = [1, 2, 3].flatMap((cookie) => [request(Command.WRITE, cookie, 0, 1), Buffer.of(1)]);
  socket.end(Buffer.concat([...writes, DISC]));
  const output = await readToClose(socket);
  expect(batchSizes).toEqual([3]);
  expect([0, 16, 32].map((at) => [output[at + 7], output[at + 15]])).toEqual(
    [1, 2, 3].map((cookie) => [Errno.ENOSPC, cookie]),
  );
});

test('a client that says goodbye and shuts its side still gets its replies', async () => {
  const device = new MemoryDevice(MIB);
  device.before = () => new Promise((resolve) => setTimeout(resolve, 50));
  const socket = await dialExport((await serve(device)).port);
  socket.end(Buffer.concat([request(Command.READ, 1, 0, 100), DISC]));
  expect(await readToClose(socket)).toHaveLength(116);
});

test('a thousand rude clients leave no descriptor, connection or log line behind', async () => {
  const device = new MemoryDevice(MIB);
  device.before = turn;
  const { server, port, logger } = await serve(device);
  const descriptors = () => readdirSync('/dev/fd').length;
  const before = descriptors();
  const reads = Buffer.concat(
    Array.from({ length: 16 }, (_, cookie) => request(Command.READ, cookie, 0, 64 * KIB)),
  );
  for (let round = 0; round < 1000; round++) {
    (await dial(port)).destroy();
    const socket = await dialExport(port);
    socket.write(reads, () => socket[round % 2 ? 'destroy' : 'resetAndDestroy']());
  }
  await vi.waitUntil(() => server.connections === 0 && descriptors() <= before, TIMEOUT_MS);
  expect(logger.lines).toEqual([]);
  expect(Slab.scarce).toBe(false);
});

test('256 clients that never finish hold bounded memory, and others are served meanwhile', async () => {
  const device = new MemoryDevice(32 * MIB);
  const { server, port, uri } = await serve(device);
  const take = vi.spyOn(Slab, 'take');
  const greedy = [
    Buffer.concat(Array.from({ length: 64 }, (_, cookie) => request(Command.READ, cookie, 0, MIB))),
    request(Command.READ, 1, 0, 32 * MIB),
    Buffer.concat([request(Command.WRITE, 1, 0, 4 * MIB), Buffer.alloc(40 * KIB)]),
    Buffer.concat([request(Command.WRITE, 1, 0, 32 * MIB), Buffer.alloc(40 * KIB)]),
  ];
  const sockets = [];
  for (let index = 0; index < 256; index++) sockets.push(await dialExport(port));
  sockets.forEach((socket, index) => socket.write(greedy[index % greedy.length]));
  const session = await openSession(uri);
  const data = Buffer.alloc(9 * MIB, 'abc');
  await session.write(1, data);
  expect((await readBytes(session, 1, data.length)).equals(data)).toBe(true);
  const held = [...new Set(take.mock.results.map(({ value }) => value))].filter((slab) => slab.holders > 0);
  take.mockRestore();
  const heldBytes = held.reduce((sum, slab) => sum + slab.bytes.length, 0);
  expect(heldBytes).toBeGreaterThan(8 * MIB);
  expect(heldBytes).toBeLessThan(64 * MIB);
  for (const socket of sockets) socket.destroy();
  await vi.waitUntil(() => server.connections === 1, TIMEOUT_MS);
  expect(Slab.scarce).toBe(false);
});

test('while memory is short, long simple replies arrive whole, and a late failure hangs up', async () => {
  const device = new MemoryDevice(32 * MIB);
  device.bytes.fill('pattern', 0, MIB);
  const { port } = await serve(device);
  (await dialExport(port)).write(request(Command.READ, 1, 0, 32 * MIB));
  await vi.waitUntil(() => device.requests.length === 1, TIMEOUT_MS);
  device.before = ({ offset }) =>
    offset === 3 * MIB ? Promise.reject(new BelayError('IO', 'Bad.')) : undefined;
  const socket = await dialExport(port);
  socket.write(
    Buffer.concat([0, 3, 2.5].map((mib, cookie) => request(Command.READ, cookie, mib * MIB, MIB))),
  );
  const output = await readToClose(socket);
  expect(output.subarray(16, 16 + MIB).equals(device.bytes.subarray(0, MIB))).toBe(true);
  expect(output.readUInt32BE(16 + MIB + 4)).toBe(Errno.EIO);
  expect(output.length).toBe(3 * 16 + 1.5 * MIB);
});

test('a stalled device gets a bounded number of requests, and the rest follow', async () => {
  const device = new MemoryDevice(MIB);
  const answer = stall(device);
  const { port, uri } = await serve(device);
  const socket = await dialExport(port);
  socket.write(Buffer.concat([...Array(20_000).fill(request(Command.FLUSH, 1, 0, 0)), DISC]));
  await vi.waitUntil(() => device.requests.length >= 6144, TIMEOUT_MS);
  await openSession(uri);
  expect(device.requests).toHaveLength(6144);
  answer();
  expect(await readToClose(socket)).toHaveLength(20_000 * 16);
});

test('many connections at once each get their own bytes', async () => {
  const { server, uri } = await serve(new MemoryDevice(1));
  const clients = Array.from({ length: 12 }, async (_, index) => {
    const device = new MemoryDevice(3 * MIB);
    device.before = index % 2 ? turn : undefined;
    server.add(String(index), device);
    return (await exerciseSource(await openSession(`${uri}/${index}`), index)).equals(device.bytes);
  });
  expect(await Promise.all(clients)).not.toContain(false);
});

test('handshakes are limited in time, number and size', async () => {
  const device = new MemoryDevice(MIB);
  const hasty = await serve(device, { handshakeTimeoutMs: 50 });
  await readToClose(await dial(hasty.port));
  expect(hasty.logger.lines).toEqual([expect.stringContaining('took too long')]);

  const { port, uri } = await serve(device, { maxNegotiating: 2, handshakeTimeoutMs: 3_600_000 });
  const oldest = readToClose(await dial(port));
  await dial(port);
  await openSession(uri);
  await oldest;

  const talker = await dial(port);
  talker.write(Buffer.concat([CLIENT_FLAGS, option(99, Buffer.alloc(2 * MIB))]));
  expect((await readToClose(talker)).length).toBeLessThanOrEqual(18);
});

test('a client beyond the limit is told so, and gets in later', async () => {
  const { server, uri } = await serve(new MemoryDevice(MIB), { maxConnections: 1 });
  const first = await openSession(uri);
  await expect(openSession(uri)).rejects.toThrow(/limit of 1 connections/);
  await first.close();
  await vi.waitUntil(() => server.connections === 0, TIMEOUT_MS);
  await openSession(uri);
});

test('the empty name selects the only export, unless that is turned off', async () => {
  const { server, uri } = await serve(new MemoryDevice(MIB));
  server.add('second', new MemoryDevice(MIB));
  await expect(openSession(uri)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  const strict = await serve(new MemoryDevice(MIB), { defaultExport: false });
  await expect(openSession(strict.uri)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(() => server.add('second', new MemoryDevice(1))).toThrow(/exported already/);
});

test('removing an export answers what has started, and leaves other exports alone', async () => {
  const device = new MemoryDevice(MIB);
  const { server, uri } = await serve(device);
  server.add('other', new MemoryDevice(MIB));
  const [session, other] = [await openSession(`${uri}/disk`), await openSession(`${uri}/other`)];
  const answer = stall(device);
  const write = session.write(0, Buffer.alloc(512, 1));
  await vi.waitUntil(() => device.requests.length === 1, TIMEOUT_MS);
  const landedAtRemoval = server.remove('disk').then(() => device.bytes[0]);
  await other.flush();
  answer();
  await Promise.all([write, session.ended]);
  expect(await landedAtRemoval).toBe(1);
  await expect(openSession(`${uri}/disk`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('close is not held up by clients that are silent, half way through a write, or not reading', async () => {
  const device = new MemoryDevice(32 * MIB);
  const { server, port, uri } = await serve(device);
  await dial(port);
  for (const lengthBytes of [MIB, 32 * MIB])
    (await dialExport(port)).write(request(Command.WRITE, 1, 0, lengthBytes));
  (await dialExport(port)).write(request(Command.READ, 1, 0, 16 * MIB));
  await vi.waitUntil(() => device.requests.length > 0, TIMEOUT_MS);
  await server.close();
  await expect(openSession(uri)).rejects.toMatchObject({ code: 'UNREACHABLE' });
});

test('destroy cuts clients off while the device still has their requests', async () => {
  const device = new MemoryDevice(MIB);
  const { server, uri } = await serve(device);
  stall(device);
  const flush = (await openSession(uri)).flush();
  server.destroy();
  await expect(flush).rejects.toMatchObject({ code: 'UNREACHABLE' });
});

test('a long write fails if any of its pieces has', async () => {
  const device = new MemoryDevice(12 * MIB);
  device.before = ({ offset }) => (offset === 0 ? Promise.reject(new BelayError('IO', 'bad')) : undefined);
  const write = request(Command.WRITE, 1, 0, 12 * MIB);
  const socket = await dialExport((await serve(device)).port);
  socket.write(Buffer.concat([write, Buffer.alloc(12 * MIB, 1), DISC]));
  expect((await readToClose(socket)).subarray(-16).readUInt32BE(4)).toBe(Errno.EIO);
});
