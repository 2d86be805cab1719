import { assert, BelayError } from '../../src/errors.js';
import {
  type Channel,
  type ChannelListener,
  MAX_MESSAGE_BYTES,
  type PeerServer,
  type Service,
  type Transport,
} from '../../src/host/transport.js';
import type { Dice } from './dice.js';
import { POISON } from './pages.js';
import { never, type SimProcess } from './process.js';
import type { Machine, World } from './world.js';

const CONNECT_TIMEOUT_MS = 5000;
const SOCKET_BUFFER_BYTES = 64 * 1024;

/** One direction between two machines. As with TCP, what is sent into a cut arrives once it heals. */
export class Route {
  /** Added to the network's latency. */
  delayMs = 0;
  cuts = 0;
  private held: (() => void)[] = [];

  constructor(
    private readonly network: SimNetwork,
    private readonly to: Machine,
  ) {}

  carry(arrive: () => void): void {
    const { world, dice, latencyMs } = this.network;
    world.scheduler.after((latencyMs + this.delayMs) * (0.5 + dice.fraction()), () => {
      if (this.cuts > 0 || !this.to.powered) this.held.push(arrive);
      else arrive();
    });
  }

  retry(): void {
    for (const arrive of this.held.splice(0)) this.carry(arrive);
  }
}

/** An address is `MACHINE:PORT`. */
export class SimNetwork {
  latencyMs = 0.2;
  /** Sees every message as it is sent, and returns the one to deliver. */
  tap: ((message: Buffer, channel: SimChannel) => Buffer) | undefined;
  readonly dice: Dice;
  readonly channels = new Set<SimChannel>();
  readonly servers = new Map<string, SimServer>();
  private readonly routes = new Map<string, Route>();

  constructor(readonly world: World) {
    this.dice = world.dice.fork();
  }

  route(from: Machine, to: Machine): Route {
    const key = `${from.name}>${to.name}`;
    if (!this.routes.has(key)) this.routes.set(key, new Route(this, to));
    return this.routes.get(key)!;
  }

  /** Blocks one direction, and returns a function that mends it. */
  cut(from: Machine, to: Machine): () => void {
    const route = this.route(from, to);
    this.world.note('network', `${from.name} cannot reach ${to.name}`);
    route.cuts++;
    return () => {
      if (route.cuts === 0) return;
      this.world.note('network', `${from.name} reaches ${to.name} again`);
      route.cuts--;
      route.retry();
    };
  }

  /** Blocks both directions between `machine` and `others`, or everyone. Returns a function that mends it. */
  partition(machine: Machine, others: readonly Machine[] = this.world.machines): () => void {
    const mends = others
      .filter((other) => other !== machine)
      .flatMap((other) => [this.cut(machine, other), this.cut(other, machine)]);
    return () => mends.forEach((repair) => repair());
  }

  heal(): void {
    this.world.note('network', 'heals');
    for (const route of this.routes.values()) Object.assign(route, { cuts: 0, delayMs: 0 });
    this.retry();
  }

  retry(): void {
    for (const route of this.routes.values()) route.retry();
  }

  transport(process: SimProcess): Transport {
    return {
      connect: (address, service) => this.connect(process, address, service),
      listen: (address) =>
        process.call(() => {
          if (this.servers.get(address)?.process.alive)
            throw new BelayError('ADDRESS_IN_USE', `${address} is in use.`);
          const server = new SimServer(this, process, address);
          this.servers.set(address, server);
          return server;
        }),
    };
  }

  private connect(process: SimProcess, address: string, service: Service): Promise<Channel> {
    if (!process.enter()) return never();
    return new Promise((resolve, reject) => {
      const near = new SimChannel(this, process, service);
      const refuse = (error: Error): void => {
        timer.cancel();
        near.close();
        reject(error);
      };
      const timer = process.after(CONNECT_TIMEOUT_MS, () =>
        refuse(new BelayError('UNREACHABLE', `${address} did not answer.`)),
      );
      const machine = this.world.machines.find(({ name }) => address.startsWith(`${name}:`));
      if (!machine) return;
      const answer = (run: () => void): void =>
        this.route(machine, process.machine).carry(() => process.after(0, run));

      this.route(process.machine, machine).carry(() => {
        const server = this.servers.get(address);
        if (!server?.process.alive)
          return answer(() => refuse(new BelayError('UNREACHABLE', `${address} refused the connection.`)));
        server.process.after(0, () => {
          if (!near.open) return;
          const refusal = server.accept(near);
          if (refusal) return answer(() => refuse(refusal));
          answer(() => {
            timer.cancel();
            resolve(near);
          });
        });
      });
    });
  }
}

