import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { request } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { AdminClient } from '../../admin/client.js';
import { LATENCY_METRIC, METRICS } from '../../admin/metrics.js';
import { MAX_CALLERS, MAX_VIEWERS } from '../../admin/server.js';
import { BelayError } from '../../src/errors.js';
import { parseAddress } from '../../src/net/address.js';
import { eventually, scratchFolder } from '../support/processes.js';
import { heldVolume, holding, servedVolume, serving, startAdmin } from './fixtures.js';

const TOKEN = 'a-token-of-some-length';
const JSON_TYPE = { 'content-type': 'application/json' };

async function ask({ address }, path, { body = undefined, ...options } = {}) {
  const outgoing = request({ ...parseAddress(address), path, agent: false, ...options }).end(body);
  const [response] = await once(outgoing, 'response');
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

function dial({ address }) {
  const socket = connect(parseAddress(address)).on('error', () => undefined);
  onTestFinished(() => socket.destroy());
  return socket.resume();
}

const closing = (socket) => new Promise((resolve) => socket.on('close', resolve));

async function view({ address }, options = {}) {
  const socket = new WebSocket(`ws://${address}/live`, options);
  const updates = [];
  socket.on('message', (data) => updates.push(JSON.parse(data)));
  await once(socket, 'open');
  onTestFinished(() => socket.terminate());
  return { socket, updates };
}

describe('reading', () => {
  test('/healthz fails before the daemon is ready and while a volume is critical, but not on a warning', async () => {
    const admin = await startAdmin({ ...serving(), ready: false });
    expect((await ask(admin, '/healthz')).status).toBe(503);
    admin.status = serving(servedVolume({ state: 'degraded' }));
    expect((await ask(admin, '/healthz')).status).toBe(200);
    admin.status = serving(servedVolume({ state: 'holding' }));
    expect((await ask(admin, '/healthz')).status).toBe(503);
  });

  test('/metrics follows the status, and forgets what is gone', async () => {
    const admin = await startAdmin();
    admin.server.observeLatency('db', 'write', 2);
    const first = (await ask(admin, '/metrics')).body;
    expect(first).toContain('belay_dirty_bytes{volume="db"} 12582912\n');
    expect(first).toContain('belay_replica_in_sync{volume="db",peer="peer1:10810"} 1\n');
    expect(first).toContain('belay_request_seconds_sum{volume="db",command="write"} 0.002\n');
    expect(first).not.toMatch(/^belay_target_used_bytes/m);
    admin.status = serving(servedVolume({ state: 'holding', replicas: [] }));
    const second = (await ask(admin, '/metrics')).body;
    expect(second).toContain('belay_writes_total{volume="db"} 9\n');
    expect(second).toContain('belay_health 2\n');
    expect(second).not.toMatch(/peer1|state="serving"/);
  });

  test('a name cannot forge a metric', async () => {
    const admin = await startAdmin(holding(heldVolume({ name: 'a"} 1\nforged{b="\\' })));
    const { body } = await ask(admin, '/metrics');
    expect(body).toContain('belay_held_dirty_bytes{volume="a\\"} 1\\nforged{b=\\"\\\\"} 12582912\n');
    expect(body).not.toMatch(/^forged/m);
  });

  test('the alert rules use only metrics that exist', () => {
    const used = readFileSync('deploy/prometheus/alerts.yml', 'utf8').match(/belay_\w+/g);
    expect([...METRICS, LATENCY_METRIC].map(({ name }) => name)).toEqual(expect.arrayContaining(used));
  });

  test('a page that opens late gets the earlier samples and events, and each only once', async () => {
    const admin = await startAdmin();
    admin.history.note('warn', 'earlier');
    await eventually(() => admin.history.samples.length > 0);
    const { updates } = await view(admin);
    admin.history.note('info', 'later');
    const messages = () => updates.flatMap(({ events }) => events.map(({ message }) => message));
    await eventually(() => messages().includes('later'));
    expect(messages()).toEqual(['earlier', 'later']);
    expect(updates[0].samples[0].points[0]).toMatchObject({ name: 'db', dirtyBytes: 12582912 });
  });

  test('a Unix socket is for its owner alone', async () => {
    const path = join(scratchFolder(), 'admin');
    await startAdmin(undefined, { listen: `unix:${path}` });
    expect(statSync(path).mode & 0o777).toBe(0o600);
    expect((await new AdminClient(`unix:${path}`).status()).volumes[0].name).toBe('db');
  });
});

describe('changes', () => {
  test('progress, the result and errors reach the client', async () => {
    let finish;
    const slow = (body, onProgress) => {
      onProgress({ doneBytes: 1, totalBytes: 2 });
      return new Promise((resolve) => (finish = () => resolve(body)));
    };
    const failing = () => Promise.reject(new BelayError('NO_LEASE', 'No lease.'));
    const client = new AdminClient((await startAdmin(undefined, { actions: { slow, failing } })).address);
    const onProgress = vi.fn(() => finish());
    expect(await client.run('slow', { a: 1 }, onProgress)).toEqual({ a: 1 });
    expect(onProgress).toHaveBeenCalledWith({ doneBytes: 1, totalBytes: 2 });
    await expect(client.run('failing', {})).rejects.toMatchObject({ code: 'NO_LEASE', message: 'No lease.' });
    await expect(client.run('absent', {})).rejects.toThrow(/address of `belay serve`/);
  });

  test('a change outlasts the time that a caller has to send it', async () => {
    const slow = () => new Promise((resolve) => setTimeout(resolve, 3500, 'done'));
    const admin = await startAdmin(undefined, { actions: { slow }, requestTimeoutMs: 1000 });
    expect(await new AdminClient(admin.address).run('slow', {})).toBe('done');
  });
});

describe('refusals', () => {
  const authorization = `Bearer ${TOKEN}`;

  test.each([
    ['no token', 401, { headers: JSON_TYPE }],
    ['a wrong token', 401, { headers: { ...JSON_TYPE, authorization: `${authorization}x` } }],
    [
      "another site's page",
      403,
      { headers: { ...JSON_TYPE, authorization, origin: 'http://other.example' } },
    ],
    [
      'a page of its own origin',
      403,
      { headers: { ...JSON_TYPE, authorization, host: 'localhost', origin: 'http://localhost' } },
    ],
    ['a rebound DNS name', 403, { headers: { ...JSON_TYPE, authorization, host: 'other.example' } }],
    ['a form', 415, { headers: { authorization, 'content-type': 'text/plain' } }],
    ['a GET', 404, { headers: { ...JSON_TYPE, authorization }, method: 'GET' }],
    ['a preflight', 405, { method: 'OPTIONS' }],
    ['a body that is not JSON', 400, { headers: { ...JSON_TYPE, authorization }, body: '{' }],
    ['a body that is no object', 400, { headers: { ...JSON_TYPE, authorization }, body: 'null' }],
    ['too large a body', 413, { headers: { ...JSON_TYPE, authorization }, body: `{}${' '.repeat(66_000)}` }],
    ['too large a header', 431, { headers: { ...JSON_TYPE, authorization, pad: 'x'.repeat(17_000) } }],
  ])('a change from %s is refused with %i', async (_, status, options) => {
    const set = vi.fn(async () => 'changed');
    const admin = await startAdmin(undefined, { actions: { set }, token: TOKEN });
    const answer = await ask(admin, '/set', { method: 'POST', ...options });
    expect(answer.status).toBe(status);
    expect(answer.body).not.toContain(TOKEN);
    expect(set).not.toHaveBeenCalled();
    expect(await new AdminClient(admin.address, TOKEN).run('set', {})).toBe('changed');
  });

  test('a page reads only under a name that the port goes by, and only from its own origin', async () => {
    const admin = await startAdmin(undefined, { hostNames: ['db1.example'] });
    for (const host of ['DB1.example:80', 'localhost', '[::1]:9', admin.address]) {
      expect((await ask(admin, '/status', { headers: { host } })).status).toBe(200);
    }
    expect((await ask(admin, '/status', { headers: { host: 'db1.example.other' } })).status).toBe(403);
    await expect(view(admin, { origin: 'http://other.example' })).rejects.toThrow('403');
    await expect(
      view(admin, { headers: { host: 'other.example' }, origin: 'http://other.example' }),
    ).rejects.toThrow('403');
    await view(admin, { origin: `http://${admin.address}` });
  });

  test('no file but those of the page is served', async () => {
    const admin = await startAdmin();
    for (const path of ['/package.json', '/../package.json', '/admin/server.js']) {
      expect((await ask(admin, path)).status).toBe(404);
    }
    expect((await ask(admin, '/')).headers['content-security-policy']).toContain("default-src 'self'");
  });

  test('callers that say nothing, or half a request, are dropped in time', async () => {
    const admin = await startAdmin(undefined, { requestTimeoutMs: 200, actions: { set: async () => 1 } });
    const sockets = [dial(admin), dial(admin), dial(admin)];
    sockets[1].write('GET /status HTTP/1.1\r\nHost');
    sockets[2].write(
      'POST /set HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{',
    );
    await Promise.all(sockets.map(closing));
    await eventually(async () => (await ask(admin, '/status')).status === 200);
  });

  test('idle callers neither lock the operator out nor end a change that is running', async () => {
    let finish;
    const slow = () => new Promise((resolve) => (finish = resolve));
    const admin = await startAdmin(undefined, { actions: { slow }, requestTimeoutMs: 100_000 });
    const change = new AdminClient(admin.address).run('slow', {});
    await eventually(() => finish);
    const idle = Array.from({ length: MAX_CALLERS + 10 }, () => dial(admin));
    await eventually(() => idle.filter((socket) => socket.closed).length === 10);
    expect((await ask(admin, '/status')).status).toBe(200);
    finish('done');
    expect(await change).toBe('done');
  });

  test('viewers are limited in number, and in what they may send', async () => {
    const admin = await startAdmin();
    const viewers = await Promise.all(Array.from({ length: MAX_VIEWERS }, () => view(admin)));
    await expect(view(admin)).rejects.toThrow('503');
    viewers[0].socket.send('x'.repeat(2000));
    await closing(viewers[0].socket);
    await eventually(() => view(admin));
  });
});
