// Writes the fixtures of a new format version: npx tsx test/formats/make.ts test/fixtures/formats/N
// Those of a released version never change. Add a belay.toml that uses every kind of setting.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { nbdConnector } from '../../nbd/connector.js';
import { BelayError } from '../../src/errors.js';
import { recoverFolder } from '../../volume/offline/recover.js';
import { etcdOver, host, makeDirty, openCircle, openPair, openStore, writeLazily } from './circle.js';

const root = process.argv[2];
if (!root || existsSync(root)) throw new Error('Name a folder that does not exist yet.');

async function makeCircle(name, options?, atLast?) {
  const circle = await openCircle(join(root, name), options);
  await circle.replicator.device.read(65536, Buffer.alloc(4096));
  await makeDirty(circle.replicator.device);
  await atLast?.(circle);
  await circle.close();
}

await makeCircle('plain');

const keys = {};
await makeCircle('fleet', { etcd: etcdOver(keys) });
writeFileSync(join(root, 'fleet', 'etcd.json'), `${JSON.stringify(keys, undefined, 2)}\n`);

await makeCircle('shared', { share: true }, async ({ sharer }) => {
  await sharer.device.zero(40960, 4096, { fua: true });
  sharer.sharing.uplink.rpc.channel.send = () => {};
  await writeLazily(sharer.device);
});

const pair = await openPair(join(root, 'pair'), ['a', 'b']);
const owner = pair.volumes.find(({ isOwner }) => isOwner);
while (!owner.status().failover.ready) await setTimeout(100);
await makeDirty(owner.device);
await pair.close();

// A `belay recover` that took its epoch, and lost the source before it wrote.
await makeCircle('interrupted');
const store = await openStore(join(root, 'interrupted'));
const source = nbdConnector(store.uri);
const refuse = () => Promise.reject(new BelayError('UNREACHABLE', 'interrupted'));
const resolveSource = () => ({
  uri: source.uri,
  open: (options) => (options?.claim ? refuse() : source.open(options)),
});
const options = { resolveSource, dryRun: false, force: false };
await assert.rejects(recoverFolder(host, join(root, 'interrupted', 'cache'), options), /interrupted/);
await store.stop();

for (const name of readdirSync(root, { recursive: true })) {
  const path = join(root, name);
  const isSpareSegment = /\.\d+\.log$/.test(name) && readFileSync(path).readUIntLE(36, 6) === 0;
  if (isSpareSegment) rmSync(path.replace(/log$/, 'map'), { force: true });
  if (isSpareSegment || /\/(lock|LOCK|LOG(\.old)?)$/.test(name)) rmSync(path);
}
