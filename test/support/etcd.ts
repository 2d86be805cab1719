// A real etcd on loopback, which ends with the test.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFailed, onTestFinished } from 'vitest';
import { EtcdGateway } from '../../heartbeat/etcd/gateway.js';
import { systemClock } from '../../src/system/clock.js';
import { systemRandom } from '../../src/system/random.js';
import { freeAddress } from './ports.js';
import { eventually, scratchFolder, toFlags } from './processes.js';

class Member {
  log = '';

  constructor(url, flags) {
    Object.assign(this, { url, flags });
    onTestFinished(() => this.kill());
    onTestFailed(() => console.error(`--- etcd ${url}\n${this.log}`));
  }

  start() {
    // Debian's etcd refuses to start on some architectures without the variable.
    const env = { ...process.env, ETCD_UNSUPPORTED_ARCH: process.arch };
    this.child = spawn('etcd', toFlags(this.flags), { env, stdio: ['ignore', 'ignore', 'pipe'] });
    this.child.stderr.on('data', (text) => (this.log = (this.log + text).slice(-1500)));
    this.exited = once(this.child, 'close');
  }

  kill() {
    this.child.kill('SIGKILL');
    return this.exited;
  }

  async post(path, body = {}) {
    const request = { method: 'POST', body: JSON.stringify(body), signal: AbortSignal.timeout(10_000) };
    const response = await fetch(`${this.url}/v3/${path}`, request);
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }
}

export function gatewayTo(urls, options = {}) {
  const gateway = new EtcdGateway(
    { clock: systemClock, random: systemRandom },
    { urls, prefix: 'belay', ...options },
  );
  onTestFinished(() => gateway.close());
  return gateway;
}

/** With `tls`, which is what a client needs, `flags` name the server's certificates. */
export async function startEtcd({ size = 1, flags = {}, tls = undefined } = {}) {
  const folder = scratchFolder();
  const addresses = new Set();
  while (addresses.size < 2 * size) addresses.add(await freeAddress());
  const urls = [...addresses].slice(0, size).map((address) => `${tls ? 'https' : 'http'}://${address}`);
  const peerUrls = [...addresses].slice(size).map((address) => `http://${address}`);
  const members = urls.map(
    (url, at) =>
      new Member(url, {
        name: `m${at}`,
        'data-dir': join(folder, `m${at}`),
        'listen-client-urls': url,
        'advertise-client-urls': url,
        'listen-peer-urls': peerUrls[at],
        'initial-advertise-peer-urls': peerUrls[at],
        'initial-cluster': peerUrls.map((peerUrl, other) => `m${other}=${peerUrl}`).join(),
        ...flags,
      }),
  );
  for (const member of members) member.start();
  const gateway = gatewayTo(urls, { tls });
  await eventually(() => gateway.list('any/', '', 1));
  const findLeader = async () => {
    const ask = (member) => member.post('maintenance/status').catch(() => undefined);
    const states = await Promise.all(members.map(ask));
    return members.find((_, at) => states[at] && states[at].leader === states[at].header.member_id);
  };
  return { urls, members, gateway, leader: () => eventually(findLeader) };
}
