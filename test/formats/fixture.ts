import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/nbdkit.js';
import { host, makeDirty, openStore } from './circle.js';

/** The disk with a fixture's dirty data on it. */
export const expected = new MemoryDevice(MIB);
await makeDirty(expected);

export function copyOf(fixture) {
  const folder = scratchFolder();
  cpSync(join('test/fixtures', fixture), folder, { recursive: true });
  return folder;
}

/** `belay recover` on one member's folder brings all of that to the store. */
export async function expectRecovered(fixture, member) {
  const folder = copyOf(fixture);
  const store = await openStore(folder);
  onTestFinished(() => store.stop());
  const options = { resolveSource: nbdConnector, source: store.uri, dryRun: false, force: false };
  await recoverFolder(host, join(folder, member), options);
  expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
}
