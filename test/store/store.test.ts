import { readFileSync, renameSync, truncateSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { nbdConnector, reachableWitness } from '../../nbd/connector.js';
import { Command, Option } from '../../nbd/protocol.js';
import { fileConnector } from '../../sources/file/connector.js';
import { parseAddress } from '../../src/net/address.js';
import { systemDisk } from '../../src/system/disk.js';
import { systemRandom } from '../../src/system/random.js';
import { MIB } from '../../src/util/units.js';
import { Store } from '../../store/store.js';
import {
  CLIENT_FLAGS,
  dial,
  dialExport,
  openSession,
  option,
  readBytes,
  readToClose,
  recordingLogger,
  request,
  serve,
  stall,
} from '../nbd/rig.js';
import { exerciseSource } from '../support/exercise-source.js';
import { MemoryDevice } from '../support/memory-device.js';
import { runTool, scratchFolder, scratchImage, startForgetfulNbdkit } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';

const [OURS, THEIRS] = ['a', 'b'].map((digit) => digit.repeat(16));
const BLOCK = Buffer.alloc(512, 1);

async function startStore(source = fileConnector(scratchImage(MIB)), statePath = scratchFolder()) {
  const host = { disk: systemDisk, random: systemRandom, logger: recordingLogger() };
  const store = await Store.open(host, source, {
    statePath,
    listen: '127.0.0.1:0',
    witness: '0.0.0.0:10810',
  });
  let stopped;
  const stop = () => (stopped ??= store.stop());
  onTestFinished(() => stop().catch(() => {}));
  const uri = `nbd://${store.address}`;
  return {
    store,
    uri,
    stop,
    port: parseAddress(store.address).port,
    claim: (epoch, volumeId = OURS, seize = false) => openSession(uri, { claim: { volumeId, epoch, seize } }),
    restart: (next = source) => stop().then(() => startStore(next, statePath)),
  };
}

test('a store serves its file, and tells its identity and its witness', async () => {
  const image = scratchImage(3 * MIB + 1);
  const { store, claim } = await startStore(fileConnector(image));
  const session = await claim(1);
  expect(session.fence).toBe('epoch');
  expect(session.facts).toEqual({
    sizeBytes: 3 * MIB + 1,
    identity: store.status().identity,
    witness: '127.0.0.1:10810',
  });
  expect((await exerciseSource(session)).equals(readFileSync(image))).toBe(true);
  expect(store.status()).toMatchObject({ holder: { volumeId: OURS, epoch: 1 }, connections: 1 });
});

test.each([
  ['0.0.0.0:1', 'san:10809', 'san:1'],
  ['[::]:1', '[fd00::1]:10809', '[fd00::1]:1'],
  ['127.0.0.1:1', 'san:10809', 'san:1'],
  ['127.0.0.2:1', 'localhost:10809', '127.0.0.2:1'],
  ['other:1', 'san:10809', 'other:1'],
  ['0.0.0.0:1', 'unix:/nbd', '127.0.0.1:1'],
  ['unix:/peers', 'unix:/nbd', 'unix:/peers'],
  ['unix:/peers', 'san:10809', undefined],
])('the witness at %s of a store dialled as %s is %s', (witness, dialled, reached) => {
  expect(reachableWitness(witness, parseAddress(dialled))).toBe(reached);
});

test('a claim ends the sessions of its own and lower epochs, and refuses lower ones across a restart', async () => {
  const first = await startStore();
  const earlier = [await first.claim(1), await first.claim(2)];
  const latest = await first.claim(2);
  await Promise.all(earlier.map((session) => session.ended));
  await latest.write(0, BLOCK);
  const second = await first.restart();
  await expect(second.claim(1)).rejects.toMatchObject({ code: 'FENCED' });
  expect((await second.claim(2)).facts.identity).toBe(latest.facts.identity);
});

test('a claim is answered only after the writes that were in flight have landed', async () => {
  const device = new MemoryDevice(MIB);
  const { store, claim } = await startStore(nbdConnector((await serve(device)).uri));
  const old = await claim(1);
  const land = stall(device, 'write');
  const late = old.write(0, BLOCK).catch((error) => error);
  await vi.waitUntil(() => device.requests.length > 0, 30_000);
  const seenAtClaim = claim(2).then(() => device.bytes[0]);
  expect(await late).toMatchObject({ code: 'UNREACHABLE' });
  expect(store.status().holder.epoch).toBe(2);
  // Time enough for a claim that does not wait to show itself.
  setTimeout(land, 300);
  expect(await seenAtClaim).toBe(1);
});

test('a write whose bytes arrive after the claim is refused, on a connection from before it', async () => {
  const { port, claim } = await startStore();
  const plain = await dialExport(port);
  plain.write(Buffer.concat([request(Command.WRITE, 1, 0, 512), BLOCK.subarray(1)]));
  const owner = await claim(1);
  plain.write(Buffer.concat([Buffer.of(1), request(Command.DISC, 2, 0, 0)]));
  expect((await readToClose(plain)).readUInt32BE(4)).toBe(1);
  expect(await readBytes(owner, 0, 1)).toEqual(Buffer.of(0));
});

test('while a volume is bound others only read, and after its release they write', async () => {
  const { uri, claim } = await startStore();
  const plain = await openSession(uri);
  const owner = await claim(1);
  await owner.write(0, BLOCK);
  for (const change of [plain.write(0, BLOCK), plain.zero(0, 512), plain.trim(0, 512)].map((work) =>
    work.catch((error) => error),
  )) {
    expect(await change).toMatchObject({ code: 'READ_ONLY' });
  }
  expect(await readBytes(plain, 0, 512)).toEqual(BLOCK);
  expect((await openSession(uri)).info.readOnly).toBe(false);
  await owner.release();
  await plain.zero(0, 512);
  await expect(owner.write(0, BLOCK)).rejects.toMatchObject({ code: 'READ_ONLY' });
});

testNeeding('nbdinfo')('other clients see a bound store as read-only', async () => {
  const { uri, claim } = await startStore();
  const isReadOnly = async () => JSON.parse(await runTool('nbdinfo', '--json', uri)).exports[0].is_read_only;
  expect(await isReadOnly()).toBe(false);
  await (await claim(1)).close();
  expect(await isReadOnly()).toBe(true);
});

test('another volume gets the store only after a release, or by seizing it', async () => {
  const { claim } = await startStore();
  const ours = await claim(5);
  await expect(claim(9, THEIRS)).rejects.toMatchObject({ code: 'FOREIGN' });
  await ours.release();
  await ours.release();
  const theirs = await claim(1, THEIRS);
  await expect(claim(4, OURS, true)).rejects.toMatchObject({ code: 'FENCED' });
  await claim(6, OURS, true);
  await theirs.ended;
  await theirs.release();
  await expect(ours.release()).rejects.toMatchObject({ code: 'FENCED' });
  await expect(claim(2, 'c'.repeat(16))).rejects.toThrow(/bound to another volume/);
});

test('nothing is claimed on the wrong disk, under the wrong name, or without a lease', async () => {
  const { store, uri } = await startStore();
  const claim = { volumeId: OURS, epoch: 1 };
  const check = () => {
    throw new Error('wrong disk');
  };
  await expect(openSession(uri, { claim, check })).rejects.toThrow('wrong disk');
  await expect(openSession(`${uri}/other`, { claim })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(openSession(uri, { claim, maySend: () => false })).rejects.toMatchObject({ code: 'NO_LEASE' });
  expect(store.status().holder).toBeUndefined();
});

test.each([
  ['{"version":2,"action":"dance"}', 'NEWER_FORMAT'],
  ['{"version":1,"action":"claim","claim":{"volumeId":"x","epoch":-1}}', 'PROTOCOL'],
  ['{', 'PROTOCOL'],
])('the option %s is refused with %s', async (json, refusal) => {
  const socket = await dial((await startStore()).port);
  socket.write(Buffer.concat([CLIENT_FLAGS, option(Option.STORE, json), option(Option.ABORT)]));
  expect(String(await readToClose(socket))).toContain(`"refusal":"${refusal}"`);
});

testNeeding('nbdkit')(
  'when the disk behind it restarts, clients are closed rather than told of a flush',
  async () => {
    const backing = await startForgetfulNbdkit(MIB);
    const { claim } = await startStore(nbdConnector(backing.uri));
    const session = await claim(1);
    await session.write(0, BLOCK);
    await backing.kill();
    await session.ended;
    await expect(claim(1)).rejects.toMatchObject({ code: 'UNREACHABLE' });
    await backing.restart();
    const next = await claim(1);
    await expect(session.flush()).rejects.toMatchObject({ code: 'UNREACHABLE' });
    expect(await readBytes(next, 0, 1)).toEqual(Buffer.of(0));
  },
);

test('a file that has grown is served at its new size', async () => {
  const image = scratchImage(MIB);
  const { claim } = await startStore(fileConnector(image));
  await claim(1);
  truncateSync(image, 2 * MIB);
  await (await claim(1)).write(2 * MIB - 512, BLOCK, { fua: true });
  expect(readFileSync(image).at(-1)).toBe(1);
});

test('another disk behind the same state is refused while bound, and gets a new identity otherwise', async () => {
  const diskCalled = (identity) => {
    const file = fileConnector(scratchImage(MIB));
    return {
      ...file,
      open: async () => Object.assign(await file.open(), { facts: { sizeBytes: MIB, identity } }),
    };
  };
  const first = await startStore(diskCalled('one'));
  const { facts } = await first.claim(1);
  await expect(first.restart(diskCalled('two'))).rejects.toMatchObject({ code: 'FOREIGN' });
  const second = await first.restart();
  await (await second.claim(1)).release();
  expect((await second.restart(diskCalled('two'))).store.status().identity).not.toBe(facts.identity);
});

test('a file that is replaced while no volume has the store is followed by the next client', async () => {
  const image = scratchImage(MIB);
  const { claim } = await startStore(fileConnector(image));
  await (await claim(1)).release();
  renameSync(scratchImage(MIB), image);
  await (await claim(2)).write(0, BLOCK, { fua: true });
  expect(readFileSync(image)[0]).toBe(1);
});

test('a file that is moved away under a volume is refused until it is back', async () => {
  const image = scratchImage(MIB);
  const { claim } = await startStore(fileConnector(image));
  const session = await claim(1);
  renameSync(image, `${image}.moved`);
  await expect(session.flush()).rejects.toThrow();
  await expect(claim(1)).rejects.toThrow(/put the file back/);
  renameSync(`${image}.moved`, image);
  await (await claim(1)).write(0, BLOCK, { fua: true });
  expect(readFileSync(image)[0]).toBe(1);
});
