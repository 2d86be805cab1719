import { once } from 'node:events';
import { existsSync, lstatSync, rmSync } from 'node:fs';
import { connect, type AddressInfo, type Server } from 'node:net';
import { dirname } from 'node:path';
import { BelayError, hasCode, messageOf, refuse, shortageOf } from '../errors.js';
import { formatAddress, type Address, MAX_SOCKET_PATH_BYTES } from './address.js';

/** Resolves to the address with its real port. Replaces a socket file that a dead process left behind. */
export async function listenOn(server: Server, address: Address): Promise<Address> {
  const text = formatAddress(address);
  if ('path' in address && Buffer.byteLength(address.path) > MAX_SOCKET_PATH_BYTES) {
    refuse(`${text} is over ${MAX_SOCKET_PATH_BYTES} bytes. Choose a shorter path.`);
  }
  try {
    if ('path' in address && (await isStaleSocket(address.path))) rmSync(address.path, { force: true });
    await once(server.listen(address), 'listening');
  } catch (cause) {
    if (hasCode(cause, 'EADDRINUSE')) {
      throw new BelayError(
        'ADDRESS_IN_USE',
        `${text} is in use. Stop what has it, or choose another address.`,
      );
    }
    if (shortageOf(cause))
      throw new BelayError('IO', `Cannot listen on ${text} (${messageOf(cause)}).`, { cause });
    // Not BAD_SETTING, after which the units do not restart: an interface, a name or a mount may come late.
    const isAbsent =
      'path' in address
        ? !existsSync(dirname(address.path))
        : hasCode(cause, 'EADDRNOTAVAIL', 'ENOTFOUND', 'EAI_AGAIN', 'EAI_FAIL');
    if (isAbsent) {
      const lack =
        'path' in address
          ? 'its folder does not exist'
          : `this host does not have that address (${messageOf(cause)})`;
      throw new BelayError(
        'UNREACHABLE',
        `Cannot listen on ${text}: ${lack}. Start again once it does, or choose another address.`,
        { cause },
      );
    }
    const message = `Cannot listen on ${text} (${messageOf(cause)}). Choose an address that this host and user may use.`;
    throw new BelayError('BAD_SETTING', message, { cause });
  }
  return 'path' in address ? address : { host: address.host, port: (server.address() as AddressInfo).port };
}

async function isStaleSocket(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
    return false;
  } catch (error) {
    return hasCode(error, 'ECONNREFUSED');
  } finally {
    probe.destroy();
  }
}
