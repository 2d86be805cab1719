import { Duplex } from 'node:stream';
import { expect, test } from 'vitest';
import { ClientHandshake } from '../../nbd/client-handshake.js';
import { counted, uint16, uint32, uint64 } from '../../nbd/fields.js';
import { HandshakeStream } from '../../nbd/handshake-stream.js';
import {
  Chunk,
  CHUNK_MAGIC,
  Command,
  Option,
  OPTION_REPLY_MAGIC,
  Reply,
  SIMPLE_MAGIC,
} from '../../nbd/protocol.js';
import { ReplyParser } from '../../nbd/reply-parser.js';
import { PADS_ABSTRACT_NAMES, parseNbdUri } from '../../nbd/uri.js';
import { BelayError } from '../../src/errors.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { mutate, turn } from './rig.js';

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const simple = (cookie, errno, data = '') => join(uint32(SIMPLE_MAGIC), uint32(errno), uint64(cookie), data);
const chunk = (cookie, type, done, ...payload) =>
  join(uint32(CHUNK_MAGIC), uint16(Number(done)), uint16(type), uint64(cookie), counted(...payload));
const data = (cookie, done, offset, text) => chunk(cookie, Chunk.OFFSET_DATA, done, uint64(offset), text);
const splitsOf = (bytes) => [
  [...bytes].map((byte) => Buffer.of(byte)),
  ...Array.from({ length: bytes.length - 1 }, (_, at) => [bytes.subarray(0, at + 1), bytes.subarray(at + 1)]),
];

const UNFILLED = 0xee;

/** Requests 1 to 3 read 8 bytes at 100, 4 is a write, and 5 asks for block status. */
function parseReplies(pieces) {
  const commands = [Command.READ, Command.READ, Command.READ, Command.WRITE, Command.BLOCK_STATUS];
  const requestOf = (command, cookie) => ({
    cookie,
    command,
    offset: 100,
    lengthBytes: 8,
    errno: 0,
    buffer: Buffer.alloc(8, UNFILLED),
  });
  const awaited = new Map(commands.map((command, index) => [index + 1, requestOf(command, index + 1)]));
  const answered = [];
  const parser = new ReplyParser(
    awaited,
    7,
    (request) => awaited.delete(request.cookie) && answered.push(request),
  );
  let waiting = Buffer.alloc(0);
  for (const piece of pieces) {
    waiting = join(waiting, piece);
    waiting = waiting.subarray(parser.parse(waiting, 0, waiting.length));
    if (waiting.length >= 32) throw new Error('more than a header is buffered');
  }
  return answered;
}

const REPLIES = join(
  data(1, false, 105, 'xyz'),
  simple(4, 28),
  chunk(1, Chunk.OFFSET_HOLE, false, uint64(102), uint32(3)),
  simple(2, 0, 'abcdefgh'),
  chunk(3, 0x8002, false, uint32(5), uint16(3), 'bad', uint64(101)),
  data(1, true, 100, 'vw'),
  chunk(5, Chunk.BLOCK_STATUS, true, ...[7, 3, 3, 512, 0].map(uint32)),
  chunk(3, Chunk.NONE, true),
);

test('interleaved replies are parsed alike wherever they are split', () => {
  for (const pieces of splitsOf(REPLIES)) {
    expect(parseReplies(pieces)).toMatchObject([
      { cookie: 4, errno: 28 },
      { cookie: 2, errno: 0, buffer: Buffer.from('abcdefgh') },
      { cookie: 1, errno: 0, buffer: Buffer.from('vw\0\0\0xyz') },
      {
        cookie: 5,
        extents: [
          { lengthBytes: 3, hole: true, zero: true },
          { lengthBytes: 5, hole: false, zero: false },
        ],
      },
      { cookie: 3, errno: 5 },
    ]);
  }
});

test.each([
  ['a reply to nothing', simple(9, 0)],
  ['a second reply', join(simple(4, 0), simple(4, 0))],
  ['a read with a gap', data(1, true, 100, 'short')],
  ['a read with no data', chunk(1, Chunk.NONE, true)],
  ['chunks that overlap but add up', join(data(1, false, 100, 'abcd'), data(1, true, 102, 'cdef'))],
  ['data before the range', data(1, false, 99, 'a')],
  ['data past the range', data(1, false, 107, 'ab')],
  ['data for a write', data(4, false, 100, 'a')],
  ['extents of another context', chunk(5, Chunk.BLOCK_STATUS, true, ...[8, 8, 3].map(uint32))],
  ['block status without extents', simple(5, 0)],
  ['an unknown chunk', chunk(1, 77, false)],
])('%s breaks the protocol', (_, bytes) => {
  expect(() => parseReplies([bytes])).toThrow(/broke the NBD protocol/);
});

