// The fixture's replica had forgotten a volume before it took this one, and so keeps it under a later id.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/nbdkit.js';
import { host, makeDirty, openCircle, openStore } from './circle.js';

const expected = new MemoryDevice(MIB);
await makeDirty(expected);

function copy() {
  const folder = scratchFolder();
  cpSync('test/fixtures/voter/1', folder, { recursive: true });
  return folder;
}

test('a replica that has forgotten a volume is still the voter that its circle knows', async () => {
  const { store, replicator, close } = await openCircle(copy());
  onTestFinished(close);
  expect(replicator.status()).toMatchObject({ epoch: 2, replicas: [{ state: 'in-sync' }] });
  await replicator.drain();
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});

test('its folder alone is recovered', async () => {
  const folder = copy();
  const store = await openStore(folder);
  onTestFinished(() => store.stop());
  const options = { resolveSource: nbdConnector, source: store.uri, dryRun: false, force: false };
  await recoverFolder(host, join(folder, 'replica'), options);
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
});
