import { copyFileSync, readFileSync, renameSync, rmSync, statSync, symlinkSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fileConnector } from '../../sources/file/connector.js';
import { MIB } from '../../src/util/units.js';
import { exerciseSource } from '../support/exercise-source.js';
import { runTool, scratchFolder, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';

async function openFile(path, options?) {
  const session = await fileConnector(path).open(options);
  onTestFinished(() => session.close());
  return session;
}

test('a file holds what was written, at its exact size, and opens again by its URI', async () => {
  const image = scratchImage(3 * MIB + 511);
  const session = await openFile(fileConnector(image).uri);
  expect((await exerciseSource(session)).equals(readFileSync(image))).toBe(true);
});

testNeeding('root', 'losetup')('a block device holds what was written, at any alignment', async () => {
  const image = scratchImage(3 * MIB);
  const device = (await runTool('losetup', '--find', '--show', '--sector-size=4096', image)).trim();
  onTestFinished(async () => void (await runTool('losetup', '--detach', device)));
  const session = await openFile(device);
  expect(session.info.sizeBytes).toBe(3 * MIB);
  expect((await exerciseSource(session)).equals(readFileSync(image))).toBe(true);
});

test('zeroing frees space only where a hole is allowed', async (context) => {
  const image = scratchImage(MIB);
  const session = await openFile(image);
  context.skip(!session.info.canPunch, 'this file system is not known to punch holes');
  await session.zero(0, MIB, { fua: true });
  expect(statSync(image).blocks * 512).toBeGreaterThanOrEqual(MIB);
  await session.zero(0, MIB, { fua: true, mayPunch: true });
  expect(statSync(image).blocks).toBe(0);
});

test('an identity survives writes and renaming, but not copying', async (context) => {
  const image = scratchImage(MIB);
  const session = await openFile(image);
  context.skip(!session.facts.identity, 'this file system gives no identity');
  await session.write(0, Buffer.of(1));
  renameSync(image, `${image}.moved`);
  copyFileSync(`${image}.moved`, image);
  expect((await openFile(`${image}.moved`)).facts).toEqual(session.facts);
  expect((await openFile(image)).facts.identity).not.toBe(session.facts.identity);
});

test('without a lease nothing is written, and the session ends', async () => {
  const image = scratchImage(MIB);
  const session = await openFile(image, { maySend: () => false });
  await expect(session.write(0, Buffer.of(1))).rejects.toMatchObject({ code: 'NO_LEASE' });
  expect(await session.ended).toMatchObject({ code: 'NO_LEASE' });
  expect(readFileSync(image)[0]).toBe(0);
});

test('after a failed sync no later one succeeds', async () => {
  const image = scratchImage(MIB);
  const session = await openFile(image);
  const handle = await open(image);
  const datasync = vi.spyOn(Object.getPrototypeOf(handle), 'datasync');
  onTestFinished(() => handle.close().then(() => datasync.mockRestore()));
  let queued;
  datasync.mockImplementationOnce(() => {
    queued = session.flush().catch((error) => error);
    return Promise.reject(Object.assign(new Error('lost a page'), { code: 'EIO' }));
  });
  await expect(session.flush()).rejects.toMatchObject({ code: 'IO' });
  expect(await queued).toMatchObject({ code: 'IO' });
  expect(await session.ended).toMatchObject({ code: 'IO' });
});

test('a new claim ends the former session, and waits for its writes', async () => {
  const connector = fileConnector(scratchImage(64 * MIB));
  const claim = { volumeId: 'a'.repeat(16), epoch: 1 };
  const former = await connector.open({ claim });
  const order = [];
  void former.ended.then(() => order.push('ended'));
  const write = former.zero(0, 64 * MIB, { fua: true }).catch(() => order.push('failed'));
  await (await connector.open({ claim }).finally(() => order.push('claimed'))).close();
  await write;
  expect([order[0], ...order.slice(1).sort()]).toEqual(['ended', 'claimed', 'failed']);
});

test('a file that shrinks gives an error, not zeros', async () => {
  const image = scratchImage(MIB);
  const session = await openFile(image);
  truncateSync(image, 10);
  await expect(session.read(0, Buffer.alloc(11))).rejects.toThrow(/shrunk/);
});

test('what is no disk is refused by name', async () => {
  await expect(openFile(`${scratchFolder()}/none`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(openFile(scratchFolder())).rejects.toMatchObject({ code: 'BAD_SETTING' });
  expect(() => fileConnector('file://host/path')).toThrow(/malformed/);
});

test.each([
  ['replaced', (image) => renameSync(scratchImage(MIB), image)],
  ['deleted', (image) => rmSync(image)],
  ['renamed', (image) => renameSync(image, `${image}.moved`)],
  ['shrunk', (image) => truncateSync(image, 10)],
])('nothing counts as flushed to a file that was %s', async (what, change) => {
  const image = scratchImage(MIB);
  const [flushed, forced] = [await openFile(image), await openFile(image)];
  await flushed.write(0, Buffer.of(1));
  change(image);
  await expect(flushed.flush()).rejects.toThrow(what);
  await expect(forced.write(0, Buffer.of(1), { fua: true })).rejects.toThrow(what);
  expect(await flushed.ended).toMatchObject({ code: 'UNREACHABLE' });
});

test('a link that is pointed at another file counts as a replaced file', async () => {
  const link = `${scratchFolder()}/link`;
  symlinkSync(scratchImage(MIB), link);
  const session = await openFile(link);
  await session.flush();
  rmSync(link);
  symlinkSync(scratchImage(MIB), link);
  await expect(session.flush()).rejects.toThrow('replaced');
});
