import { createHash } from 'node:crypto';
import { basename, isAbsolute, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DEFAULT_PORT as ISCSI_PORT } from '../iscsi/uri.js';
import { DEFAULT_PORT as NBD_PORT } from '../nbd/protocol.js';
import { refuse } from '../src/errors.js';
import { didYouMean } from '../src/util/suggest.js';
import { hintForServer } from './file/missing.js';

/** Where a source is, without its credentials and options, and the same however it was spelt. */
export interface Location {
  readonly protocol: 'file' | 'nbd' | 'iscsi';
  /** `HOST:PORT` or `unix:PATH`; empty for a file. */
  readonly server: string;
  /** The file, the export, or `TARGET/LUN`. */
  readonly path: string;
}

const SCHEMES = ['nbd', 'nbds', 'nbd+unix', 'nbds+unix', 'iscsi', 'file'];
// An iSCSI password is not escaped, and may hold any character: so no URL parser will do.
const SHAPE =
  /^([a-z][a-z0-9+.-]*):\/\/(?:(.*?)@)??([\w.-]*(?::\d+)?|\[[\da-f:.]+\](?::\d+)?)(?:\/([^?]*))?(\?[\w%-]+=.*)?$/is;

interface Parts {
  readonly scheme: string;
  readonly user: string | undefined;
  readonly authority: string;
  readonly path: string;
  readonly query: string;
}

// The URI is not repeated in errors: a malformed one cannot be stripped of its password.
function split(uri: string): Parts {
  const [, scheme = '', user, authority, path = '', query = ''] = SHAPE.exec(uri) ?? [];
  if (SCHEMES.includes(scheme.toLowerCase()))
    return { scheme: scheme.toLowerCase(), user, authority, path, query };
  const hint = scheme ? didYouMean(scheme, SCHEMES, (near) => `${near}://`) : hintForServer(uri);
  refuse(`A source is nbd://HOST[:PORT][/EXPORT], iscsi://HOST[:PORT]/TARGET/LUN or a path.${hint}`);
}

function decoded(text: string, decode: (text: string) => string = decodeURIComponent): string {
  try {
    return decode(text);
  } catch {
    refuse('The source URI is malformed. Write a % as %25, and a file as its path.');
  }
}

export function locate(uri: string): Location {
  if (isAbsolute(uri)) return { protocol: 'file', server: '', path: resolve(uri) };
  const { scheme, authority, path, query } = split(uri);
  if (scheme === 'file') return locate(decoded(uri, fileURLToPath));
  const protocol = scheme === 'iscsi' ? 'iscsi' : 'nbd';
  const port = /:\d+$/.test(authority) ? '' : `:${protocol === 'nbd' ? NBD_PORT : ISCSI_PORT}`;
  // The last one counts, as it does for the NBD client.
  const socket =
    [...query.matchAll(/[?&]([^=&]*)=([^&]*)/g)].findLast(([, key]) => decoded(key) === 'socket')?.[2] ?? '';
  const server = scheme.endsWith('+unix')
    ? `unix:${resolve(decoded(socket))}`
    : authority.toLowerCase() + port;
  return { protocol, server, path: decoded(path) };
}

/** The further servers that an iSCSI URI names, each as `Location.server` has it. */
export function otherPortalsOf(uri: string): string[] {
  if (locate(uri).protocol !== 'iscsi') return [];
  return [...split(uri).query.matchAll(/[?&]portal=([^&]*)/g)].map(
    ([, portal]) => portal.toLowerCase() + (/:\d+$/.test(portal) ? '' : `:${ISCSI_PORT}`),
  );
}

/** `allowed`, with its scheme, credentials and options, but leading to the export or LUN that `asked` names. */
export function withPathOf(allowed: string, asked: string): string {
  const own = split(allowed);
  const other = split(asked);
  const user = own.user ?? other.user;
  // An entry cannot turn off the TLS that the replicator asks for.
  const scheme = other.scheme.startsWith('nbds') ? other.scheme : own.scheme;
  const path = other.path || scheme.endsWith('+unix') ? `/${other.path}` : '';
  // Of two values for one option, the later counts.
  const options = [other.query, own.query]
    .filter(Boolean)
    .map((query) => query.slice(1))
    .join('&');
  return `${scheme}://${user === undefined ? '' : `${user}@`}${own.authority}${path}${options && `?${options}`}`;
}

/** For people. */
export function withoutCredentials(uri: string): string {
  if (isAbsolute(uri)) return uri;
  const { scheme, authority, path, query } = split(uri);
  return `${scheme}://${authority}${path && `/${path}`}${scheme.endsWith('+unix') ? `${path ? '' : '/'}${query}` : ''}`;
}

/** Readable, and the same on every host. The digest keeps apart sources that end alike. */
export function defaultVolumeName(uri: string): string {
  const { protocol, server, path } = locate(uri);
  const stem =
    protocol === 'iscsi' ? path.replace(/^.*:/, '') : basename(path) || basename(server).replace(/:\d+$/, '');
  const digest = createHash('sha256').update(`${protocol}\0${server}\0${path}`).digest('hex');
  const words = stem.match(/[\p{L}\p{N}.]+/gu) ?? [protocol];
  return `${[...words.join('-')].slice(0, 40).join('')}-${digest.slice(0, 8)}`;
}
