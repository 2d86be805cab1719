// Ports and folders that the settings give to two roles at once.
import { existsSync, realpathSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { parseAddress } from '../src/net/address.js';

/** A port or a folder, and the setting that claims it. */
export type Use = { readonly by: string } & ({ readonly address: string } | { readonly folder: string });

function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path));
}

function covers(listener: string, host: string): boolean {
  const plain = (name: string): string => (name === 'localhost' ? '127.0.0.1' : name.toLowerCase());
  return listener === '::' || (listener === '0.0.0.0' && !isIPv6(host)) || plain(listener) === plain(host);
}

function isSamePort(first: string, second: string): boolean {
  const [one, other] = [parseAddress(first), parseAddress(second)];
  if ('path' in one || 'path' in other) return first === second;
  // Port 0 is any free one.
  return (
    one.port === other.port &&
    one.port !== 0 &&
    (covers(one.host, other.host) || covers(other.host, one.host))
  );
}

/** One sentence for each use that meets an earlier one. */
export function overlapsAmong(uses: readonly Use[]): string[] {
  const ports = uses.filter((use) => 'address' in use);
  const folders = new Map<string, string>();
  return uses.flatMap((use) => {
    if ('address' in use) {
      const first = ports
        .slice(0, ports.indexOf(use))
        .find(({ address }) => isSamePort(address, use.address));
      return first ? `${first.by} and ${use.by} both listen on ${use.address}. Give each its own port.` : [];
    }
    const real = realPathOf(use.folder);
    const first = folders.get(real);
    folders.set(real, first ?? use.by);
    return first ? `${first} and ${use.by} are both ${real}. Give each its own folder.` : [];
  });
}
