import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { Option } from '../../nbd/protocol.js';
import { NbdServer } from '../../nbd/server.js';
import { parsePskFile } from '../../nbd/tls.js';
import { MIB } from '../../src/util/units.js';
import { exerciseSource } from '../support/exercise-source.js';
import { MemoryDevice } from '../support/memory-device.js';
import { runTool, scratchImage, startNbdkit, startNbdProgram } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import {
  CLIENT_FLAGS,
  dial,
  goOption,
  nbdsh,
  openSession,
  option,
  readToClose,
  serve,
  SHORT_HANDSHAKE,
} from './rig.js';

const root = mkdtempSync(join(tmpdir(), 'belay-'));
afterAll(() => rmSync(root, { recursive: true }));

const pskPath = join(root, 'keys.psk');
writeFileSync(pskPath, `alice:${randomBytes(32).toString('hex')}\n`);
const psk = parsePskFile(readFileSync(pskPath, 'utf8'));

/** A folder of certificates, under the names that libnbd, qemu and nbdkit look for. */
async function makeAuthority(name) {
  const folder = join(root, name);
  mkdirSync(folder);
  const issue = (who, ...words) =>
    runTool(
      'openssl',
      ...`req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name}-${who}`.split(
        ' ',
      ),
      '-keyout',
      `${folder}/${who}-key.pem`,
      '-out',
      `${folder}/${who}-cert.pem`,
      ...words,
    );
  await issue('ca');
  for (const who of ['server', 'client']) {
    await issue(
      who,
      '-CA',
      `${folder}/ca-cert.pem`,
      '-CAkey',
      `${folder}/ca-key.pem`,
      '-addext',
      'basicConstraints=CA:FALSE',
      '-addext',
      'subjectAltName=IP:127.0.0.1,DNS:san',
    );
  }
  const read = (file) => readFileSync(join(folder, `${file}.pem`));
  const of = (who) => ({ ca: read('ca-cert'), cert: read(`${who}-cert`), key: read(`${who}-key`) });
  return { folder, server: of('server'), client: of('client') };
}
const authorities = {};
const authority = (name = 'ours') => (authorities[name] ??= makeAuthority(name));

const secured = (uri, user = '') => uri.replace('nbd://', `nbds://${user}`);
const ECHO =
  'h.connect_uri(uri)\nassert h.get_tls_negotiated()\nh.pwrite(b"x" * 2**20, 1)\nassert h.pread(2**20, 1) == b"x" * 2**20';

function qemuWrite(port, credentials) {
  const target = `driver=nbd,server.type=inet,server.host=127.0.0.1,server.port=${port},tls-creds=tls`;
  return runTool(
    'qemu-io',
    '--object',
    `${credentials},id=tls,endpoint=client`,
    '--image-opts',
    target,
    '-c',
    'write -P 7 0 1M',
  );
}

describe('our server is used with', () => {
  testNeeding(
    'openssl',
    'nbdsh',
    'qemu-io',
  )('certificates by libnbd and qemu', async () => {
    const { folder, server } = await authority();
    const device = new MemoryDevice(2 * MIB);
    const { uri, port } = await serve(device, { tls: server });
    await nbdsh(secured(uri), `h.set_tls_certificates("${folder}")\n${ECHO}`);
    await qemuWrite(port, `tls-creds-x509,dir=${folder}`);
    expect([device.bytes[0], device.bytes[MIB]]).toEqual([7, 120]);
  });

  testNeeding('nbdsh', 'qemu-io')('a pre-shared key by libnbd and qemu', async () => {
    const device = new MemoryDevice(2 * MIB);
    const { uri, port } = await serve(device, { tls: { psk } });
    await nbdsh(secured(uri, 'alice@'), `h.set_tls_psk_file("${pskPath}")\n${ECHO}`);
    await qemuWrite(port, `tls-creds-psk,dir=${root},username=alice`);
    expect([device.bytes[0], device.bytes[MIB]]).toEqual([7, 120]);
  });
});

