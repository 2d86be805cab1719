// In the fixture, `b` owned the volume and `a` stood by.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/nbdkit.js';
import { host, makeDirty, openPair, openStore } from './circle.js';

const expected = new MemoryDevice(MIB);
await makeDirty(expected);

function copy() {
  const folder = scratchFolder();
  cpSync('test/fixtures/standby/1', folder, { recursive: true });
  return folder;
}

test.each(['a', 'b', 'a b'])('a pair serves its dirty data again, from %s', async (names) => {
  const { store, volumes, close } = await openPair(copy(), names.split(' '));
  onTestFinished(close);
  const owner = volumes.find(({ isOwner }) => isOwner);
  const served = Buffer.alloc(MIB);
  await owner.device.read(0, served);
  expect(served.equals(expected.bytes)).toBe(true);
  await owner.drain();
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});

test("the standby's folder alone is recovered", async () => {
  const folder = copy();
  const store = await openStore(folder);
  onTestFinished(() => store.stop());
  const options = { resolveSource: nbdConnector, source: store.uri, dryRun: false, force: false };
  await recoverFolder(host, join(folder, 'a'), options);
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});
