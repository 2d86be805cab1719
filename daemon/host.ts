import { hostname } from 'node:os';
import type { PeerOptions } from '../peer/options.js';
import { peerTransport } from '../peer/transport.js';
import type { Host, Logger } from '../src/host/host.js';
import { systemClock } from '../src/system/clock.js';
import { systemDisk } from '../src/system/disk.js';
import { systemRandom } from '../src/system/random.js';

export function systemHost(logger: Logger, peers: PeerOptions = {}): Host {
  const transport = peerTransport({
    ...peers,
    logger,
    get secret() {
      return peers.secret;
    },
  });
  return {
    name: hostname(),
    machineId: systemDisk.bootId,
    clock: systemClock,
    random: systemRandom,
    disk: systemDisk,
    transport,
    logger,
  };
}
