import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { AdminClient } from '../../admin/client.js';
import { nbdConnector } from '../../nbd/connector.js';
import { parseAddress } from '../../src/net/address.js';
import { MIB } from '../../src/util/units.js';
import { eventually, startReplica, startServe, startStore } from '../support/processes.js';
import { bytesWith, OPCODE, ScriptedTarget, sense } from './scripted-target.js';
import { failure, filled, open, qemuIo, readBack, startTgt, withQemu, withTgt } from './support.js';

// Three daemons start one after another.
vi.setConfig({ testTimeout: 180_000 });

const RESERVATION_CONFLICT = 0x18;
const OFFSETS = [0, MIB, 2 * MIB];

async function writeAll(server, byte) {
  const client = await open(nbdConnector(server.uri));
  for (const offset of OFFSETS) await client.write(offset, filled(byte));
  await client.flush();
  await client.close();
}

const drain = (server) => new AdminClient(server.admin).run('drain', {});
const holdsAll = (tgt, byte) => OFFSETS.every((offset) => tgt.peek(offset, 4096).equals(filled(byte)));

function headersIn(chunks) {
  const headers = [];
  for (let bytes = Buffer.concat(chunks); bytes.length >= 48;) {
    headers.push(bytes.subarray(0, 48));
    bytes = bytes.subarray(48 + ((bytes.readUIntBE(5, 3) + 3) & ~3));
  }
  return headers;
}

/**
 * A network that holds up the first session to write, from that write on, and can deliver it all later. With
 * `disguises`, each session gets an id of its own, so that no claim can end another's session.
 */
