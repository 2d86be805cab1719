import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { generateCredentials } from '../../peer/credentials.js';
import { peerTransport } from '../../peer/transport.js';
import { parseAddress } from '../../src/net/address.js';

export const SECRET = 'correct horse battery staple';
export const WEB = { name: 'pulse', version: 3, bulk: false };
export const BULK = { name: 'mirror', version: 3, bulk: true };

export const until = (holds) => vi.waitUntil(holds, { timeout: 30_000, interval: 2 });

export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'belay-peer-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** The TLS options of each host, under one new CA. */
export async function circleOf(...hosts) {
  const folder = scratch();
  await generateCredentials(folder, hosts);
  const read = (name) => readFileSync(join(folder, `${name}.pem`));
  return hosts.map((host) => {
    const [name] = host.split(',');
    return { ca: read('ca-cert'), cert: read(`${name}-cert`), key: read(`${name}-key`) };
  });
}

/** Listens to a channel, and keeps copies of what it delivers. */
export function record(channel) {
  const messages = [];
  const endings = [];
  channel.listen({
    message: (message) => messages.push(Buffer.from(message)),
    closed: (reason) => endings.push(reason),
  });
  onTestFinished(() => channel.close());
  return { channel, messages, endings, ended: () => until(() => endings[0]) };
}

/** Offers both services. By default it records each accepted channel. */
export async function serve(options = {}, { address = '127.0.0.1:0', accept = record } = {}) {
  const server = await peerTransport(options).listen(address);
  onTestFinished(() => server.close());
  const accepted = [];
  for (const service of [WEB, BULK]) server.offer(service, (channel) => accepted.push(accept(channel)));
  return { server, address: server.address, accepted };
}

/** A bare socket, and what it has received. */
export async function stranger(address) {
  const socket = connect(parseAddress(address)).setNoDelay();
  const caller = { socket, text: '', closed: () => until(() => socket.closed) };
  socket.on('data', (chunk) => (caller.text += chunk.toString('latin1'))).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return caller;
}

export async function bareServer(onSocket) {
  const server = createServer({ noDelay: true }, (socket) => {
    onTestFinished(() => void socket.destroy());
    onSocket(socket.on('error', () => {}));
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

/** Passes bytes both ways in pieces of `pieceBytes()`, a turn of the event loop apart, and keeps them. */
export async function relay(address, pieceBytes = () => Infinity) {
  const tap = { address: '', up: [], down: [], frozen: false, near: undefined, far: undefined };
  const pump = async (from, to, kept) => {
    for await (let chunk of from) {
      kept.push(chunk);
      while (chunk.length > 0 && !tap.frozen) {
        const piece = chunk.subarray(0, pieceBytes());
        to.write(piece);
        chunk = chunk.subarray(piece.length);
        await new Promise(setImmediate);
      }
    }
    if (!tap.frozen) to.end();
  };
  tap.address = await bareServer((near) => {
    const far = connect(parseAddress(address)).setNoDelay();
    onTestFinished(() => void far.destroy());
    Object.assign(tap, { near, far });
    pump(near, far, tap.up).catch(() => far.destroy());
    pump(far, near, tap.down).catch(() => near.destroy());
  });
  return tap;
}
