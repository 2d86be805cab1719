import { BelayError } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { PeerServer, Service } from '../../src/host/transport.js';
import { dialledAddress } from '../../src/net/address.js';
import { type Answer, malformed, type Method, Rpc } from '../../src/net/rpc.js';
import {
  ATTEND,
  HANDOVER_SERVICE,
  JOIN,
  type Join,
  LEASE_SERVICE,
  OFFER,
  type Offer,
  SHARE_SERVICE,
  type Welcome,
} from './protocol.js';

/** A connection that has not been taken by a volume in this time is closed. */
const FIRST_CALL_MS = 60_000;

/** Takes the first call of each connection to one volume. */
export interface VolumeEndpoint {
  join(rpc: Rpc, join: Join): Promise<Welcome>;
  attend(rpc: Rpc, ticket: string): void;
  offer(rpc: Rpc, offer: Offer, body: Buffer): Promise<string>;
}

/** The part of a peer port that shared volumes use. */
export class ShareService {
  /** What other hosts dial. */
  readonly address: string;
  private readonly volumes = new Map<string, VolumeEndpoint>();

  constructor(
    private readonly host: Host,
    private readonly server: PeerServer,
    advertised?: string,
  ) {
    this.address = advertised ?? dialledAddress(server.address, host.name);
    this.offer(SHARE_SERVICE, JOIN, (rpc, join) => this.volumeNamed(join.name).join(rpc, join));
    this.offer(LEASE_SERVICE, ATTEND, (rpc, { name, ticket }) => this.volumeNamed(name).attend(rpc, ticket));
    this.offer(HANDOVER_SERVICE, OFFER, (rpc, offer, body) =>
      this.volumeNamed(offer.record.name).offer(rpc, offer, body),
    );
  }

  add(name: string, volume: VolumeEndpoint): void {
    this.volumes.set(name, volume);
  }

  remove(name: string): void {
    this.volumes.delete(name);
  }

  private volumeNamed(name: string): VolumeEndpoint {
    const volume = this.volumes.get(name);
    if (!volume) throw new BelayError('NOT_FOUND', `it shares no volume named ${name}`);
    return volume;
  }

  private offer<Request, Reply>(
    service: Service,
    first: Method<Request, Reply>,
    handle: (rpc: Rpc, request: Request, body: Buffer) => Promise<Answer<Reply>> | Answer<Reply>,
  ): void {
    const { clock } = this.host;
    this.server.offer(service, (channel) => {
      const rpc = new Rpc(channel, clock);
      const timer = clock.after(FIRST_CALL_MS, () => rpc.close());
      void rpc.ended.then(() => timer.cancel());
      let isFirst = true;
      rpc.serve(first, async (request, body) => {
        if (!isFirst) throw malformed(`second ${first.name}`);
        isFirst = false;
        const reply = await handle(rpc, request, body);
        timer.cancel();
        return reply;
      });
    });
  }
}
