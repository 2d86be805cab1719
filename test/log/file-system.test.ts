// A cache on a real file system that fills up, or turns read-only.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { DISK_BYTES, holds, scribble, serves } from '../cli/disk.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { belay, startServe } from '../support/processes.js';

function mount(...words) {
  const path = scratchFolder();
  execFileSync('mount', [...words, path]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', path]));
  return path;
}

async function dirtyCache() {
  const [root, image] = [mount('-t', 'tmpfs', '-o', 'size=24m', 'tmpfs'), scratchImage(DISK_BYTES)];
  const serve = await startServe({ source: image, cache: join(root, 'cache') });
  const fill = () =>
    expect(() => writeFileSync(join(root, 'filler'), Buffer.alloc(24 * MIB), { flag: 'a' })).toThrow(
      /ENOSPC/,
    );
  return { root, image, serve, fill, data: await scribble(serve.uri) };
}

testNeeding('root')('a read-only cache is inspected and recovered, but not beside its daemon', async () => {
  const { root, image, serve, fill, data } = await dirtyCache();
  const cache = join(mount('--bind', '-o', 'ro', root), 'cache');
  const refusal = { code: 1, stderr: expect.stringContaining('another belay process') };
  expect(await belay(['recover', cache, '--force'])).toMatchObject(refusal);
  rmSync(join(root, 'cache', 'lock'));
  expect(await belay(['inspect', cache])).toMatchObject(refusal);
  await serve.kill();
  fill();
  const options = { env: { TMPDIR: root } };
  expect((await belay(['inspect', cache], options)).stdout).toContain('1 MiB of dirty data');
  expect((await belay(['recover', cache], options)).stdout).toMatch(/cannot be written.*Wrote 1 MiB/s);
  expect(holds(image, data)).toBe(true);
});

testNeeding('root')(
  'on a file system that something else has filled, a cache starts, drains and stays clean',
  async () => {
    const { image, serve, fill, data } = await dirtyCache();
    await serve.kill();
    fill();
    const again = await serve.restart();
    expect(await serves(again.uri, data)).toBe(true);
    fill();
    expect(await again.run('drain')).toMatchObject({ code: 0 });
    await again.kill();
    fill();
    expect(holds(image, data)).toBe(true);
    expect((await belay(['inspect', serve.flags.cache])).stdout).toContain('no dirty data');
  },
);
