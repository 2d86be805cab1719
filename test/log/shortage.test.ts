import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { CatalogSpare } from '../../src/folder/catalog-spare.js';
import { openDataFolder } from '../../src/folder/data-folder.js';
import { Handle } from '../../src/system/io/handle.js';
import { MIB } from '../../src/util/units.js';
import { scratchFolder } from '../support/nbdkit.js';
import { filled, FOLDER, Story } from '../support/story.js';
import { contents, openLog, realHost, record, upTo } from './support.js';

afterEach(() => vi.restoreAllMocks());

const systemError = (code) => Object.assign(new Error(`${code}: injected`), { code });
const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 });

function descriptorsOf(path) {
  const targets = fs.readdirSync('/proc/self/fd').map((number) => {
    try {
      return fs.readlinkSync(`/proc/self/fd/${number}`);
    } catch {
      return '';
    }
  });
  return targets.filter(
    (target) => target.startsWith(path) && /\d\.\d+\.log$|[a-f]\.\d+\.log$|\/file-/.test(target),
  ).length;
}

test('a log of many segments holds few descriptors, and reads back whole', async () => {
  const path = scratchFolder();
  const log = await openLog(realHost, path);
  for (const sequence of upTo(250))
    log.append(record(sequence, { data: Buffer.alloc(7 * 4096, sequence) }), true);
  await log.sync();
  expect(await contents(log)).toEqual(upTo(250));
  await eventually(() => expect(descriptorsOf(path)).toBeLessThanOrEqual(32));
  await log.close().then(() => log.data.close());
});

test('a write that fails while its file gives up its descriptor is reported by the next sync', async () => {
  const path = scratchFolder();
  const folder = await realHost.disk.openFolder(path);
  const file = folder.open('file-0');
  file.write(0, [filled(1)]);
  const failing = vi.spyOn(fs, 'fdatasync').mockImplementationOnce((_, done) => done(systemError('EIO')));
  const others = upTo(40).map((number) => folder.open(`other-${number}`));
  await eventually(() => expect(descriptorsOf(path)).toBe(0));
  expect(failing).toHaveBeenCalledOnce();
  await expect(file.sync()).rejects.toMatchObject({ code: 'EIO' });
  for (const each of [file, ...others, folder]) each.close();
});

test('a sync that overlaps that of a resting file waits for its outcome', async () => {
  const handle = new Handle(join(scratchFolder(), 'file'));
  fs.writeSync(handle.forWriting(), 'data');
  vi.spyOn(fs, 'fdatasync')
    .mockImplementationOnce((_, done) => setImmediate(done, systemError('EIO')))
    .mockImplementationOnce((_, done) => done(null));
  handle.rest();
  await expect(handle.sync()).rejects.toMatchObject({ code: 'EIO' });
  handle.close();
});

test('the rest of a short write is written', async () => {
  const path = scratchFolder();
  const folder = await realHost.disk.openFolder(path);
  const [file, parts] = [folder.open('file-0'), [1, 2, 3].map((value) => filled(value))];
  vi.spyOn(fs, 'writevSync').mockImplementationOnce((descriptor, all, position) =>
    fs.writeSync(descriptor, Buffer.concat(all), 0, 5000, position),
  );
  file.write(0, parts);
  expect(fs.readFileSync(join(path, 'file-0')).equals(Buffer.concat(parts))).toBe(true);
  for (const each of [file, folder]) each.close();
});

test('a file that was replaced while it had no descriptor is not taken for the same', async () => {
  const path = scratchFolder();
  const folder = await realHost.disk.openFolder(path);
  for (const name of ['old', 'new']) fs.writeFileSync(join(path, name), name);
  const file = folder.open('old');
  fs.renameSync(join(path, 'new'), join(path, 'old'));
  expect(() => file.write(0, [filled(1)])).toThrow(/deleted or replaced/);
  folder.close();
});

test.each([
  ['openSync', 'EMFILE'],
  ['openSync', 'ENFILE'],
  ['openSync', 'ENOMEM'],
  ['writevSync', 'ENOMEM'],
])('while %s fails with %s, appends wait and say why, and then go on', async (call, code) => {
  const warn = vi.fn();
  const path = scratchFolder();
  const log = await openLog({ ...realHost, logger: { warn } }, path, MIB);
  for (const sequence of upTo(4)) log.append(record(sequence));
  const failing = vi.spyOn(fs, call).mockImplementation(() => {
    throw systemError(code);
  });
  expect(log.append(record(5))).toBe(false);
  const synced = log.sync();
  await new Promise((resolve) => setTimeout(resolve, 20));
  failing.mockRestore();
  await synced;
  await eventually(() => expect(log.append(record(5))).toBe(true));
  expect([log.failure, await contents(log)]).toEqual([undefined, upTo(5)]);
  if (call === 'writevSync') expect(warn).toHaveBeenCalledWith(expect.stringContaining(code));
  await log.close().then(() => log.data.close());
});

