import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { belay, eventually, startReplica, startServe } from '../support/processes.js';
import { DISK_BYTES, holds, scribble } from './disk.js';

async function dirtyCircle(flags = {}) {
  const image = scratchImage(DISK_BYTES);
  const replica = await startReplica({ 'allow-source': image });
  const serve = await startServe({ source: image, name: 'db', replica: replica.peer, ...flags });
  return { image, replica, serve, data: await scribble(serve.uri) };
}

test("inspect shows a dead replica's dirty data, and recover writes it after a dry run has not", async () => {
  const { image, replica, serve, data } = await dirtyCircle();
  const { dir } = replica.flags;
  expect(await belay(['inspect', dir])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/another belay process/i),
  });
  await Promise.all([serve.kill(), replica.kill()]);

  expect((await belay(['inspect', dir])).stdout).toMatch(
    /is a replica folder, with 1 MiB of dirty data.*Volume db.*Log \w+ of db/s,
  );
  expect(JSON.parse((await belay(['inspect', serve.flags.cache, '--json'])).stdout)).toMatchObject({
    role: 'cache',
    logs: [{ dirtyBytes: MIB }],
  });
  expect(await belay(['recover', dir, '--dry-run'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Would write 1 MiB'),
  });
  expect(holds(image, data)).toBe(false);
  expect(await belay(['recover', dir])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Wrote 1 MiB'),
  });
  expect(holds(image, data)).toBe(true);
  expect((await belay(['inspect', dir])).stdout).toContain('no dirty data');
});

test('recover refuses a cache that the volume has moved on from, and says what forcing would risk', async () => {
  const { image, replica, serve } = await dirtyCircle({ 'heartbeat-timeout': '2s' });
  await serve.kill();
  await eventually(async () => (await replica.volume()).state === 'taken-over');
  const newer = await scribble((await startServe({ source: image, mode: 'write-through' })).uri);
  const { cache } = serve.flags;
  expect(await belay(['recover', cache, '--dry-run'])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/Risk: .*old data over new.*only with --force/s),
  });
  expect(await belay(['recover', cache])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--force'),
  });
  expect(holds(image, newer)).toBe(true);
  expect(await belay(['recover', cache, '--discard-dirty'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no log that was set aside'),
  });
});

test.each(['inspect', 'recover'])('%s does not create a folder that was mistyped', async (command) => {
  const absent = join(scratchFolder(), 'absent');
  expect(await belay([command, absent])).toMatchObject({ code: 2, stderr: expect.stringContaining(absent) });
  expect(existsSync(absent)).toBe(false);
});