test('damaged replies are refused, or at least never leave a successful read unfilled', () => {
  let refused = 0;
  for (let seed = 1; seed <= 3000; seed++) {
    const pieces = mutate(REPLIES, new SeededRandom(seed));
    if (join(...pieces).includes(UNFILLED)) continue;
    let answered = [];
    try {
      answered = parseReplies(pieces);
    } catch (error) {
      if (error.code !== 'PROTOCOL') throw new Error(`seed ${seed}`, { cause: error });
      refused++;
    }
    for (const { command, errno, buffer } of answered) {
      if (command === Command.READ && errno === 0)
        expect(buffer.includes(UNFILLED), `seed ${seed}`).toBe(false);
      if (command !== Command.READ)
        expect(
          buffer.every((byte) => byte === UNFILLED),
          `seed ${seed}`,
        ).toBe(true);
    }
  }
  expect(refused).toBeGreaterThan(1500);
});

const reply = (option, type, ...body) =>
  join(OPTION_REPLY_MAGIC, uint32(option), uint32(type), counted(...body));
const GREETING = join('NBDMAGICIHAVEOPT', uint16(3));
const NEGOTIATION = join(
  GREETING,
  reply(Option.STORE, Reply.STORE, '{"version":1,"identity":"store:1"}'),
  reply(Option.STORE, Reply.ACK),
  reply(Option.STRUCTURED_REPLY, Reply.ACK),
  reply(Option.SET_META_CONTEXT, Reply.META_CONTEXT, uint32(7), 'base:allocation'),
  reply(Option.SET_META_CONTEXT, Reply.ACK),
  reply(Option.GO, Reply.INFO, uint16(3), ...[512, 4096, 65_536].map(uint32)),
  reply(Option.GO, Reply.INFO, uint16(99), 'unknown'),
  reply(Option.GO, Reply.INFO, uint16(0), uint64(2 ** 40 + 100), uint16(5)),
  reply(Option.GO, Reply.ACK),
);

async function negotiate(pieces) {
  const socket = new Duplex({ read() {}, write: (_, __, done) => done() });
  const handshake = new ClientHandshake(new HandshakeStream(socket), '');
  const outcome = (async () => {
    await handshake.greet(undefined);
    return { ...(await handshake.askStore({ action: 'describe' })), ...(await handshake.open()) };
  })().catch((error) => error);
  for (const piece of pieces) await turn(socket.push(piece));
  socket.push(null);
  return outcome;
}

test('a negotiation ends alike wherever it is split', async () => {
  const limits = { minBlockBytes: 512, maxPayloadBytes: 65_536 };
  for (const pieces of splitsOf(NEGOTIATION)) {
    expect(await negotiate(pieces)).toMatchObject({
      identity: 'store:1',
      sizeBytes: 2 ** 40,
      flags: 5,
      contextId: 7,
      limits,
    });
  }
});

test('a server that knows no option is opened by EXPORT_NAME', async () => {
  const refusals = [Option.STORE, Option.STRUCTURED_REPLY, Option.GO].map((option) =>
    reply(option, Reply.ERR_UNSUP),
  );
  expect(await negotiate([join(GREETING, ...refusals, uint64(511), uint16(1))])).toEqual({
    sizeBytes: 511,
    flags: 1,
  });
});

test('a damaged negotiation ends in usable terms or a clear error', async () => {
  for (let seed = 1; seed <= 1000; seed++) {
    const outcome = await negotiate(mutate(NEGOTIATION, new SeededRandom(seed)));
    const usable = Number.isSafeInteger(outcome.sizeBytes) && outcome.limits?.minBlockBytes !== 0;
    expect(usable || outcome instanceof BelayError, `seed ${seed}: ${outcome}`).toBe(true);
  }
});

test('another kind of server is named as such', async () => {
  expect((await negotiate([Buffer.from('SSH-2.0-OpenSSH')])).message).toMatch(/not an NBD server/);
});

test.each([
  ['nbd://san', { address: { host: 'san', port: 10809 }, exportName: '', tls: false }],
  ['nbd://[::1]:7//a/../b', { address: { host: '::1', port: 7 }, exportName: '/a/../b' }],
  ['nbd://san/d%C3%ADsk%201', { exportName: 'dísk 1' }],
  ['nbd+unix:///db?socket=/run/a+b', { address: { path: '/run/a+b' }, exportName: 'db' }],
  [
    'nbds://al@san?tls-type=psk&tls-verify-peer=0',
    { tls: true, user: 'al', tlsType: 'psk', verifyPeer: false },
  ],
])('%s is understood', (uri, parsed) => {
  expect(parseNbdUri(uri)).toMatchObject(parsed);
});

test('an abstract socket is refused by name where Node cannot reach one', () => {
  const parse = () => parseNbdUri('nbd+unix://?socket=%00abstract');
  if (PADS_ABSTRACT_NAMES) expect(parse).toThrow(/abstract sockets.*socket file/);
  else expect(parse().address).toEqual({ path: '\0abstract' });
});

test.each([
  'nbd:san',
  'nbd://',
  'nbd://san:70000',
  'nbd://san/%ff',
  'nbd://san/%00',
  'nbd://san?socket=/a',
  'nbd+unix:///db',
  'nbd://san?tls-type=psk',
  'nbds://san?tls-type=anon',
  'nbds://san?password=hunter2',
  'nbds://al:hunter2@san',
])('%s is refused, and not repeated', (uri) => {
  expect(() => parseNbdUri(uri)).toThrow(/^The NBD URI (?!.*hunter2)/);
});
