import { type Clock, within } from './clock.js';
import { BelayError, rethrowBug } from './errors.js';
import { Rpc } from './rpc.js';
import type { Service, Transport } from './transport.js';

export type Dialer = Pick<Transport, 'connect'>;

/** Gives up after `timeoutMs`, and closes a connection that comes later. */
export async function openRpc(
  dialer: Dialer,
  clock: Clock,
  address: string,
  service: Service,
  timeoutMs: number,
): Promise<Rpc> {
  const connecting = dialer.connect(address, service);
  const late = (): Error => {
    connecting.then((channel) => channel.close(), rethrowBug);
    return new BelayError('UNREACHABLE', `${address} does not answer`);
  };
  return new Rpc(await within(clock, timeoutMs, connecting, late), clock);
}
