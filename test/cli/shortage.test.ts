import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { BelayError, shortageOf } from '../../src/errors.js';
import { parseAddress } from '../../src/net/address.js';
import { runTool, scratchImage } from '../support/nbdkit.js';
import { startServe } from '../support/processes.js';
import { connect, DISK_BYTES } from './disk.js';

const LIMIT = 256;

test('callers on all ports together leave descriptors for the volume', async () => {
  const flags = { source: scratchImage(DISK_BYTES), capacity: '0', 'peer-listen': '127.0.0.1:0' };
  const serve = await startServe(flags, { prefix: ['prlimit', `--nofile=${LIMIT}`] });
  const writer = await connect(serve.uri);
  const connectAll = async () => {
    for (let count = 0; count < LIMIT; count++) await connect(serve.uri);
  };
  await expect(connectAll()).rejects.toThrow(/short of file descriptors/);
  for (const address of [serve.nbd, serve.peer, serve.admin]) {
    for (let count = 0; count < 80; count++) {
      const socket = net.connect(parseAddress(address)).on('error', () => {});
      onTestFinished(() => void socket.destroy());
      await once(socket, 'connect');
    }
  }
  await writer.write(0, Buffer.alloc(DISK_BYTES / 2, 1), { fua: true });
  expect(await serve.volume()).toMatchObject({ state: 'serving' });
  expect(readdirSync(`/proc/${serve.child.pid}/fd`).length).toBeLessThan(0.9 * LIMIT);
});

test('a failed allocation is reported as a shortage, also where nothing catches it', async () => {
  const dispatch = new URL('../../dist/cli/dispatch.js', import.meta.url);
  const script = `
    const { dispatch } = await import('${dispatch}');
    const run = () => new Promise(() => setTimeout(() => new ArrayBuffer(2 ** 52)));
    await dispatch([['x', '', async () => ({ default: { settings: {}, run } })]], ['x']);`;
  await expect(runTool(process.execPath, '--input-type=module', '-e', script)).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^belay: .* short of memory/),
  });
});

test.each([
  [new Error('spawn sh EAGAIN'), 'processes or threads'],
  [new Error('spawn ENOMEM'), 'memory'],
  [Object.assign(new Error('accept failed'), { code: 'ENOBUFS' }), 'memory'],
  [
    new BelayError('IO', 'cannot open it', { cause: new Error('IO error: LOG: Too many open files') }),
    'file descriptors',
  ],
  [new BelayError('IO', 'The source answered ENOMEM.'), undefined],
  [new RangeError('Invalid array length'), undefined],
])('%s is a shortage of %s', (error, shortage) => {
  expect(shortageOf(error)).toBe(shortage);
});
