// Sizes and alignments that have broken other caches, through libnbd, a real replicator and nbdkit.
import { readFileSync, statSync } from 'node:fs';
import { expect } from 'vitest';
import { GIB, MIB, TIB } from '../../src/util/units.js';
import { runTool, scratchImage, startNbdkit } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { startReplica, startServe } from '../support/processes.js';

const test = testNeeding('nbdkit', 'nbdsh', 'nbdinfo');

async function nbdsh({ uri }, ...lines) {
  return (await runTool('nbdsh', '-u', uri, '-c', lines.join('\n'))).trim();
}

/** nbdkit itself refuses a request that passes the end, or breaks a block size policy. */
async function serveImage(sizeBytes, policy = [], flags = {}) {
  const image = scratchImage(sizeBytes);
  const source = await startNbdkit(
    '--filter=blocksize-policy',
    'file',
    image,
    'blocksize-error-policy=error',
    ...policy,
  );
  return Object.assign(await startServe({ source: source.uri, ...flags }), { image });
}

test('the map of a 4 GiB and of a 5 GiB volume adds up, and shows dirty data at the end', async () => {
  for (const size of [4 * GIB, 5 * GIB]) {
    const serve = await serveImage(size);
    await nbdsh(serve, `h.pwrite(b'z', ${size - 1})`);
    const map = JSON.parse(await runTool('nbdinfo', '--map', '--json', serve.uri));
    expect(map.map(({ length, type }) => [length, type])).toEqual([
      [size - 4096, 3],
      [4096, 0],
    ]);
  }
});

for (const size of [1, 511, 4608, 241_059, 2 * MIB + 512]) {
  test(`the last byte of a source of ${size} bytes is written back`, async () => {
    const serve = await serveImage(size);
    expect(
      await nbdsh(serve, `h.pwrite(b'z', ${size - 1})`, `print(h.get_size(), h.pread(1, ${size - 1})[0])`),
    ).toBe(`${size} 122`);
    const map = JSON.parse(await runTool('nbdinfo', '--map', '--json', serve.uri));
    expect([map.reduce((sum, { length }) => sum + length, 0), map.at(-1).type]).toEqual([size, 0]);
    expect(await serve.stop()).toBe(0);
    expect(readFileSync(serve.image).equals(Buffer.alloc(size).fill('z', size - 1))).toBe(true);
  });
}

test('small and huge writes pass through a small cache and a replica to a source with strict limits', async () => {
  const policy = ['blocksize-minimum=4096', 'blocksize-preferred=4096', 'blocksize-maximum=1M'];
  const serve = await serveImage(40 * MIB, policy, {
    replica: (await startReplica({ capacity: '16M' })).peer,
  });
  const big = `bytes(range(256)) * ${(32 * MIB) / 256}`;
  expect(
    await nbdsh(
      serve,
      `h.pwrite(${big}, 512)`,
      `print(h.pread(${32 * MIB}, 512) == ${big})`,
      `h.pwrite(b'x' * 1024, 1024)`,
    ),
  ).toBe('True');
  expect(await serve.stop()).toBe(0);
  const expected = Buffer.alloc(40 * MIB)
    .fill(Buffer.from([...Array(256).keys()]), 512, 512 + 32 * MIB)
    .fill('x', 1024, 2048);
  expect(readFileSync(serve.image).equals(expected)).toBe(true);
});

test('a trim and a zeroing of almost 4 GiB end where they should, and so does a trim of 2 TiB', async () => {
  const serve = await serveImage(2 * TIB);
  const ends = `print([h.pread(1, at)[0] for at in (0, 0xffffefff, 0xfffff000)])`;
  const mark = `for at in (0, 0xffffefff, 0xfffff000): h.pwrite(b'\\x07', at)`;
  expect(
    await nbdsh(
      serve,
      mark,
      'h.trim(0xfffff000, 0)',
      ends,
      mark,
      'h.zero(0xfffff000, 0, nbd.CMD_FLAG_FUA)',
      ends,
    ),
  ).toBe('[0, 0, 7]\n[0, 0, 7]');
  expect((await serve.run('drain')).code).toBe(0);
  expect(
    await nbdsh(
      serve,
      ends,
      `for piece in range(1024): h.trim(${2 * GIB}, piece * ${2 * GIB})`,
      'h.flush()',
      ends,
    ),
  ).toBe('[0, 0, 7]\n[0, 0, 0]');
  expect(await serve.stop()).toBe(0);
  expect(statSync(serve.image).blocks * 512).toBeLessThan(MIB);
});

test('a write on one connection that is flushed on another survives a kill', async () => {
  const serve = await serveImage(MIB);
  await nbdsh(
    serve,
    `h.pwrite(b'kept', 5000)`,
    'other = nbd.NBD()',
    `other.connect_uri('${serve.uri}')`,
    'other.flush()',
  );
  expect(await nbdsh(await serve.restart(), 'print(h.pread(4, 5000).decode())')).toBe('kept');
});
