import { BelayError, refuse } from '../src/errors.js';
import { type Address, formatAddress, isWildcard } from '../src/net/address.js';
import { printable } from './fields.js';
import { DEFAULT_PORT, MAX_NAME_BYTES } from './protocol.js';

export interface NbdUri {
  /** As it was given. It holds no secret, for a password is refused. */
  readonly text: string;
  readonly address: Address;
  readonly exportName: string;
  readonly tls: boolean;
  readonly user?: string;
  readonly tlsType?: 'x509' | 'psk';
  readonly tlsHostname?: string;
  readonly verifyPeer: boolean;
}

// Not `URL`, which would resolve `.` and `..` in export names, and read `+` in a socket path as a space.
const SHAPE =
  /^nbd(?<tls>s)?(?<unix>\+unix)?:\/\/(?:(?<user>[^@/?#]*)@)?(?:\[(?<ipv6>[0-9a-f:.]+)\]|(?<host>[\w.-]*))(?::(?<port>\d{1,5}))?(?:\/(?<name>[^?#]*))?(?:\?(?<query>[^#]*))?$/i;
const PARAMETERS = ['socket', 'tls-type', 'tls-hostname', 'tls-verify-peer'];
/** Before 1.48, libuv fills an abstract name up with NULs, which makes it another name. */
export const PADS_ABSTRACT_NAMES = process.versions.uv.localeCompare('1.48', 'en', { numeric: true }) < 0;

export function parseNbdUri(text: string): NbdUri {
  const parts: Partial<Record<string, string>> | undefined = SHAPE.exec(text)?.groups;
  if (!parts) throw bad('is malformed');
  if (parts.user?.includes(':')) throw bad('holds a password, which NBD has no use for');
  const query = parseQuery(parts.query ?? '');
  const tls = parts.tls !== undefined;
  if (!tls && [...query.keys()].some((key) => key.startsWith('tls-')))
    throw bad('has TLS parameters, but is not nbds');
  const exportName = decode(parts.name ?? '');
  if (!isExportName(exportName))
    throw bad(`has an export name with a NUL, or of over ${MAX_NAME_BYTES} bytes`);
  return {
    text,
    address: addressOf(parts, query.get('socket')),
    exportName,
    tls,
    user: parts.user ? decode(parts.user) : undefined,
    tlsType: choice(query, 'tls-type', ['x509', 'psk']),
    tlsHostname: query.get('tls-hostname'),
    verifyPeer: choice(query, 'tls-verify-peer', ['0', '1']) !== '0',
  };
}

/** How a client on this host reaches an export that is served at `address`. */
export function localNbdUri(address: Address, exportName: string, tls: boolean): string {
  const scheme = tls ? 'nbds' : 'nbd';
  const name = encodeURIComponent(exportName);
  if ('path' in address) return `${scheme}+unix:///${name}?socket=${encodeURIComponent(address.path)}`;
  return `${scheme}://${formatAddress(isWildcard(address) ? { ...address, host: 'localhost' } : address)}/${name}`;
}

export function isExportName(name: string): boolean {
  return !name.includes('\0') && Buffer.byteLength(name) <= MAX_NAME_BYTES;
}

function addressOf(parts: Partial<Record<string, string>>, socket: string | undefined): Address {
  const host = parts.ipv6 ?? parts.host;
  if (parts.unix) {
    if (!socket || host || parts.port) throw bad('needs a socket, and no host');
    if (socket.startsWith('\0') && PADS_ABSTRACT_NAMES) {
      const problem = `Node ${process.versions.node} cannot reach the abstract sockets of other programs.`;
      refuse(`${problem} Give the server a socket file, or use Node 22 or later.`);
    }
    return { path: socket };
  }
  const port = Number(parts.port ?? DEFAULT_PORT);
  if (!host || socket !== undefined) throw bad('needs a host, and no socket');
  if (port < 1 || port > 65535) throw bad('needs a port from 1 to 65535');
  return { host, port };
}

function parseQuery(text: string): Map<string, string> {
  const query = new Map<string, string>();
  for (const pair of text.split('&').filter(Boolean)) {
    const [key, ...value] = pair.split('=').map(decode);
    if (!PARAMETERS.includes(key)) {
      throw bad(`has the parameter "${printable(key)}", which is none of ${PARAMETERS.join(', ')}`);
    }
    query.set(key, value.join('='));
  }
  return query;
}

function choice<T extends string>(query: Map<string, string>, key: string, values: T[]): T | undefined {
  const chosen = values.find((value) => value === query.get(key));
  if (query.has(key) && !chosen) throw bad(`needs ${key} to be ${values.join(' or ')}`);
  return chosen;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw bad('has a % that starts no UTF-8 escape');
  }
}

/** The URI is not repeated: a mistaken one may hold a secret. */
function bad(problem: string): BelayError {
  const forms = 'nbd[s]://HOST[:PORT][/EXPORT] or nbd[s]+unix:///[EXPORT]?socket=PATH';
  return new BelayError('BAD_SETTING', `The NBD URI ${problem}. Write ${forms}.`);
}
