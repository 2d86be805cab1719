import { BelayError } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Dialer } from '../../src/net/open-rpc.js';
import type { VoterClient } from '../ballot.js';
import type { Etcd } from '../etcd/etcd.js';
import { EtcdVoter } from '../etcd/voter.js';
import { ETCD_ADDRESS } from '../volume-record.js';
import { PeerVoterClient } from './peer-client.js';

/** Reaches peers and, in a fleet, etcd, on behalf of one node. */
export function openVoterClient(
  host: Host,
  dialer: Dialer,
  nodeId: string,
  etcd: Etcd | undefined,
): VoterClient {
  const peers = new PeerVoterClient(dialer, host.clock);
  const voter = etcd && new EtcdVoter(host, etcd, nodeId);
  return {
    ask(address, ballot, timeoutMs) {
      if (address !== ETCD_ADDRESS) return peers.ask(address, ballot, timeoutMs);
      if (voter) return voter.vote(ballot, timeoutMs);
      return Promise.reject(
        new BelayError('UNREACHABLE', 'the volume is in a fleet, and no --etcd was given'),
      );
    },
    close() {
      peers.close();
      voter?.close();
    },
  };
}