/** A real folder whose store fails on demand. */
function hostWith(fault) {
  const openFolder = async (path, options) => {
    const folder = await realHost.disk.openFolder(path, options);
    const openStore = folder.openStore.bind(folder);
    const check = () => (fault.code ? Promise.reject(systemError(fault.code)) : Promise.resolve());
    folder.openStore = async () => {
      const store = await check().then(openStore);
      return { ...store, write: (changes) => check().then(() => store.write(changes)) };
    };
    return folder;
  };
  return { ...realHost, disk: { ...realHost.disk, openFolder } };
}

test.each(['ENOSPC', 'EMFILE'])(
  'the catalog is saved, and opens, while its store fails with %s',
  async (code) => {
    const [path, fault] = [scratchFolder(), { code: undefined }];
    const valuesAfter = async (work) => {
      const data = await openDataFolder(hostWith(fault), path, 'cache');
      await work(data.catalog);
      await data.close();
      const { catalog, close } = await openDataFolder(realHost, path);
      await close();
      return ['a', 'b', 'c'].map((key) => catalog.get(key, z.number()));
    };
    const first = await valuesAfter(async (catalog) => {
      await catalog.put('a', 1);
      fault.code = code;
      await catalog.put('b', 2);
    });
    expect(first).toEqual([1, 2, undefined]);
    expect(await valuesAfter((catalog) => catalog.put('a', undefined))).toEqual([undefined, 2, undefined]);
    fault.code = undefined;
    expect(await valuesAfter((catalog) => catalog.put('c', 3))).toEqual([undefined, 2, 3]);
    for (const number of [0, 1]) fs.rmSync(join(path, `catalog.spare-${number}`));
    expect(await valuesAfter(() => {})).toEqual([undefined, 2, 3]);
  },
);

test('a change that went to the spare outlives a power cut', async () => {
  const story = new Story();
  const withSpare = (work) =>
    story.offline('a', async ({ host }) => {
      const folder = await host.disk.openFolder(FOLDER);
      const spare = new CatalogSpare(
        Object.assign(folder, { openSpare: (at) => folder.open(`spare-${at}`) }),
      );
      return work(spare, await spare.load());
    });
  for (const generation of [1, 2, 3]) {
    await withSpare((spare) => spare.save({ generation, entries: [] }));
    story.machine('a').powerCut(0);
    expect(await withSpare((_, found) => found)).toMatchObject({ generation });
  }
});

test('a damaged spare that held the last change is not passed over', async () => {
  const [path, fault] = [scratchFolder(), { code: undefined }];
  const data = await openDataFolder(hostWith(fault), path, 'cache');
  fault.code = 'ENOSPC';
  for (const value of [1, 2]) await data.catalog.put('a', value);
  await data.close();
  fs.truncateSync(join(path, 'catalog.spare-1'), 100);
  await expect(openDataFolder(realHost, path, 'cache')).rejects.toMatchObject({ code: 'DAMAGED' });
});

test('a log goes on while something else holds every descriptor', () => {
  const built = (path) => new URL(`../../dist/src/${path}.js`, import.meta.url);
  const script = `
    import { openSync } from 'node:fs';
    import { openDataFolder } from '${built('folder/data-folder')}';
    import { Log } from '${built('log/log')}';
    import { buildRecord } from '${built('log/record')}';
    import { systemClock as clock } from '${built('system/clock')}';
    import { systemDisk as disk } from '${built('system/disk')}';
    import { systemRandom as random } from '${built('system/random')}';
    const host = { clock, disk, random, logger: console };
    const data = await openDataFolder(host, process.argv[1], 'cache');
    const log = await Log.create({ host, data, capacityBytes: 2 ** 20 }, '0'.repeat(16), 0);
    const fields = { volumeId: Buffer.alloc(8), epoch: 1, wallMs: 0, kind: 'data', extents: [{ block: 0, count: 7 }] };
    console.log('start');
    for (let sequence = 1; sequence <= 30; sequence++) {
      try { for (;;) openSync('/dev/null'); } catch {}
      if (!log.append(buildRecord({ ...fields, sequence }, [Buffer.alloc(7 * 4096, sequence)]))) break;
      await log.sync();
    }
    await log.advanceMark(1, []);
    console.log(log.mark, log.durable, (await log.readRecords(2, 0))[0].data[0][0]);`;
  const node = [process.execPath, '--input-type=module', '-e', script, scratchFolder()];
  const said = execFileSync('sh', ['-c', 'ulimit -n 200 && exec "$@"', 'sh', ...node], {
    encoding: 'utf8',
    timeout: 25_000,
  });
  expect(said).toBe('start\n1 30 2\n');
});
