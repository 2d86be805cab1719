import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { decode } from '../../heartbeat/etcd/etcd.js';
import { listenOn } from '../../src/net/listen.js';
import { gatewayTo, startEtcd } from '../support/etcd.js';
import { testNeeding } from '../support/needs.js';
import { freeAddress } from '../support/ports.js';
import { belay, eventually, scratchFolder, toFlags } from '../support/processes.js';

const base64 = (text) => Buffer.from(text).toString('base64');

async function startWebServer(answer) {
  const server = createServer(answer);
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${(await listenOn(server, { host: '127.0.0.1', port: 0 })).port}`;
}

testNeeding('etcd')('swaps, listings and leases work, past members that are dead or hang', async () => {
  const { urls } = await startEtcd();
  const etcd = gatewayTo([`http://${await freeAddress()}`, await startWebServer(() => {}), ...urls]);
  expect([await etcd.swap('v/dísk 1', undefined, 'a'), await etcd.swap('v/dísk 1', undefined, 'b')]).toEqual([
    true,
    false,
  ]);
  const { revision } = await etcd.get('v/dísk 1');
  expect([await etcd.swap('v/dísk 1', revision, 'a'), await etcd.swap('v/dísk 1', revision, 'c')]).toEqual([
    true,
    false,
  ]);

  const guard = await etcd.get('v/dísk 1');
  const create = (seen) => etcd.swap('new', undefined, 'a', undefined, seen);
  expect([await create({ ...guard, revision }), await create(guard)]).toEqual([false, true]);
  const remove = (seen) => etcd.swap('new', seen, undefined);
  expect([await remove(revision), await remove((await etcd.get('new')).revision)]).toEqual([false, true]);
  expect(await etcd.get('new')).toBeUndefined();

  const lease = await etcd.grantLease(60);
  for (const key of ['v/a', 'v/ab', 'v/z', 'v0', 'v']) await etcd.put(key, key, lease);
  const keys = async (after, limit) => (await etcd.list('v/', after, limit)).map(({ key }) => key);
  expect([await keys('', 2), await keys('a', 9)]).toEqual([
    ['v/a', 'v/ab'],
    ['v/ab', 'v/dísk 1', 'v/z'],
  ]);
  expect(await gatewayTo(urls, { prefix: 'other' }).get('v/a')).toBeUndefined();

  expect(await etcd.renewLease(lease)).toBe(true);
  await etcd.revokeLease(lease);
  expect([await etcd.renewLease(lease), await keys('', 9)]).toEqual([false, ['v/dísk 1']]);
  await etcd.delete('v/dísk 1');
  expect(await etcd.get('v/dísk 1')).toBeUndefined();
});

testNeeding('etcd')(
  'a user logs in, and again when its token has gone; a wrong password is refused',
  async () => {
    const { urls, members } = await startEtcd({ flags: { 'bcrypt-cost': 4 } });
    const login = { name: 'belay', password: 'correct horse' };
    const etcd = gatewayTo(urls, { login });
    await etcd.put('key', 'before');
    const perm = { permType: 'READWRITE', key: base64('belay/'), range_end: base64('belay0') };
    const setUp = [
      ...[{ name: 'root', password: 'root' }, login].flatMap((user) => [
        ['user/add', user],
        ['role/add', { name: user.name }],
        ['user/grant', { user: user.name, role: user.name }],
      ]),
      ['role/grant', { name: 'belay', perm }],
      ['enable', {}],
    ];
    for (const [path, body] of setUp) await members[0].post(`auth/${path}`, body);
    const lease = await etcd.grantLease(60);
    await etcd.put('key', 'after', lease);
    await members[0].kill();
    members[0].start();
    expect(await eventually(() => etcd.get('key'))).toMatchObject({ value: 'after' });
    expect(await etcd.renewLease(lease)).toBe(true);

    const denied = { code: 'DENIED', message: expect.stringMatching(/--etcd-user/) };
    await expect(gatewayTo(urls).get('key')).rejects.toMatchObject(denied);
    await expect(gatewayTo(urls, { login, prefix: 'other' }).get('key')).rejects.toMatchObject(denied);
    const file = join(scratchFolder(), 'password');
    writeFileSync(file, 'wrong horse\n');
    const flags = { etcd: urls, 'etcd-user': 'belay', 'etcd-password-file': file };
    const replica = { dir: scratchFolder(), listen: '127.0.0.1:0', admin: '127.0.0.1:0' };
    const { code, stderr } = await belay(['replica', ...toFlags({ ...flags, ...replica })]);
    expect([code === 0, /authentication failed/.test(stderr), /horse/.test(stderr)]).toEqual([
      false,
      true,
      false,
    ]);
  },
);

testNeeding('etcd', 'openssl')('over TLS both sides prove who they are', async () => {
  const folder = scratchFolder();
  const [own, other] = ['own', 'other'].map((name) => {
    const [cert, key] = ['cert', 'key'].map((kind) => join(folder, `${name}-${kind}.pem`));
    const words = `req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /O=${name} -addext subjectAltName=IP:127.0.0.1`;
    execFileSync('openssl', [...words.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' });
    return { cert, key };
  });
  const tls = { ca: readFileSync(own.cert), cert: readFileSync(own.cert), key: readFileSync(own.key) };
  const flags = {
    'cert-file': own.cert,
    'key-file': own.key,
    'trusted-ca-file': own.cert,
    'client-cert-auth': true,
  };
  const { urls } = await startEtcd({ tls, flags });
  const files = { etcd: urls, 'etcd-ca': own.cert, 'etcd-cert': own.cert, 'etcd-key': own.key };
  expect(await belay(['status', ...toFlags(files)])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Idle/),
  });
  for (const wrong of [{ ...tls, ca: readFileSync(other.cert) }, { ca: tls.ca }])
    await expect(gatewayTo(urls, { tls: wrong }).get('key')).rejects.toThrow(/TLS failed .* --etcd-ca/);
});

test('a server that is not etcd is named as such, and never read as an empty fleet', async () => {
  for (const [status, body] of [
    [404, 'Not here'],
    [200, '{}'],
  ]) {
    const url = await startWebServer((_, response) => response.writeHead(status).end(body));
    await expect(gatewayTo([url]).get('key')).rejects.toThrow(
      status === 404 ? /not as the JSON gateway.*enable-grpc-gateway/ : /not etcd's/,
    );
  }
});

test("a value of a newer format, or not belay's, is refused by name", () => {
  const read = (value) => () => decode(z.object({ id: z.string() }), { key: 'id', value });
  expect(read('{"format":2,"id":"x"}')).toThrow(/has format 2/);
  expect(read('hello')).toThrow(/--etcd-prefix/);
});
