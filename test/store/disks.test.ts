import { expect, onTestFinished, test, vi } from 'vitest';
import { ClientHandshake } from '../../nbd/client-handshake.js';
import { Option } from '../../nbd/protocol.js';
import { fileConnector } from '../../sources/file/connector.js';
import { systemDisk } from '../../src/system/disk.js';
import { systemRandom } from '../../src/system/random.js';
import { MIB } from '../../src/util/units.js';
import { Store } from '../../store/store.js';
import { openSession, recordingLogger } from '../nbd/rig.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';

const claim = (digit, epoch) => ({ claim: { volumeId: digit.repeat(16), epoch } });
const diskOf = (name, path = scratchImage(MIB)) => ({
  name,
  source: fileConnector(path),
  statePath: scratchFolder(),
});

async function twoDisks() {
  const host = { disk: systemDisk, random: systemRandom, logger: recordingLogger() };
  const [{ source, statePath }, second] = [diskOf(''), diskOf('b')];
  const store = await Store.open(host, source, { statePath, listen: '127.0.0.1:0' });
  onTestFinished(() => store.stop());
  await store.add(second);
  return { store, second, uri: `nbd://${store.address}` };
}

test('each disk has its own fence, which outlasts its removal', async () => {
  const { store, second, uri } = await twoDisks();
  const [one, other] = [await openSession(uri, claim('a', 1)), await openSession(`${uri}/b`, claim('b', 5))];
  expect(one.facts.identity).not.toBe(other.facts.identity);
  await other.release();
  await store.remove('b');
  await store.add(second);
  await expect(openSession(`${uri}/b`, claim('b', 4))).rejects.toMatchObject({ code: 'FENCED' });
  await one.write(0, Buffer.alloc(512), { fua: true });
  await expect(store.add({ ...diskOf('c'), source: second.source })).rejects.toThrow(/only one fence/);
});

test("a client that names no export, as the first release's does, claims no disk in another's place", async () => {
  const { store, uri } = await twoDisks();
  const { ask } = ClientHandshake.prototype;
  const spy = vi.spyOn(ClientHandshake.prototype, 'ask').mockImplementation(function (option, ...parts) {
    const unnamed = () => Buffer.from(JSON.stringify({ ...JSON.parse(parts[0]), exportName: undefined }));
    return ask.call(this, option, ...(option === Option.STORE ? [unnamed()] : parts));
  });
  onTestFinished(() => spy.mockRestore());
  await expect(openSession(`${uri}/b`, claim('b', 1))).rejects.toThrow(/Upgrade/);
  await openSession(uri, claim('a', 2));
  expect(store.status().disks.map(({ holder }) => holder?.epoch)).toEqual([2, undefined]);
});