class SimServer implements PeerServer {
  private readonly offers = new Map<string, { service: Service; accept: (channel: Channel) => void }>();
  private readonly accepted: SimChannel[] = [];
  private closed = false;

  constructor(
    private readonly network: SimNetwork,
    readonly process: SimProcess,
    readonly address: string,
  ) {}

  offer(service: Service, accept: (channel: Channel) => void): void {
    this.offers.set(service.name, { service, accept });
  }

  /** Returns the refusal, if there is one. */
  accept(far: SimChannel): Error | undefined {
    const { name, version } = far.service;
    const offer = this.offers.get(name);
    if (this.closed || this.offers.size === 0)
      return new BelayError('UNREACHABLE', `${this.address} refused the connection.`);
    if (!offer) return new BelayError('NOT_FOUND', `${this.address} does not offer ${name}.`);
    if (offer.service.version !== version)
      return new BelayError('NEWER_FORMAT', `${this.address} speaks another version of ${name}.`);
    const near = new SimChannel(this.network, this.process, far.service);
    near.join(far);
    far.join(near);
    this.accepted.push(near);
    offer.accept(near);
    return undefined;
  }

  close(): Promise<void> {
    if (!this.process.enter()) return never();
    if (!this.closed) this.network.servers.delete(this.address);
    this.closed = true;
    for (const channel of this.accepted) channel.close();
    return this.process.call(() => {});
  }
}

const HANG_UP = Buffer.alloc(0);

/** One end of a connection. */
export class SimChannel implements Channel {
  open = true;
  far: SimChannel | undefined;
  private route: Route | undefined;
  private listener: ChannelListener | undefined;
  private closeReason: Error | undefined;
  private outbox: Buffer[] = [];
  private outboxBytes = 0;
  private inbox: Buffer[] = [];
  private readonly unhook: () => void;

  constructor(
    private readonly network: SimNetwork,
    readonly process: SimProcess,
    readonly service: Service,
  ) {
    this.unhook = process.onExit(() => this.shut('its process ended'));
  }

  get queuedBytes(): number {
    return Math.max(0, this.outboxBytes - SOCKET_BUFFER_BYTES);
  }

  join(far: SimChannel): void {
    this.far = far;
    this.route = this.network.route(this.process.machine, far.process.machine);
    this.network.channels.add(this);
  }

  send(parts: readonly Buffer[]): void {
    if (!this.open || !this.process.enter()) return;
    const message = Buffer.concat(parts);
    assert(message.length <= MAX_MESSAGE_BYTES, 'no peer message is over the limit');
    this.post(this.network.tap?.(message, this) ?? message);
  }

  listen(listener: ChannelListener): void {
    assert(!this.listener, 'a channel has one listener');
    this.listener = listener;
    for (let count = this.inbox.length; count > 0; count--) this.process.after(0, this.deliver);
    if (this.closeReason) this.process.after(0, () => listener.closed(this.closeReason!));
  }

  close(): void {
    if (this.process.alive) this.shut('it was closed');
  }

  /** As if a middlebox had reset it: this end learns at once, the other when the route allows. */
  reset(): void {
    this.shut('it was reset');
  }

  private shut(why: string): void {
    if (!this.open) return;
    this.open = false;
    this.unhook();
    this.network.channels.delete(this);
    this.inbox = [];
    const reason = (this.closeReason = new BelayError('UNREACHABLE', `The connection ended: ${why}.`));
    const { listener } = this;
    if (listener) this.process.after(0, () => listener.closed(reason));
    // Some of what was sent is on the wire already. A machine without power says no goodbye.
    this.outbox.length = this.network.dice.below(this.outbox.length + 1);
    if (this.far?.open && this.process.machine.powered) this.post(HANG_UP);
  }

  private post(message: Buffer): void {
    this.outbox.push(message);
    this.outboxBytes += message.length;
    this.route!.carry(this.arrive);
  }

  // Trips overtake each other, so each takes whichever message is oldest.
  private readonly arrive = (): void => {
    const message = this.outbox.shift();
    if (!message) return;
    this.outboxBytes -= message.length;
    const far = this.far!;
    if (far.open) {
      far.inbox.push(message);
      if (!far.listener) return;
      if (far.process.paused) far.process.after(0, far.deliver);
      else far.deliver();
    } else if (this.open) {
      far.post(HANG_UP);
    }
  };

  private readonly deliver = (): void => {
    const message = this.inbox.shift();
    if (!message) return;
    if (message === HANG_UP) return this.shut('the peer hung up');
    this.listener!.message(message);
    message.fill(POISON);
  };
}
