import { z } from 'zod';
import { refuse } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Channel, PeerServer, Service } from '../../src/host/transport.js';
import { type Method, method, NO_BODY, Rpc, WithBody } from '../../src/net/rpc.js';
import { Dialler } from './dialler.js';
import { type Answer, CALL_TIMEOUT_MS, type Peer, RemotePeer } from './peer.js';
import { HashRing } from './ring.js';

const COOP_SERVICE: Service = { name: 'coop', version: 1, bulk: true };
export const MAX_PEERS = 1024;
export const peerIdSchema = z.string().length(16);
const HELLO = method('hello', peerIdSchema, peerIdSchema);

/** The other end of one accepted connection, or this host itself. */
export interface Caller {
  readonly id: string;
  /** Below 2^16, and used again once the caller has gone. */
  readonly number: number;
}

type Handler<Request, Reply> = (
  request: Request,
  caller: Caller,
  body: Buffer,
) => Reply | WithBody<Reply> | Promise<Reply | WithBody<Reply>>;

/**
 * This host's connections to the other caching hosts. It calls on those that it made, and answers on those
 * that it accepted. Hosts go by random ids, so one list of addresses serves them all, each one's own too.
 */
export class Mesh {
  readonly self: Peer;
  /** Called when a peer has come or gone. */
  readonly onChange = new Set<() => void>();
  readonly onCallerGone = new Set<(caller: Caller) => void>();
  private readonly connected = new Map<string, Peer>();
  private readonly diallers = new Map<string, Dialler>();
  private readonly accepted = new Map<Rpc, Caller | undefined>();
  private readonly callers: (Caller | undefined)[];
  private readonly methods = new Map<string, [Method<unknown, unknown>, Handler<unknown, unknown>]>();
  private currentRing: HashRing<Peer> | undefined;
  private isClosed = false;

  constructor(
    private readonly host: Host,
    server: PeerServer,
  ) {
    const id = host.random.id();
    this.callers = [{ id, number: 0 }];
    this.self = {
      id,
      ask: (called, request, options) => this.callSelf(called, request, options?.body),
      tell: async (called, request) => (await this.callSelf(called, request)).reply,
    };
    server.offer(COOP_SERVICE, (channel) => this.accept(channel));
  }

  /** The other hosts that answer now. */
  get peers(): Peer[] {
    return [...this.connected.values()];
  }

  /** Those and this host. It is replaced when they change. */
  get ring(): HashRing<Peer> {
    return (this.currentRing ??= new HashRing([this.self, ...this.peers]));
  }

  peer(id: string): Peer | undefined {
    return this.connected.get(id);
  }

  caller(number: number): Caller | undefined {
    return this.callers[number];
  }

  /** Register handlers in the same turn as the constructor. */
  serve<Request, Reply>(called: Method<Request, Reply>, handle: Handler<Request, Reply>): void {
    this.methods.set(called.name, [called, handle as Handler<unknown, unknown>]);
  }

  /** May be called at any time. */
  setPeers(addresses: readonly string[]): void {
    if (addresses.length > MAX_PEERS) refuse(`A host caches with ${MAX_PEERS} peers at most. Name fewer.`);
    for (const [address, dialler] of this.diallers) {
      if (addresses.includes(address)) continue;
      dialler.stop();
      this.diallers.delete(address);
    }
    for (const address of addresses) {
      if (this.diallers.has(address)) continue;
      this.diallers.set(address, new Dialler(this.host, address, COOP_SERVICE, (rpc) => this.greet(rpc)));
    }
  }

  close(): void {
    this.isClosed = true;
    this.setPeers([]);
    for (const rpc of this.accepted.keys()) rpc.close();
  }

  private async greet(rpc: Rpc): Promise<Error> {
    const id = await rpc.call(HELLO, this.self.id, CALL_TIMEOUT_MS);
    // This host's own address, or a second one of a peer. The connection just stays idle.
    if (id === this.self.id || this.connected.has(id)) return rpc.ended;
    this.connected.set(id, new RemotePeer(id, rpc, this.host.clock));
    this.changed();
    const reason = await rpc.ended;
    this.connected.delete(id);
    this.changed();
    return reason;
  }

  private changed(): void {
    this.currentRing = undefined;
    for (const listener of this.onChange) listener();
  }

  private accept(channel: Channel): void {
    const rpc = new Rpc(channel, this.host.clock);
    if (this.isClosed || this.accepted.size >= 2 * MAX_PEERS) return rpc.close();
    this.accepted.set(rpc, undefined);
    rpc.serve(HELLO, (id) => {
      if (!this.accepted.get(rpc)) this.welcome(rpc, id);
      return this.self.id;
    });
    void rpc.ended.then(() => {
      const caller = this.accepted.get(rpc);
      this.accepted.delete(rpc);
      if (!caller) return;
      for (const listener of this.onCallerGone) listener(caller);
      this.callers[caller.number] = undefined;
    });
  }

  private welcome(rpc: Rpc, id: string): void {
    const vacant = this.callers.indexOf(undefined);
    const caller = { id, number: vacant < 0 ? this.callers.length : vacant };
    this.callers[caller.number] = caller;
    this.accepted.set(rpc, caller);
    for (const [called, handle] of this.methods.values()) {
      rpc.serve(called, (request, body) => handle(request, caller, body));
    }
    // A host that has just started is probably one that a dialler waits for.
    if (id !== this.self.id && !this.connected.has(id))
      for (const dialler of this.diallers.values()) dialler.hurry();
  }

  private async callSelf<Request, Reply>(
    called: Method<Request, Reply>,
    request: Request,
    body: Buffer = NO_BODY,
  ): Promise<Answer<Reply>> {
    const [, handle] = this.methods.get(called.name)!;
    const answer = await handle(request, this.callers[0]!, body);
    if (answer instanceof WithBody) return { reply: answer.reply as Reply, body: Buffer.concat(answer.body) };
    return { reply: answer as Reply, body: NO_BODY };
  }
}
