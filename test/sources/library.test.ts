import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { fileConnector, nbdConnector, NbdServer } from '../../index.js';
import { scratchImage } from '../support/nbdkit.js';

const SIZE = 65_536;

test.each(['file', 'nbd'])("the library's %s device refuses bad arguments, and goes on", async (kind) => {
  const path = scratchImage(SIZE);
  const file = await fileConnector(path).open();
  const server = new NbdServer();
  server.add('', file);
  const device =
    kind === 'file' ? file : await nbdConnector(`nbd://${await server.listen('127.0.0.1:0')}`).open();
  onTestFinished(() => server.close().then(() => file.close()));
  const data = Buffer.alloc(512, 1);
  const refused = (request) => expect(request).rejects.toMatchObject({ code: 'INVALID' });
  for (const bad of [-1, NaN, 0.5, Infinity, 2 ** 53, SIZE + 1, '0', 0n, undefined, null]) {
    for (const name of ['read', 'write']) await refused(device[name](bad, data));
    for (const name of ['zero', 'trim', 'extents', 'prefetch'].filter((each) => device[each])) {
      await refused(device[name](bad, 512));
      await refused(device[name](0, bad));
    }
  }
  await refused(device.write(SIZE - 511, data));
  await refused(device.write(0, 'text'));
  await refused(device.write(0, data, true));
  expect(readFileSync(path).equals(Buffer.alloc(SIZE))).toBe(true);

  await device.write(SIZE, Buffer.alloc(0));
  await device.write(SIZE - 2, new Uint8Array([6, 7, 8]).subarray(1), { fua: true });
  expect([...readFileSync(path).subarray(-3)]).toEqual([0, 7, 8]);
});
