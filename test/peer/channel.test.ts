import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { peerTransport } from '../../peer/transport.js';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { MAX_MESSAGE_BYTES } from '../../src/host/transport.js';
import { BULK, circleOf, record, relay, scratch, SECRET, serve, until, WEB } from './support.js';

const hex = (messages) => messages.map((message) => message.toString('hex'));
const echo = (channel) => channel.listen({ message: (message) => channel.send([message]), closed() {} });

/** A clock whose timers all fire when the test says so. */
function steppedClock() {
  const timers = new Set<() => void>();
  return {
    nowMs: () => 0,
    wallMs: () => 0,
    after(delayMs, run) {
      if (delayMs === 0) setImmediate(run);
      else timers.add(run);
      return { cancel: () => timers.delete(run) };
    },
    step() {
      for (const run of [...timers]) if (timers.delete(run)) run();
    },
    timers,
  };
}

describe.each([
  ['a WebSocket channel', WEB],
  ['a bulk channel', BULK],
])('%s', (_, service) => {
  const open = async (address, options = {}) =>
    record(await peerTransport(options).connect(address, service));

  test.each(['plain', 'secret', 'tls', 'unix', 'tls on unix'])(
    'carries every size both ways: %s',
    async (kind) => {
      const [tls] = kind.includes('tls') ? await circleOf('127.0.0.1') : [];
      const options = { tls, secret: kind === 'secret' ? SECRET : undefined };
      const address = kind.includes('unix') ? `unix:${join(scratch(), 'peer')}` : undefined;
      const caller = await open((await serve(options, { address, accept: echo })).address, options);
      const sent = [0, 1, 4096, MAX_MESSAGE_BYTES, 3, 300_000, 0].map((length) => randomBytes(length));
      for (const message of sent) {
        const lent = Buffer.from(message);
        caller.channel.send([lent.subarray(0, 2), Buffer.alloc(0), lent.subarray(2)]);
        lent.fill(0);
      }
      await until(() => caller.messages.length === sent.length);
      expect(caller.messages.map((message, index) => message.equals(sent[index]))).not.toContain(false);
    },
  );

  test('takes a message of more parts than one system call does', async () => {
    const caller = await open((await serve({}, { accept: echo })).address);
    const parts = Array.from({ length: 5000 }, () => randomBytes(7));
    caller.channel.send(parts);
    expect(await until(() => caller.messages[0])).toEqual(Buffer.concat(parts));
  });

  test('keeps what the listener sent at once until the caller listens', async () => {
    const { address } = await serve({}, { accept: (channel) => channel.send([Buffer.from('welcome')]) });
    const channel = await peerTransport().connect(address, service);
    await open(address);
    const { messages } = record(channel);
    expect(String(await until(() => messages[0]))).toBe('welcome');
  });

  test('survives a handshake and messages that are split at every byte', async () => {
    const { address } = await serve({ secret: SECRET }, { accept: echo });
    const caller = await open((await relay(address, () => 1)).address, { secret: SECRET });
    const sent = [0, 1, 5, 126, 0, 300].map((length) => randomBytes(length));
    for (const message of sent) caller.channel.send([message]);
    await until(() => caller.messages.length === sent.length);
    expect(hex(caller.messages)).toEqual(hex(sent));
  });

  test.each([1, 2, 3])('keeps messages whole under random splits, seed %i', async (seed) => {
    const random = new SeededRandom(seed);
    const { address } = await serve({}, { accept: echo });
    const caller = await open((await relay(address, () => 1 + random.below(2 ** random.below(17)))).address);
    const sent = Array.from({ length: 80 }, (_, index) =>
      Buffer.alloc(random.below(2 ** random.below(20)), index),
    );
    for (const message of sent) caller.channel.send([message]);
    await until(() => caller.messages.length === sent.length);
    expect(caller.messages.map((message, index) => message.equals(sent[index]))).not.toContain(false);
  });

  test('ends with a coded error on garbage, and the port lives on', async () => {
    const { address, accepted } = await serve();
    const tap = await relay(address);
    const codes = new Set();
    for (let seed = 0; seed < 60; seed++) {
      const random = new SeededRandom(seed);
      await open(tap.address);
      const bytes = Array.from({ length: 1 + random.below(200) }, () =>
        random.below(3) ? 0 : random.below(256),
      );
      tap.far.end(Buffer.from(bytes));
      codes.add((await accepted[seed].ended()).code);
    }
    codes.delete('UNREACHABLE');
    expect([...codes]).toEqual(['PROTOCOL']);
    expect(accepted.every(({ endings }) => endings.length === 1)).toBe(true);
  });

  test('closes with PROTOCOL when it is given too large a message', async () => {
    const caller = await open((await serve()).address);
    caller.channel.send([Buffer.alloc(MAX_MESSAGE_BYTES), Buffer.alloc(1)]);
    expect(await caller.ended()).toMatchObject({ code: 'PROTOCOL' });
  });

  test('closes with PROTOCOL on the header of too large a message', async () => {
    const { address, accepted } = await serve();
    const tap = await relay(address);
    await open(tap.address);
    tap.far.write(Buffer.from(service.bulk ? '00800001' : '82ff000000000080000100000000', 'hex'));
    expect(await accepted[0].ended()).toMatchObject({
      code: 'PROTOCOL',
      message: expect.stringContaining('over 8 MiB'),
    });
  });

  test('counts what a peer that does not read leaves queued', async () => {
    const { address, accepted } = await serve({}, { accept: (channel) => channel });
    const { channel } = await open(address);
    for (let count = 0; count < 4; count++) channel.send([Buffer.alloc(MAX_MESSAGE_BYTES)]);
    expect(channel.queuedBytes).toBeGreaterThan(MAX_MESSAGE_BYTES);
    const { messages } = record(accepted[0]);
    await until(() => messages.length === 4 && channel.queuedBytes === 0);
  });

  test('tells both ends of a close, later and once, after the last message', async () => {
    const { address, accepted } = await serve();
    const caller = await open(address);
    caller.channel.send([Buffer.from('last')]);
    caller.channel.close();
    caller.channel.close();
    caller.channel.send([Buffer.from('too late')]);
    expect(caller.endings).toEqual([]);
    expect(await accepted[0].ended()).toMatchObject({ code: 'UNREACHABLE' });
    expect(accepted[0].messages.map(String)).toEqual(['last']);
    expect(caller.endings).toMatchObject([{ code: 'CLOSED' }]);
  });

  test('delivers nothing more once its listener has closed it', async () => {
    const seen = [];
    const accept = (channel) => {
      channel.send([Buffer.from('one')]);
      channel.send([Buffer.from('two')]);
    };
    const channel = await peerTransport().connect((await serve({}, { accept })).address, service);
    await new Promise((closed) => {
      channel.listen({ message: (message) => seen.push(String(message)) && channel.close(), closed });
    });
    expect(seen).toEqual(['one']);
  });

  test('tells a late listener that it has ended', async () => {
    const channel = await peerTransport().connect((await serve()).address, service);
    channel.close();
    expect(await record(channel).ended()).toMatchObject({ code: 'CLOSED' });
  });

  test.each(['plain', 'tls'])('ends when its server closes, and leaves no timer: %s', async (kind) => {
    const clock = steppedClock();
    const options = { clock, tls: kind === 'tls' ? (await circleOf('127.0.0.1'))[0] : undefined };
    const { server, address, accepted } = await serve(options);
    const caller = await open(address, options);
    await server.close();
    expect(await accepted[0].ended()).toMatchObject({ code: 'CLOSED' });
    expect(await caller.ended()).toMatchObject({ code: 'UNREACHABLE' });
    expect(clock.timers.size).toBe(0);
  });

  test('stays open while idle, and ends once the other side goes silent', async () => {
    const clock = steppedClock();
    const { address, accepted } = await serve({ clock });
    const tap = await relay(address);
    const caller = await open(tap.address, { clock });
    for (let period = 0; period < 20; period++) {
      const heard = [tap.up.length, tap.down.length];
      clock.step();
      await until(() => tap.up.length > heard[0] && tap.down.length > heard[1]);
    }
    expect([...caller.endings, ...caller.messages, ...accepted[0].endings, ...accepted[0].messages]).toEqual(
      [],
    );
    tap.frozen = true;
    for (let period = 0; period < 7; period++) clock.step();
    expect((await caller.ended()).message).toMatch(/went silent/);
    expect((await accepted[0].ended()).message).toMatch(/went silent/);
  });
});
