import { isIPv4 } from 'node:net';
import { refuse } from '../errors.js';

/** Node cuts a longer path short without a word. */
export const MAX_SOCKET_PATH_BYTES = 107;

/** In the shape that `net.connect` and `server.listen` take. */
export type Address = { readonly host: string; readonly port: number } | { readonly path: string };

export function parseAddress(text: string): Address {
  if (/^unix:./.test(text)) return { path: text.slice('unix:'.length) };
  const match = /^(?:\[([0-9a-f:.]+)\]|([^\s:/[\]]+)):(\d{1,5})$/i.exec(text);
  if (!match || Number(match[3]) > 65535) {
    refuse(`"${text}" is not an address. Write HOST:PORT or unix:PATH.`);
  }
  return { host: match[1] ?? match[2], port: Number(match[3]) };
}

export function formatAddress(address: Address): string {
  if ('path' in address) return `unix:${address.path}`;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}

export function isWildcard(address: Address): boolean {
  return 'host' in address && (address.host === '0.0.0.0' || address.host === '::');
}

/** What other hosts dial for a port that listens there. */
export function dialledAddress(listening: string, hostName: string): string {
  const address = parseAddress(listening);
  return 'port' in address && isWildcard(address) ? formatAddress({ ...address, host: hostName }) : listening;
}

/** Whether only this machine can reach it. */
export function isLocalAddress(address: Address): boolean {
  if ('path' in address) return true;
  const { host } = address;
  return host === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
}
