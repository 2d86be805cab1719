// What any release stored must open whole in every later one.
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readFleet } from '../../fleet/overview.js';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { MemoryDevice } from '../support/memory-device.js';
import { belay, scratchFolder } from '../support/processes.js';
import { etcdOver, host, makeDirty, openCircle, openStore, writeLazily } from './circle.js';

const FIXTURES = fileURLToPath(new URL('../fixtures/formats', import.meta.url));
const [expected, withLazyWrite] = [new MemoryDevice(MIB), new MemoryDevice(MIB)];
await Promise.all([makeDirty(expected), makeDirty(withLazyWrite), writeLazily(withLazyWrite)]);

/** Its dirty data is served from the cache, and is written back by a drain. */
async function expectWhole({ store, replicator, close }, { bytes }, epoch) {
  onTestFinished(close);
  const served = Buffer.alloc(MIB);
  await replicator.device.read(0, served);
  expect([served.equals(bytes), store.disk.bytes.some(Boolean)]).toEqual([true, false]);
  expect(replicator.status()).toMatchObject({ epoch, replicas: [{ state: 'in-sync' }] });
  await replicator.drain();
  expect(store.disk.bytes.equals(bytes)).toBe(true);
}

describe.each(readdirSync(FIXTURES))('format version %s', (version) => {
  function copy(name) {
    const folder = scratchFolder();
    cpSync(join(FIXTURES, version, name), folder, { recursive: true });
    return folder;
  }

  test('a circle starts again', async () => {
    await expectWhole(await openCircle(copy('plain')), expected, 2);
  });

  test('after an interrupted recovery, it passes over the epoch that was used', async () => {
    await expectWhole(await openCircle(copy('interrupted')), expected, 3);
  });

  test("a shared volume starts again, with what only its sharer's journal held", async () => {
    await expectWhole(await openCircle(copy('shared'), { share: true }), withLazyWrite, 2);
  });

  test("a fleet is listed from etcd's keys, and its volume starts again", async () => {
    const folder = copy('fleet');
    const etcd = etcdOver(JSON.parse(readFileSync(join(folder, 'etcd.json'), 'utf8')));
    expect(await readFleet(etcd)).toMatchObject({
      volumes: [{ name: 'fixture', state: 'owned', replicas: [{ state: 'in-sync' }] }],
      peers: [{ address: 'replica:1', zone: 'north', volumes: 1 }],
    });
    await expectWhole(await openCircle(folder, { etcd }), expected, 2);
  });

  test.each(['cache', 'replica'])(
    'the %s folder alone is recovered, through the fence that the store kept',
    async (role) => {
      const folder = copy('plain');
      const store = await openStore(folder);
      onTestFinished(() => store.stop());
      expect(store.status().holder).toMatchObject({ epoch: 1 });
      const options = { resolveSource: nbdConnector, source: store.uri, dryRun: false, force: false };
      await recoverFolder(host, join(folder, role), options);
      expect(store.disk.bytes.equals(expected.bytes)).toBe(true);
    },
  );

  test('the configuration file is accepted', async () => {
    expect(await belay(['config', 'check', join(FIXTURES, version, 'belay.toml')])).toMatchObject({
      code: 0,
    });
  });
});
