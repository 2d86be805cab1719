import { expect } from 'vitest';
import { nbdConnector } from '../../nbd/connector.js';
import { MIB } from '../../src/util/units.js';
import { startEtcd } from '../support/etcd.js';
import { scratchImage } from '../support/nbdkit.js';
import { testNeeding } from '../support/needs.js';
import { eventually, startServe } from '../support/processes.js';

testNeeding('etcd')(
  'hosts find each other through etcd, and read from each other while it is down',
  async () => {
    const { urls, members } = await startEtcd();
    const flags = { etcd: urls, source: scratchImage(MIB), 'read-only': true, 'peer-listen': '127.0.0.1:0' };
    const hosts = await Promise.all([startServe(flags), startServe(flags)]);
    const countsOf = async (host) => (await host.volume()).readCache.extras;
    for (const host of hosts) await eventually(async () => (await countsOf(host)).peers === 1);
    await members[0].kill();
    const [first, second] = await Promise.all(hosts.map(({ uri }) => nbdConnector(uri).open()));
    // A peer that is slow is passed over for the source, so one chunk may not do.
    for (let offset = 0; offset < MIB; offset += MIB / 16) {
      for (const disk of [first, second]) await disk.read(offset, Buffer.alloc(4096));
    }
    await Promise.all([first.close(), second.close()]);
    expect((await countsOf(hosts[1])).peerHitBytes).toBeGreaterThan(0);
  },
  120_000,
);
