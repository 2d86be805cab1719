import { BelayError, rethrowBug } from '../errors.js';
import { type Clock, within } from '../host/clock.js';
import type { Service, Transport } from '../host/transport.js';
import { Rpc } from './rpc.js';

export type Dialer = Pick<Transport, 'connect'>;

/** Gives up after `timeoutMs`, and closes a connection that comes later. */
export async function openRpc(
  { transport, clock }: { readonly transport: Dialer; readonly clock: Clock },
  address: string,
  service: Service,
  timeoutMs: number,
): Promise<Rpc> {
  const connecting = transport.connect(address, service);
  const late = (): Error => {
    connecting.then((channel) => channel.close(), rethrowBug);
    return new BelayError('UNREACHABLE', `${address} does not answer`);
  };
  return new Rpc(await within(clock, timeoutMs, connecting, late), clock);
}
