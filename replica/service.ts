import { type Ballot, VOTE, VOTE_SERVICE } from '../heartbeat/ballot.js';
import { BelayError, rethrowBug } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Channel, PeerServer, Service } from '../src/host/transport.js';
import { openRpc } from '../src/net/open-rpc.js';
import { type Method, Rpc } from '../src/net/rpc.js';
import { ENLIST, MIRROR_SERVICE, YIELD } from './mirror-protocol.js';
import { MirrorSession, type SessionParts } from './session.js';

/** A folder that votes and holds logs: a replica target's, or a standby's. */
export interface ReplicaEndpoint extends SessionParts {
  /** Stops its flush of the volume, for a node that would serve it. */
  yieldFlush?(volumeId: string): void;
  /** False if it has been asked for anything since that version. */
  forget?(ballot: Extract<Ballot, { kind: 'forget' }>): Promise<boolean>;
  /** Takes a standby into the circle that it owns. */
  enlist?(address: string): void;
}

/** The votes and mirror connections of one peer port. A volume's name says which folder answers. */
export class ReplicaService {
  private static readonly ofServer = new WeakMap<PeerServer, ReplicaService>();
  /** Undefined while the standby's folder is not open. */
  private readonly standbys = new Map<string, ReplicaEndpoint | undefined>();
  private target: ReplicaEndpoint | undefined;
  private readonly connections = new Set<Rpc>();
  private isOffered = false;

  private constructor(
    private readonly host: Host,
    private readonly server: PeerServer,
  ) {}

  static on(host: Host, server: PeerServer): ReplicaService {
    const service = this.ofServer.get(server) ?? new ReplicaService(host, server);
    this.ofServer.set(server, service);
    return service;
  }

  /** The target answers for every other name. It must never answer for this one, or it would pass for the standby. */
  setStandby(name: string, endpoint: ReplicaEndpoint | undefined): void {
    this.standbys.set(name, endpoint);
    if (endpoint) this.offer();
  }

  setTarget(endpoint: ReplicaEndpoint | undefined): void {
    this.target = endpoint;
    if (endpoint) this.offer();
    else for (const rpc of this.connections) rpc.close();
  }

  /** Once a port offers any service, peers take the lack of another for final. */
  offer(): void {
    if (this.isOffered) return;
    this.isOffered = true;
    for (const service of [VOTE_SERVICE, MIRROR_SERVICE])
      this.server.offer(service, (channel) => this.accept(service, channel));
  }

  accept(service: Service, channel: Channel): void {
    const rpc = new Rpc(channel, this.host.clock);
    if (!this.target && this.standbys.size === 0) return rpc.close();
    this.connections.add(rpc);
    void rpc.ended.then(() => this.connections.delete(rpc));
    if (service !== VOTE_SERVICE)
      return void new MirrorSession(rpc, this.host, (name) => this.endpointOf(name));
    rpc.serve(VOTE, (ballot) => {
      const endpoint = this.endpointOf(ballot.name);
      if (ballot.kind !== 'forget' || !endpoint.forget) return endpoint.voter.vote(ballot);
      return endpoint
        .forget(ballot)
        .then(async (granted) => ({ ...(await endpoint.voter.vote(ballot)), granted }));
    });
    rpc.serve(YIELD, ({ name, volumeId }) => (this.endpointOf(name).yieldFlush?.(volumeId), true as const));
    rpc.serve(ENLIST, ({ name, address }) => (this.endpointOf(name).enlist?.(address), true as const));
  }

  private endpointOf(name: string): ReplicaEndpoint {
    const isStandby = this.standbys.has(name);
    const endpoint = isStandby ? this.standbys.get(name) : this.target;
    if (endpoint) return endpoint;
    if (isStandby) throw new BelayError('UNREACHABLE', 'its cache folder is not open');
    throw new BelayError('NOT_FOUND', `it is no standby of ${name}, and has no --capacity for other volumes`);
  }
}

/** Sends YIELD or ENLIST. An older release knows neither, and whoever asks goes on without. */
export function askPeer<Request>(
  host: Host,
  address: string,
  called: Method<Request, true>,
  request: Request,
  timeoutMs: number,
): void {
  openRpc(host, address, VOTE_SERVICE, timeoutMs)
    .then((rpc) => rpc.call(called, request, timeoutMs).finally(() => rpc.close()))
    .catch(rethrowBug);
}
