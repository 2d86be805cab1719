import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { SeededRandom } from '../../src/host/seeded-random.js';
import { plainHandle } from '../../src/net/socket-internals.js';
import { Wire } from '../../src/net/wire.js';
import { MIB } from '../../src/util/units.js';

async function socketPair() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const near = net.connect(server.address().port, '127.0.0.1');
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
  server.close();
  onTestFinished(() => [near, far].forEach((socket) => socket.destroy()));
  return [near, far];
}

function framed(payload) {
  const header = Buffer.alloc(4);
  header.writeUInt32BE(payload.length);
  return [header, payload];
}

/** Calls `frame` for each length-prefixed frame, and resolves with the reason for the close. */
function readFrames(wire, frame) {
  return new Promise((closed) => {
    const data = (bytes, at, end) => {
      while (end - at >= 4) {
        const frameBytes = 4 + bytes.readUInt32BE(at);
        if (end - at < frameBytes) {
          wire.expect(frameBytes);
          break;
        }
        at += frameBytes;
        if (frame(bytes.subarray(at - frameBytes + 4, at)) === false) break;
      }
      return at;
    };
    wire.listen({ data, closed });
  });
}

test('this Node lets plain sockets take the fast path', async () => {
  expect((await socketPair()).map(plainHandle)).not.toContain(undefined);
});

describe.each([{ streamOnly: false }, { streamOnly: true }])('%o', (options) => {
  test('pinned frames of every size stay intact through pauses, while the sender reuses its buffer', async () => {
    const [sender, receiver] = (await socketPair()).map((socket) => new Wire(socket, options));
    const random = new SeededRandom(1);
    const noise = randomBytes(3 * MIB);
    const sent = Array.from({ length: 400 }, (_, index) =>
      noise.subarray(index, index + random.below(2 ** (1 + random.below(21)))),
    );
    const held = [];
    let intact = 0;
    const check = ({ pin, payload, index }) => {
      if (payload.equals(sent[index])) intact++;
      pin.release();
    };
    let index = 0;
    const closed = readFrames(receiver, (payload) => {
      held.push({ pin: receiver.pin(), payload, index: index++ });
      held.splice(0, random.below(3)).forEach(check);
      if (random.below(10) > 0) return true;
      receiver.pause();
      setImmediate(() => receiver.resume());
      return false;
    });
    const scratch = Buffer.alloc(3 * MIB);
    for (const payload of sent) {
      sender.write(framed(scratch.subarray(0, payload.copy(scratch))));
      scratch.fill(0, 0, payload.length);
    }
    expect(sender.queuedBytes).toBeGreaterThan(0);
    sender.end();
    expect(await closed).toMatchObject({ code: 'UNREACHABLE' });
    held.forEach(check);
    expect(intact).toBe(sent.length);
  });

  test('lent buffers come back, and the wire says that it has drained', async () => {
    const [near, far] = await socketPair();
    const wire = new Wire(near, options);
    const [drained, returned] = [vi.fn(), vi.fn()];
    wire.listen({ data: (_, __, end) => end, drained, closed() {} });
    expect(wire.lend([Buffer.alloc(32 * MIB)], returned)).toBe(false);
    far.resume();
    await vi.waitUntil(() => drained.mock.calls.length > 0, 30_000);
    expect([wire.queuedBytes, returned.mock.calls.length]).toEqual([0, 1]);
  });

  test('a reset kills what was queued, and gives lent buffers back', async () => {
    const [sender, receiver] = (await socketPair()).map((socket) => new Wire(socket, options));
    const senderClosed = readFrames(sender, () => {});
    const returned = new Promise((resolve) => sender.lend(framed(Buffer.alloc(32 * MIB)), resolve));
    const reason = new Error('no lease');
    sender.reset(reason);
    const frame = vi.fn();
    await Promise.all([readFrames(receiver, frame), returned]);
    expect(frame).not.toHaveBeenCalled();
    expect(await senderClosed).toBe(reason);
  });

  test('a socket upgraded from HTTP loses none of its early bytes', async () => {
    const server = http.createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    const client = net.connect(server.address().port, '127.0.0.1');
    const request = 'GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n';
    client.write(Buffer.concat([Buffer.from(request), ...framed(Buffer.from('early'))]));
    const [, socket, head] = await once(server, 'upgrade');
    server.close();
    const frames = [];
    const closed = readFrames(new Wire(socket, { ...options, head }), (data) => frames.push(String(data)));
    client.end(Buffer.concat(framed(Buffer.from('late'))));
    await closed;
    expect(frames).toEqual(['early', 'late']);
  });
});