describe('our client uses', () => {
  const startQemu = (credentials) =>
    startNbdProgram('qemu-nbd', (port) => [
      ...`-t -e 4 -f raw -b 127.0.0.1 -p ${port} --tls-creds tls --object ${credentials},id=tls,endpoint=server`.split(
        ' ',
      ),
      scratchImage(MIB),
    ]);

  testNeeding(
    'openssl',
    'nbdkit',
    'qemu-nbd',
  )('certificates with nbdkit and qemu', async () => {
    const { folder, client } = await authority();
    const nbdkit = await startNbdkit(
      '--tls=require',
      '--tls-verify-peer',
      `--tls-certificates=${folder}`,
      'memory',
      '1M',
    );
    for (const { uri } of [nbdkit, await startQemu(`tls-creds-x509,dir=${folder}`)]) {
      await exerciseSource(await openSession(secured(uri), {}, { tls: client }));
    }
  });

  testNeeding('nbdkit', 'qemu-nbd')('a pre-shared key with nbdkit and qemu', async () => {
    const nbdkit = await startNbdkit('--tls=require', `--tls-psk=${pskPath}`, 'memory', '1M');
    for (const { uri } of [nbdkit, await startQemu(`tls-creds-psk,dir=${root}`)]) {
      await exerciseSource(await openSession(secured(uri), {}, { tls: { psk } }));
    }
  });
});

test('long requests pass over TLS, and a reset ends the connection on both sides', async () => {
  const { server, uri } = await serve(new MemoryDevice(9 * MIB), { tls: { psk } });
  const session = await openSession(secured(uri), {}, { tls: { psk } });
  await exerciseSource(session);
  session.destroy(new Error('no lease'));
  await expect.poll(() => server.connections, { timeout: 30_000 }).toBe(0);
});

test('a wrong key and an unknown user are refused', async () => {
  const { uri } = await serve(new MemoryDevice(MIB), { tls: { psk } });
  for (const keys of [new Map([['alice', randomBytes(32)]]), new Map([['bob', psk.get('alice')]])]) {
    await expect(openSession(secured(uri), {}, { tls: { psk: keys } })).rejects.toMatchObject({
      code: 'DENIED',
    });
  }
});

test('without TLS a client learns nothing and opens nothing', async () => {
  const { uri, port } = await serve(new MemoryDevice(MIB), { tls: { psk } });
  await expect(openSession(uri)).rejects.toThrow(/use nbds/);
  const [lister, old] = [await dial(port), await dial(port)];
  lister.write(Buffer.concat([CLIENT_FLAGS, option(Option.LIST), option(Option.ABORT)]));
  old.write(SHORT_HANDSHAKE);
  expect(String(await readToClose(lister))).not.toContain('disk');
  expect(await readToClose(old)).toHaveLength(18);
});

test('plain bytes sent behind STARTTLS are never taken for options', async () => {
  const { server, port } = await serve(new MemoryDevice(MIB), { tls: { psk } });
  const socket = await dial(port);
  socket.write(Buffer.concat([CLIENT_FLAGS, option(Option.STARTTLS), goOption()]));
  expect((await readToClose(socket)).length).toBeLessThan(18 + 20 + 20);
  expect(server.connections).toBe(0);
});

testNeeding('openssl')('a client without a certificate of the authority is refused', async () => {
  const [ours, theirs] = [await authority(), await authority('theirs')];
  const { uri, logger } = await serve(new MemoryDevice(MIB), { tls: ours.server });
  const { ca } = ours.client;
  for (const tls of [{ ca }, { ...theirs.client, ca }]) {
    await expect(openSession(secured(uri), {}, { tls })).rejects.toThrow(/credentials/);
  }
  expect(logger.lines).toEqual([expect.stringContaining('TLS failed')]);
});

testNeeding('openssl')(
  'a server is refused unless it proves the name, the authority or the key',
  async () => {
    const [ours, theirs] = [await authority(), await authority('theirs')];
    const uri = secured((await serve(new MemoryDevice(MIB), { tls: { ...ours.server, ca: undefined } })).uri);
    const outcome = (query, tls) =>
      openSession(uri + query, {}, { tls }).then(
        () => 'open',
        (error) => error.code,
      );
    expect(await outcome('?tls-hostname=san', ours.client)).toBe('open');
    expect(await outcome('?tls-hostname=other', ours.client)).toBe('DENIED');
    expect(await outcome('', theirs.client)).toBe('DENIED');
    expect(await outcome('?tls-verify-peer=0', theirs.client)).toBe('open');
    expect(await outcome('?tls-verify-peer=0', { psk })).toBe('DENIED');
  },
);

test('unusable credentials are refused at once, without being repeated', () => {
  expect(() => new NbdServer({ tls: { cert: 'junk', key: 'junk' } })).toThrow(/unusable/);
  expect(() => new NbdServer({ tls: {} })).toThrow(/either/);
  expect(() => nbdConnector('nbds://bob@127.0.0.1', { tls: { psk } })).toThrow(/needs a pre-shared key/);
  expect(() => parsePskFile('alice:secret')).toThrow(/^Line 1 (?!.*secret)/);
  expect([...parsePskFile(`\ufeffa:${'0f'.repeat(16)}\r\n\r\n`).keys()]).toEqual(['a']);
});
