import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { peerTransport } from '../../peer/transport.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { parseAddress } from '../../src/net/address.js';
import {
  bareServer,
  BULK,
  circleOf,
  record,
  relay,
  scratch,
  SECRET,
  serve,
  stranger,
  until,
  WEB,
} from './support.js';

const HELLO = `GET /hello HTTP/1.1\r\nhost: x\r\nbelay-handshake: 1\r\nbelay-challenge: ${'a'.repeat(64)}\r\n\r\n`;
const failure = (code, words) => ({ code, message: expect.stringMatching(words) });

describe.each([
  ['a WebSocket service', WEB],
  ['a bulk service', BULK],
])('%s', (_, service) => {
  async function expectRefusal(listener, caller, code, words, asked = service) {
    const { address, accepted } = await serve(listener);
    await expect(peerTransport(caller).connect(address, asked)).rejects.toMatchObject(failure(code, words));
    expect(accepted).toEqual([]);
  }

  test('refuses another secret, and a secret on one side only', async () => {
    await expectRefusal({ secret: SECRET }, { secret: `${SECRET}!` }, 'DENIED', /secrets differ/);
    await expectRefusal({ secret: SECRET }, {}, 'DENIED', /only the listener/);
    await expectRefusal({}, { secret: SECRET }, 'DENIED', /only the caller/);
  });

  test('refuses an unknown name and another version, once the secret is proved', async () => {
    const unknown = { ...service, name: 'other' };
    await expectRefusal({}, {}, 'NOT_FOUND', /no such service/, unknown);
    await expectRefusal({}, {}, 'NEWER_FORMAT', /version 3, and this host 4/, { ...service, version: 4 });
    await expectRefusal({}, {}, 'NEWER_FORMAT', /versions/, { ...service, bulk: !service.bulk });
    await expectRefusal({ secret: SECRET }, {}, 'DENIED', /secret/, unknown);
  });

  test('refuses TLS on one side only', async () => {
    const [tls] = await circleOf('127.0.0.1');
    await expectRefusal({ tls }, {}, 'DENIED', /mutual TLS only/);
    await expectRefusal({}, { tls }, 'DENIED', /does not speak TLS/);
  });

  test('refuses certificates of another CA, or for another host', async () => {
    const [tls, elsewhere] = await circleOf('127.0.0.1', 'db2');
    const [foreign] = await circleOf('127.0.0.1');
    await expectRefusal({ tls }, { tls: { ...foreign, ca: tls.ca } }, 'DENIED', /caller's certificate/);
    await expectRefusal({ tls: { ...foreign, ca: tls.ca } }, { tls }, 'DENIED', /certificate of peer/);
    await expectRefusal({ tls: elsewhere }, { tls }, 'DENIED', /name that address/);
    await expectRefusal({ tls, secret: SECRET }, { tls }, 'DENIED', /secret/);
  });

  test('never sends the secret, and takes no replay in either direction', async () => {
    const { address, accepted } = await serve({ secret: SECRET });
    const tap = await relay(address);
    record(await peerTransport({ secret: SECRET }).connect(tap.address, service));
    expect(Buffer.concat([...tap.up, ...tap.down]).includes(SECRET)).toBe(false);
    const headsOf = (chunks) => chunks.join('').split(/(?<=\r\n\r\n)/);

    const replayer = await stranger(address);
    const [hello, upgrade] = headsOf(tap.up);
    replayer.socket.write(hello);
    await until(() => replayer.text.includes('204'));
    replayer.socket.write(upgrade);
    await replayer.closed();
    expect(replayer.text).toContain('wrong-secret');
    expect(accepted).toHaveLength(1);

    const answers = headsOf(tap.down);
    const impostor = await bareServer((socket) =>
      socket.on('data', () => socket.write(answers.shift() ?? '')),
    );
    await expect(peerTransport({ secret: SECRET }).connect(impostor, service)).rejects.toMatchObject(
      failure('DENIED', /did not prove/),
    );
  });

  test("does not take the caller's own proof from the listener", async () => {
    const mirror = await bareServer((socket) =>
      socket.on('data', (head) => {
        const status = head.includes('/hello') ? '204 No Content' : '101 Switching Protocols';
        socket.write(String(head).replace(/.*/, `HTTP/1.1 ${status}`));
      }),
    );
    await expect(peerTransport({ secret: SECRET }).connect(mirror, service)).rejects.toMatchObject(
      failure('DENIED', /did not prove/),
    );
  });

  test.each([
    ['is silent', () => {}, /no answer in 200 ms/],
    ['hangs up', (socket) => socket.destroy(), /Cannot reach/],
    ['speaks NBD', (socket) => socket.write('NBDMAGICIHAVEOPT'), /not answer as a belay peer/],
    ['serves pages', (socket) => socket.write('HTTP/1.1 200 OK\r\n\r\n'), /not answer as a belay peer/],
  ])('is unreachable on a port that %s', async (name, onSocket, words) => {
    const limits = name === 'is silent' ? { handshakeMs: 200 } : {};
    await expect(
      peerTransport({ limits }).connect(await bareServer(onSocket), service),
    ).rejects.toMatchObject(failure('UNREACHABLE', words));
  });
});

test('a closed port is unreachable', async () => {
  const { server, address } = await serve();
  await server.close();
  await expect(peerTransport().connect(address, WEB)).rejects.toMatchObject(
    failure('UNREACHABLE', /ECONNREFUSED/),
  );
});

test('a TLS caller with no certificate is refused', async () => {
  const [tls] = await circleOf('127.0.0.1');
  const socket = connectTls({ ...parseAddress((await serve({ tls })).address), ca: tls.ca });
  socket.write(HELLO);
  expect((await socket.toArray()).join('')).toContain('bad-certificate');
});

test('a web page cannot open a channel', async () => {
  const { address, accepted } = await serve();
  const [error] = await once(
    new WebSocket(`ws://${address}/channel/pulse`, { origin: 'http://page.test' }),
    'error',
  );
  expect(error.message).toContain('403');
  const page = await stranger(address);
  page.socket.write(HELLO.replace('host', 'origin: null\r\nhost'));
  await page.closed();
  expect(page.text).toContain('belay-refusal: browser');
  expect(accepted).toEqual([]);
});

test.each([
  ['too large a head', HELLO.replace('x', 'x'.repeat(5000)), 'malformed'],
  ['a body', HELLO.replace('host', 'content-length: 1000000000\r\nhost'), 'malformed'],
  ['a second hello', HELLO + HELLO, 'malformed'],
  [
    'no hello',
    'GET /channel/mirror HTTP/1.1\r\nconnection: upgrade\r\nupgrade: belay-bulk\r\n\r\n',
    'malformed',
  ],
  ['a newer handshake', HELLO.replace('handshake: 1', 'handshake: 2'), 'other-version'],
])('a caller is cut off for %s', async (_, text, refusal) => {
  const caller = await stranger((await serve()).address);
  caller.socket.write(text);
  await caller.closed();
  expect(caller.text).toContain(`belay-refusal: ${refusal}`);
});

test('damaged handshakes open nothing, and put one line in the log', async () => {
  const warnings = [];
  const clock = { nowMs: () => 0, after: () => ({ cancel() {} }) };
  const { address, accepted } = await serve({
    secret: SECRET,
    clock,
    logger: { warn: (line) => warnings.push(line) },
  });
  const upgrade = `GET /channel/mirror HTTP/1.1\r\nconnection: upgrade\r\nupgrade: belay-bulk\r\nbelay-version: 3\r\nbelay-proof: ${'b'.repeat(64)}\r\n\r\n`;
  for (let seed = 0; seed < 150; seed++) {
    const random = new SeededRandom(seed);
    const bytes = Buffer.from(HELLO + upgrade);
    for (let count = random.below(4); count > 0; count--)
      bytes[random.below(bytes.length)] = random.below(256);
    const caller = await stranger(address);
    caller.socket.end(bytes);
    await caller.closed();
  }
  expect(accepted).toEqual([]);
  expect(warnings).toEqual([expect.stringMatching(/^Refused 127\.0\.0\.1:\d+: /)]);
  record(await peerTransport({ secret: SECRET }).connect(address, BULK));
});

test.each(['plain', 'tls'])('a caller that dawdles is cut off: %s', async (kind) => {
  const [tls] = kind === 'tls' ? await circleOf('127.0.0.1') : [];
  const caller = await stranger((await serve({ tls, limits: { handshakeMs: 100 } })).address);
  caller.socket.write(tls ? '\x16' : 'GET ');
  await caller.closed();
  expect(caller.text).toBe('');
});

test('idle strangers are bounded in number, and lock no peer out', async () => {
  const { address, accepted } = await serve({ limits: { maxHandshakes: 4, handshakeMs: 600_000 } });
  record(await peerTransport().connect(address, WEB));
  const idlers = [];
  for (let count = 0; count < 10; count++) idlers.push(await stranger(address));
  record(await peerTransport().connect(address, BULK));
  await Promise.all(idlers.slice(0, 7).map((idler) => idler.closed()));
  expect(idlers.filter(({ socket }) => !socket.closed)).toHaveLength(3);
  expect(accepted.map(({ endings }) => endings)).toEqual([[], []]);
});

test('nothing listens beyond loopback without credentials, unless told to', async () => {
  await expect(peerTransport().listen('0.0.0.0:0')).rejects.toMatchObject(failure('DENIED', /--insecure/));
  const [tls] = await circleOf('db1');
  for (const options of [{ secret: SECRET }, { tls }, { insecure: true }]) {
    const server = await peerTransport(options).listen('0.0.0.0:0');
    await server.close();
    expect(server.address).toMatch(/^0\.0\.0\.0:[1-9]/);
  }
});

test('weak or broken credentials are refused at once', async () => {
  const [tls, other] = await circleOf('db1', 'db2');
  expect(() => peerTransport({ secret: '' })).toThrow(/shorter than 16/);
  for (const wrong of [{ ca: '' }, { cert: 'junk' }, { key: '' }, { key: other.key }]) {
    expect(() => peerTransport({ tls: { ...tls, ...wrong } })).toThrow(/TLS files cannot be used/);
  }
});

test('a port or socket file that is in use is left to its owner', async () => {
  for (const wanted of ['127.0.0.1:0', `unix:${join(scratch(), 'peer')}`]) {
    const { address } = await serve({}, { address: wanted });
    await expect(peerTransport().listen(address)).rejects.toMatchObject({ code: 'ADDRESS_IN_USE' });
    record(await peerTransport().connect(address, WEB));
  }
});

test("a dead process's socket file is replaced, and any other file is kept", async () => {
  const path = join(scratch(), 'peer');
  const die = "net.createServer().listen(process.argv[1], () => process.kill(process.pid, 'SIGKILL'))";
  spawnSync(process.execPath, ['-e', die, path]);
  expect(existsSync(path)).toBe(true);
  const { server } = await serve({}, { address: `unix:${path}` });
  await server.close();

  writeFileSync(path, 'precious');
  await expect(peerTransport().listen(`unix:${path}`)).rejects.toMatchObject({ code: 'ADDRESS_IN_USE' });
  expect(readFileSync(path, 'utf8')).toBe('precious');
});

test('a socket path that is too long, or in no folder, is named', async () => {
  const listen = (name) => peerTransport().listen(`unix:${join(scratch(), name)}`);
  await expect(listen('x'.repeat(120))).rejects.toMatchObject(failure('BAD_SETTING', /shorter path/));
  await expect(listen('none/peer')).rejects.toMatchObject(
    failure('UNREACHABLE', /none\/peer: its folder does not exist/),
  );
});

test('a port that offers nothing yet is unreachable, so that callers try again', async () => {
  const transport = peerTransport({});
  const server = await transport.listen('127.0.0.1:0');
  await expect(transport.connect(server.address, WEB)).rejects.toMatchObject({ code: 'UNREACHABLE' });
  server.offer(WEB, record);
  (await transport.connect(server.address, WEB)).close();
  await server.close();
});
