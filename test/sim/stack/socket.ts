import { Duplex } from 'node:stream';
import type { NbdNetwork } from '../../../nbd/network.js';
import type { Channel } from '../../../src/host/transport.js';
import { formatAddress } from '../../../src/net/address.js';
import type { SimProcess } from '../process.js';

const SERVICE = { name: 'nbd', version: 1 };

/** As much of a socket as NBD uses, over a simulated connection. Bytes arrive in other pieces than they were sent in. */
class SimSocket extends Duplex {
  connecting = true;
  private channel: Channel | undefined;

  constructor(private readonly process: SimProcess) {
    super({ allowHalfOpen: false });
  }

  join(channel: Channel): this {
    if (this.destroyed) channel.close();
    [this.channel, this.connecting] = [channel, false];
    channel.listen({ message: (bytes) => this.push(Buffer.from(bytes)), closed: () => this.push(null) });
    return this;
  }

  setNoDelay(): void {}

  resetAndDestroy(): void {
    this.destroy();
  }

  override _read(): void {}

  override _writev(writes: { chunk: Buffer }[], taken: () => void): void {
    const bytes = Buffer.concat(writes.map(({ chunk }) => chunk));
    const { dice } = this.process.world.network;
    const cut = dice.chance(0.3) ? dice.below(bytes.length) : 0;
    for (const piece of [bytes.subarray(0, cut), bytes.subarray(cut)])
      if (piece.length > 0) this.channel!.send([piece]);
    taken();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.channel?.close();
    done(error);
  }
}

export function networkOf(process: SimProcess): NbdNetwork {
  const { clock, transport } = process.host;
  return {
    clock,
    connect(address) {
      const socket = new SimSocket(process);
      transport.connect(formatAddress(address), SERVICE).then(
        (channel) => socket.join(channel),
        (error) => socket.destroy(error),
      );
      return socket;
    },
    async listen(address, accept) {
      const server = await transport.listen(formatAddress(address));
      server.offer(SERVICE, (channel) => accept(new SimSocket(process).join(channel)));
      return { address, close: () => void server.close() };
    },
  };
}
