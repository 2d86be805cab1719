import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readdirSync, statfsSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { caughtUp } from '../../src/host/disk.js';
import { openSystemDisk } from '../../src/system/disk.js';
import { Drive } from '../../src/system/io/drive.js';
import { Native } from '../../src/system/io/native.js';
import { MIB } from '../../src/util/units.js';
import { Dice } from '../sim/dice.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { startServe } from '../support/processes.js';

const BLOCK = 4096;
const TMPFS = 0x01021994;
const NOISE = randomBytes(4 * MIB);

async function read(file, position, lengthBytes) {
  // At an odd address, as behind a reply's header.
  const target = Buffer.alloc(lengthBytes + 1, 0xee).subarray(1);
  await file.read(position, target);
  return target;
}

describe.each(['io_uring', 'threads', 'plain'])('%s', (io) => {
  // With no memory to share, the budgets are at their least: 40 MiB of logs, and 8 MiB of caches.
  const disk = openSystemDisk({ io, memoryBytes: () => 0 });

  async function open() {
    const folder = await disk.openFolder(scratchFolder());
    onTestFinished(() => folder.close());
    return folder;
  }

  /** Segment `number` holds NOISE from byte `number` on, and then its start. */
  async function writeLog(folder, count) {
    const files = [];
    for (let number = 0; number < count; number++) {
      files.push(folder.open(`${number}.log`, { isLog: true }));
      files[number].write(0, [NOISE.subarray(number), NOISE.subarray(0, number)]);
      await caughtUp(folder.backlogs.log);
    }
    while (folder.backlogs.log.bytes > 0) await folder.backlogs.log.progress();
    onTestFinished(() => files.forEach((file) => file.close()));
    return files;
  }

  test('says which back end it uses', async (context) => {
    await open();
    if (/kernel refuses/.test(disk.io().reason) && !process.env.CI) context.skip();
    expect(disk.io()).toEqual(
      io === 'io_uring' ? { backend: io } : { backend: 'threads', reason: `BELAY_DISK_IO is ${io}` },
    );
  });

  test('a cache beyond its budget reads what was last filled, whatever is still on its way', async () => {
    const file = (await open()).open('cache', { isCache: true });
    const model = Buffer.alloc(16 * MIB);
    const dice = new Dice(1);
    const range = (near) => {
      const lengthBytes = BLOCK * dice.pick([1, 1, 2, 9, 300]);
      const position = dice.chance(0.7) ? near + BLOCK * dice.below(3) : BLOCK * dice.below(4096);
      return [Math.min(position, model.length - lengthBytes), lengthBytes];
    };
    for (let round = 0, near = 0; round < 80; round++) {
      for (let count = 0; count < 3; count++) {
        const [position, lengthBytes] = range(near);
        const data = Buffer.from(NOISE.subarray(dice.below(MIB)).subarray(0, lengthBytes));
        data.copy(model, (near = position));
        const wait = file.fill(position, [data]);
        data.fill(0);
        if (wait) await wait;
      }
      const [position, lengthBytes] = range(near);
      const found = await read(file, position, lengthBytes);
      expect(found.equals(model.subarray(position, position + lengthBytes)), `round ${round}`).toBe(true);
    }
    void file.fill(15 * MIB, [NOISE.subarray(0, MIB)]);
    await file.shrink(12 * MIB);
    await file.sync();
    expect([file.sizeBytes(), (await read(file, 0, 16 * MIB)).equals(model.fill(0, 12 * MIB))]).toEqual([
      12 * MIB,
      true,
    ]);
    file.close();
  });

  test('fills that the disk cannot take are held up, and then refused', async () => {
    const file = (await open()).open('cache', { isCache: true });
    const waits = Array.from({ length: 7 }, (_, number) => file.fill(number * NOISE.length, [NOISE]));
    expect(waits.map(Boolean)).toEqual([false, true, true, true, true, true, true]);
    expect(() => file.fill(0, [NOISE])).toThrow(/EAGAIN/);
    await file.sync();
    expect(file.fill(0, [NOISE])).toBeUndefined();
    await file.sync();
    file.close();
  });

  test('a log beyond its budget is read by more requests than fit the queue, and past a close', async () => {
    const folder = await open();
    const files = await writeLog(folder, 14);
    files[1].truncate(MIB + 100);
    const places = Array.from({ length: 600 }, (_, index) => [2 + (index % 12), index * BLOCK]);
    const reads = places.map(([number, position]) => read(files[number], position, BLOCK));
    const edges = [read(files[0], 0, 5 * MIB), read(files[0], 7, 100), read(files[1], MIB, 2 * BLOCK)];
    for (const file of files) file.close();
    for (const name of folder.list()) folder.remove(name);
    const isRight = (data, index) =>
      data.equals(NOISE.subarray(places[index][0] + places[index][1]).subarray(0, BLOCK));
    expect((await Promise.all(reads)).every(isRight)).toBe(true);
    const expected = [
      Buffer.concat([NOISE], 5 * MIB),
      NOISE.subarray(7, 107),
      Buffer.concat([NOISE.subarray(MIB + 1, MIB + 101)], 2 * BLOCK),
    ];
    expect((await Promise.all(edges)).map((data, index) => data.equals(expected[index]))).toEqual([
      true,
      true,
      true,
    ]);
  });

  if (io === 'plain') return;
  testNeeding('fincore')(
    'neither writing nor reading takes more of the page cache than the budgets',
    async (context) => {
      const folder = await open();
      if (statfsSync(folder.path).type === TMPFS) context.skip();
      const cache = folder.open('cache', { isCache: true });
      for (let number = 0; number < 6; number++) await cache.fill(number * NOISE.length, [NOISE]);
      await cache.sync();
      for (const file of [cache, ...(await writeLog(folder, 18))]) await read(file, 0, file.sizeBytes());
      const paths = readdirSync(folder.path).map((name) => join(folder.path, name));
      const sizes = execFileSync('fincore', ['-bn', '-o', 'RES', ...paths], { encoding: 'utf8' }).match(
        /\d+/g,
      );
      expect(sizes.reduce((sum, bytes) => sum + Number(bytes), 0)).toBeLessThanOrEqual(48 * MIB);
      cache.close();
    },
  );
});

test('where the kernel forbids io_uring, the thread pool is used, and the reason is kept', () => {
  const native = Object.assign(Native.load(), { call: () => -constants.errno.EPERM });
  expect(new Drive(native).status).toEqual({
    backend: 'threads',
    reason: 'the kernel refuses it with EPERM',
  });
});

test('a process stays for a read in the background, and not for an idle ring', () => {
  const script = `
    import { systemDisk } from '${new URL('../../dist/src/system/disk.js', import.meta.url)}';
    const file = (await systemDisk.openFolder(process.argv[1])).open('cache', { isCache: true });
    file.fill(0, [Buffer.alloc(4096, 'a'), Buffer.alloc(4096, 'b')]);
    const target = Buffer.alloc(8192);
    await file.read(4096, target);
    console.log(target.toString('latin1', 0, 1));`;
  const words = ['--input-type=module', '-e', script, scratchFolder()];
  expect(execFileSync(process.execPath, words, { encoding: 'utf8', timeout: 60_000 })).toBe('b\n');
});

test('status names the back end', async () => {
  const serve = await startServe({ source: scratchImage(MIB) }, { env: { BELAY_DISK_IO: 'threads' } });
  expect((await serve.status()).diskIo).toEqual({ backend: 'threads', reason: 'BELAY_DISK_IO is threads' });
});
