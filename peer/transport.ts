import type { Transport } from '../src/host/transport.js';
import { dial } from './dial.js';
import { checkOptions, type PeerOptions } from './options.js';
import { PeerPort } from './port.js';

/** Channels between peers, over TCP or Unix sockets. Throws BAD_SETTING for unusable credentials. */
export function peerTransport(options: PeerOptions = {}): Transport {
  const settings = checkOptions(options);
  return {
    connect: (address, service) => dial(address, service, settings),
    listen: (address) => PeerPort.open(address, settings),
  };
}
