// Sources that other hosts may see. Files here pass for ones on NFS, and get real direct I/O.
import { constants, existsSync, readFileSync, statSync } from 'node:fs';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { fileConnector } from '../../sources/file/connector.js';
import type { SourceSession } from '../../src/source/connector.js';
import { KIB, MIB } from '../../src/util/units.js';
import { exerciseSource } from '../support/exercise-source.js';
import { runTool, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';

const system = vi.hoisted(() => ({ refusesDirect: false, refusesPunch: false }));
const failure = (code: string): Error => Object.assign(new Error(code), { code });

vi.mock('node:fs', async (original) => ({ ...(await original()), statfsSync: () => ({ type: 0x6969 }) }));
vi.mock('node:fs/promises', async (original) => {
  const real = await original<typeof import('node:fs/promises')>();
  const open = (path: string, flags: number) =>
    system.refusesDirect && flags & constants.O_DIRECT
      ? Promise.reject(failure('EINVAL'))
      : real.open(path, flags);
  return { ...real, open };
});
vi.mock('fs-native-extensions', async (original) => {
  const real = await original<typeof import('fs-native-extensions')>();
  const trim: typeof real.trim = (...range) =>
    system.refusesPunch ? Promise.reject(failure('ENOTSUP')) : real.trim(...range);
  return { ...real, trim };
});

beforeEach(() => void Object.assign(system, { refusesDirect: false, refusesPunch: false }));

async function openFile(path: string): Promise<SourceSession> {
  const session = await fileConnector(path).open();
  onTestFinished(() => session.close());
  return session;
}

async function loopOver(image: string): Promise<string> {
  const device = (await runTool('losetup', '--find', '--show', image)).trim();
  onTestFinished(async () => void (await runTool('losetup', '--detach', device)));
  return device;
}

testNeeding('root', 'losetup')("two hosts on one device see each other's writes, with no flush", async () => {
  const image = scratchImage(MIB);
  const hosts = [await openFile(await loopOver(image)), await openFile(await loopOver(image))];
  const seen = Buffer.alloc(5000);
  for (let round = 1; round <= 4; round++) {
    await hosts[round % 2].write(100, Buffer.alloc(5000, round));
    await hosts[1 - (round % 2)].read(100, seen);
    expect(seen.equals(Buffer.alloc(5000, round))).toBe(true);
  }
});

test.each([1, 511, 4608, 241_059, 2 * MIB + 512])(
  'a shared file of %i bytes takes any request, and keeps its size',
  async (sizeBytes) => {
    const image = scratchImage(sizeBytes);
    const session = await openFile(image);
    await session.write(sizeBytes - 1, Buffer.of(7));
    expect([statSync(image).size, readFileSync(image).at(-1)]).toEqual([sizeBytes, 7]);
    await session.zero(0, sizeBytes);
    if (sizeBytes > 1000) expect((await exerciseSource(session)).equals(readFileSync(image))).toBe(true);
  },
);

test('what was just written to a shared file is read from the disk', async (context) => {
  const image = scratchImage(40 * MIB);
  const fileSystem = (await runTool('stat', '--file-system', '--format=%T', image)).trim();
  context.skip(
    !/^(ext|xfs)/.test(fileSystem) || !existsSync('/proc/self/io'),
    'reads of the disk are not counted',
  );
  const diskBytes = (): number =>
    Number(/^read_bytes: (\d+)/m.exec(readFileSync('/proc/self/io', 'utf8'))![1]);
  const session = await openFile(image);
  const data = Buffer.alloc(32 * MIB, 'belay');
  const seen = Buffer.alloc(data.length);
  await session.write(512, data);
  const beforeBytes = diskBytes();
  await session.read(512, seen);
  expect([seen.equals(data), session.warnings]).toEqual([true, []]);
  expect(diskBytes() - beforeBytes).toBeGreaterThanOrEqual(data.length);
});

test('where direct I/O is refused, the file is served with a warning', async () => {
  system.refusesDirect = true;
  const image = scratchImage(64 * KIB + 1);
  const session = await openFile(image);
  expect(session.warnings).toEqual([expect.stringMatching(/stale data.*belay store/)]);
  expect((await exerciseSource(session)).equals(readFileSync(image))).toBe(true);
});

testNeeding('root', 'losetup')(
  'a thin device that cannot make holes is zeroed, and does not grow',
  async () => {
    system.refusesPunch = true;
    const image = scratchImage(16 * MIB);
    const session = await openFile(await loopOver(image));
    for (const offset of [0, MIB - 512, 16 * MIB - 8 * KIB])
      await session.write(offset, Buffer.alloc(8 * KIB, 1));
    await session.zero(1, 16 * MIB - 2, { mayPunch: true, fua: true });
    const expected = Buffer.alloc(16 * MIB);
    expected[0] = expected[16 * MIB - 1] = 1;
    expect(readFileSync(image).equals(expected)).toBe(true);
    expect(statSync(image).blocks * 512).toBeLessThan(MIB);
  },
);