async function slowNetwork(tgt, disguises) {
  const network = { uri: '', held: [], answers: [], far: undefined };
  let sessions = 0;
  const server = createServer((near) => {
    const far = connect(parseAddress(tgt.address));
    const id = ++sessions;
    let isLoggingIn = true;
    near.on('data', (chunk) => {
      isLoggingIn &&= chunk[0] === 0x43;
      if (isLoggingIn && disguises) chunk.writeUInt16BE(id, 12);
      if (headersIn([chunk]).some(isWrite)) network.far ??= far;
      if (network.far === far) network.held.push(chunk);
      else far.write(chunk);
    });
    far.on('data', (chunk) => (network.far === far ? network.answers.push(chunk) : near.write(chunk)));
    near.on('error', () => {}).on('close', () => network.far === far || far.destroy());
    far.on('error', () => {}).on('close', () => near.destroy());
    onTestFinished(() => void far.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  network.uri = tgt.uri.replace(tgt.address, `127.0.0.1:${server.address().port}`);
  return network;
}

const isWrite = (header) => header[0] === 0x01 && header[32] === OPCODE.write;

/** Freezes a replicator with its write-back on the way, and has a transferee write newer data. */
async function freezeAndReplace(disguises) {
  const [tgt, replica] = await Promise.all([startTgt(), startReplica()]);
  const network = await slowNetwork(tgt, disguises);
  const flags = { source: network.uri, replica: replica.peer };
  const frozen = await startServe(flags);
  expect((await frozen.volume()).fence).toBe('reservation');
  await writeAll(frozen, 1);
  // It is never answered, and fails when the test ends.
  drain(frozen).catch(() => {});
  await eventually(() => headersIn(network.held).filter(isWrite).length === OFFSETS.length);
  frozen.signal('SIGSTOP');
  await eventually(() => holdsAll(tgt, 1));

  const heir = await startServe(flags);
  await writeAll(heir, 2);
  await drain(heir);
  return { tgt, network, heir };
}

withTgt("tgt refuses a frozen replicator's writes that arrive after a takeover", async () => {
  const { tgt, network } = await freezeAndReplace(true);
  const tags = headersIn(network.held)
    .filter(isWrite)
    .map((header) => header.readUInt32BE(16));
  network.far.write(Buffer.concat(network.held));
  const replies = () => headersIn(network.answers).filter((header) => tags.includes(header.readUInt32BE(16)));
  await eventually(() => replies().length === tags.length);
  const statuses = replies().map((header) => header[3]);
  expect(statuses).toContain(RESERVATION_CONFLICT);
  expect(statuses).not.toContain(0);
  expect(holdsAll(tgt, 2)).toBe(true);
});

withQemu(
  "a takeover closes a frozen replicator's session, so its writes stay out after a release too",
  async () => {
    const { tgt, network, heir } = await freezeAndReplace(false);
    await eventually(() => network.far.closed);
    expect(await heir.stop()).toBe(0);
    await qemuIo(tgt.uri, 'read -P 2 0 4096', 'write -P 3 0 4096');
  },
);

withTgt(
  'a replica takes over with its own copy of the CHAP passwords, and no output shows them',
  async () => {
    const tgt = await startTgt();
    await tgt.addAccount('alice', 'open-sesame');
    await tgt.addAccount('san', 'close-sesame', true);
    const [own, targets] = ['open', 'close'].map((word) => {
      writeFileSync(join(tgt.folder, word), `${word}-sesame\n`);
      return join(tgt.folder, word);
    });
    const replica = await startReplica({
      'source-password-file': own,
      'source-target-password-file': targets,
    });
    const source = `${tgt.uri.replace('//', '//alice%open-sesame@')}?target_user=san&target_password=close-sesame`;
    const server = await startServe({ source, replica: replica.peer });
    await writeAll(server, 1);
    const statuses = JSON.stringify([await server.status(), await replica.status()]);
    expect(holdsAll(tgt, 0)).toBe(true);
    await server.kill();
    await eventually(() => holdsAll(tgt, 1));
    expect(statuses + server.stdout + server.stderr + replica.stdout + replica.stderr).not.toContain(
      'sesame',
    );
  },
);

withTgt('a volume with dirty data rides out a restart of tgt, and grows with its LUN', async () => {
  const tgt = await startTgt({ sizeBytes: 4 * MIB });
  const server = await startServe({ source: tgt.uri });
  await writeAll(server, 1);
  await tgt.restart();
  await tgt.resize(8 * MIB);
  await eventually(async () => (await server.volume()).sizeBytes === 8 * MIB);

  const client = await open(nbdConnector(server.uri));
  await client.write(8 * MIB - 4096, filled(2));
  await drain(server);
  expect([holdsAll(tgt, 1), tgt.peek(8 * MIB - 1, 1)[0]]).toEqual([true, 2]);
  await expect((await open(tgt.uri)).write(0, filled(3))).rejects.toMatchObject(failure('FOREIGN'));
});

withTgt('belay store serves a LUN behind the epoch fence', async () => {
  const tgt = await startTgt({ sectorBytes: 4096 });
  const store = await startStore(tgt.uri);
  const server = await startServe({ source: store.uri });
  expect((await server.volume()).fence).toBe('epoch');
  await writeAll(server, 1);
  expect(await server.stop()).toBe(0);
  expect(holdsAll(tgt, 1)).toBe(true);
  expect([...(await readBack(await open(nbdConnector(store.uri)), 4095, 2))]).toEqual([1, 0]);
});

test('write-back that a logout left unflushed is sent again, through the portal that the login moves to', async () => {
  const [front, back] = [await ScriptedTarget.start(), await ScriptedTarget.start()];
  const server = await startServe({ source: front.uri });
  expect((await server.volume()).fence).toBe('lease');
  front.onCommand = ({ link, cdb }) => {
    if (cdb[0] !== OPCODE.write) return;
    front.onLogin = () => ({ status: '0101', flags: 0, text: `TargetAddress=${back.address},1\0` });
    link.event(1);
  };
  await (await open(nbdConnector(server.uri))).write(4096, filled(1));
  await drain(server);
  expect([front.disk[4096], back.disk[4096]]).toEqual([1, 1]);
  expect(back.sent(OPCODE.flush)).not.toEqual([]);
});

test('a read waits while no port is active, and a LUN that ignores an unmap shows in status', async () => {
  const thin = {
    disk: filled(7, 4 * MIB),
    provisioning: 'c0',
    pages: { 0xb0: bytesWith(64, { 20: '00002000' }), 0xb2: bytesWith(8, { 5: '84' }) },
  };
  const [first, second] = [await ScriptedTarget.start(thin), await ScriptedTarget.start(thin)];
  const server = await startServe({ source: `${first.uri}?portal=${second.address}`, 'io-timeout': '2m' });
  const client = await open(nbdConnector(server.uri));
  first.onCommand = second.onCommand = () => sense(2, 0x040b);
  const read = readBack(client, 3 * MIB + 65_536, 4096);
  await eventually(() => server.stderr.includes('No portal is ready'));
  second.onCommand = () => {};
  expect(await read).toEqual(filled(7));

  await client.trim(0, 2 * MIB);
  await drain(server);
  expect(thin.disk.indexOf(7)).toBe(2 * MIB);
  await eventually(async () => JSON.stringify(await server.volume()).includes('failed to zero'));
});

test('a disk whose stored identity now counts as weak is still known at a new address', async () => {
  const page = (...designators) => bytesWith(64, { 2: '003c', 4: designators.join('') });
  const hex = (text) => Buffer.from(text).toString('hex');
  const eui = `01020008${hex('volume-0')}`;
  // Without the text beside it, the EUI is stored as earlier releases stored it.
  const before = await ScriptedTarget.start({ pages: { 0x83: page(eui) } });
  const pages = { 0x83: page(`02010011${hex('SCST_FIOvolume-01')}`, eui) };
  const after = await ScriptedTarget.start({ pages, disk: before.disk });
  const server = await startServe({ source: before.uri, name: 'db', 'writeback-delay': '1h' });
  await (await open(nbdConnector(server.uri))).write(8192, filled(1), { fua: true });
  await drain(await server.restart({ source: after.uri }));
  expect([after.sent(OPCODE.write).length, after.disk[8192]]).toEqual([1, 1]);
});
