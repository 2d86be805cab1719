import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { judge } from '../../admin/verdict.js';
import { plainLogger } from '../../cli/terminal/output.js';
import { VOTE_SERVICE } from '../../heartbeat/ballot.js';
import { NbdServer } from '../../nbd/server.js';
import { peerTransport } from '../../peer/transport.js';
import { CertificateFiles } from '../../settings/certificates.js';
import { readSourceCredentials } from '../../settings/source-credentials.js';
import { connectorOf } from '../../sources/connect.js';
import { fileConnector } from '../../sources/file/connector.js';
import { gatewayTo, startEtcd } from '../support/etcd.js';
import { scratchFolder, scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { belay, eventually, startStore } from '../support/processes.js';
import { connect, DISK_BYTES } from './disk.js';

const DAY_MS = 24 * 3600 * 1000;

function issue(days, authority?, usage = 'serverAuth,clientAuth') {
  const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(scratchFolder(), name));
  const words = `req -x509 -nodes -days ${days} -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /O=${Math.random()} -out ${cert} -keyout ${key}`;
  const signed =
    authority &&
    ` -CA ${authority.cert} -CAkey ${authority.key} -addext subjectAltName=IP:127.0.0.1 -addext extendedKeyUsage=${usage}`;
  execFileSync('openssl', (words + (signed ?? '')).split(' '), { stdio: 'ignore' });
  return { cert, key };
}

/** The three files of a host in a circle of its own. */
function newHost(days = 365, authorityDays = 365) {
  const authority = issue(authorityDays);
  return { ca: authority.cert, ...issue(days, authority) };
}

const flagsOf = ({ ca, cert, key }) => ({ 'tls-ca': ca, 'tls-cert': cert, 'tls-key': key });
const contentsOf = (paths) => new CertificateFiles(paths).contents;
const replace = (paths, next, parts = ['ca', 'cert', 'key']) =>
  parts.forEach((part) => copyFileSync(next[part], paths[part]));

function renew(files, wallMs = Date.now()) {
  for (let looks = 0; looks < 2; looks++) files.renew({ info() {}, warn() {} }, wallMs);
}

testNeeding('openssl')(
  'an expiry is warned of, and a renewal reaches both ports with no restart',
  async () => {
    const [paths, next] = [newHost(2), newHost()];
    const store = await startStore(scratchImage(DISK_BYTES), { ...flagsOf(paths), 'nbd-tls': 'certificate' });
    const warning = new RegExp(`${paths.cert} expires on .* within 2 days`);
    expect((await store.status()).verdict).toMatchObject({
      level: 'warning',
      detail: expect.stringMatching(warning),
    });
    expect(await (await fetch(`http://${store.admin}/metrics`)).text()).toContain(
      `belay_certificate_expiry_timestamp_seconds{file="${paths.cert}"}`,
    );
    const config = join(scratchFolder(), 'belay.toml');
    const keys = Object.entries(flagsOf(paths)).map(([key, path]) => `${key} = "${path}"\n`);
    writeFileSync(config, `${keys.join('')}[replica]\ndir = "d"`);
    expect(await belay(['config', 'check', config])).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(warning),
    });

    // This side was set up before the renewal too.
    const own = readSourceCredentials(flagsOf(paths));
    const source = connectorOf(`nbds://${store.nbd}`, own, plainLogger);
    const transport = peerTransport({ tls: own.certificates });
    replace(paths, next);
    await eventually(async () => (await store.status()).verdict.level === 'ok');
    await expect(source.open()).rejects.toMatchObject({ code: 'DENIED' });
    renew(own.certificateFiles);
    await (await source.open()).close();
    (await transport.connect(store.peer, VOTE_SERVICE)).close();
    await connect(`nbds://${store.nbd}`, { tls: contentsOf(next) });
  },
);

testNeeding('openssl')("a CA's expiry counts, and an expired certificate is critical", () => {
  const paths = newHost(365, 10);
  const status = { ready: true, volumes: [], certificates: new CertificateFiles(paths).status() };
  expect(judge(status).verdict.detail).toContain(`${paths.ca} expires`);
  expect(judge(status, Date.now() - 21 * DAY_MS).verdict.level).toBe('ok');
  expect(judge(status, Date.now() + 11 * DAY_MS).verdict.level).toBe('critical');
});

testNeeding('openssl')('files that do not fit together leave the former ones in use', () => {
  const [paths, next] = [newHost(), newHost(5)];
  const files = new CertificateFiles(paths);
  const former = { ...files.contents };
  const expectKept = (problem, wallMs?) => {
    renew(files, wallMs);
    expect(files.contents).toEqual(former);
    expect(files.status()[0].problem).toMatch(problem);
  };
  writeFileSync(paths.cert, readFileSync(next.cert).subarray(0, 300));
  expectKept(/not whole/);
  replace(paths, next, ['cert']);
  expectKept(/mismatch/);
  replace(paths, next, ['key']);
  expectKept(/has not signed/);
  replace(paths, next, ['ca']);
  expectKept(/has expired/, Date.now() + 6 * DAY_MS);
  renew(files);
  expect(files.contents).toEqual(contentsOf(next));
  expect(files.status()[0].problem).toBeUndefined();
});

testNeeding('openssl')(
  'a source may need only the CA, and one that is sent a PSK names tls-type',
  async () => {
    const paths = newHost();
    const { cert, key } = contentsOf(paths);
    const server = new NbdServer({ tls: { cert, key } });
    const file = await fileConnector(scratchImage(DISK_BYTES)).open();
    server.add('', file);
    const uri = `nbds://${await server.listen('127.0.0.1:0')}`;
    const pskFile = join(scratchFolder(), 'psk');
    writeFileSync(pskFile, `user:${'ab'.repeat(32)}`);
    const open = async (text, values) =>
      (await connectorOf(text, readSourceCredentials(values), plainLogger).open()).close();
    await open(uri, { 'tls-ca': paths.ca });
    const both = { ...flagsOf(paths), 'psk-file': pskFile };
    await expect(open(uri, both)).rejects.toThrow(/tls-type=x509/);
    await open(`${uri}?tls-type=x509`, both);
    await server.close();
    await file.close();
  },
);

function etcdFlags(authority, own) {
  return {
    'cert-file': own.cert,
    'key-file': own.key,
    'trusted-ca-file': authority.cert,
    'client-cert-auth': true,
  };
}

testNeeding('etcd', 'openssl')(
  'a renewal reaches etcd, and a server certificate without clientAuth is named',
  async () => {
    const authority = issue(365);
    const [good, paths] = [{ ca: authority.cert, ...issue(365, authority) }, newHost()];
    const { urls, members } = await startEtcd({ tls: contentsOf(good), flags: etcdFlags(authority, good) });
    const files = new CertificateFiles(paths);
    const gateway = gatewayTo(urls, { tls: files.contents });
    await expect(gateway.get('key')).rejects.toThrow(/TLS failed/);
    replace(paths, good);
    renew(files);
    await eventually(() => gateway.list('any/', '', 1));

    await members[0].kill();
    Object.assign(members[0].flags, etcdFlags(authority, issue(365, authority, 'serverAuth')));
    members[0].start();
    await eventually(() =>
      expect(gateway.get('key', 300))
        .rejects.toThrow(/clientAuth/)
        .then(() => true),
    );
  },
);
