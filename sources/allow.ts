import { realpathSync } from 'node:fs';
import { parseLunUri } from '../iscsi/uri.js';
import { BelayError } from '../src/errors.js';
import { formatAddress } from '../src/net/address.js';
import { locate, type Location, otherPortalsOf, withoutCredentials, withPathOf } from './locate.js';

/** So that no link leads out of an allowed folder. What is not there yet cannot be opened either. */
function realPath(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path;
  }
}

function isWithin(path: string, parent: string): boolean {
  return parent === '' || path === parent || path.startsWith(parent.endsWith('/') ? parent : `${parent}/`);
}

function covers(allowed: string, asked: Location): boolean {
  const entry = locate(allowed);
  if (entry.protocol === 'file') {
    const file = asked.protocol === 'file' ? asked.path : /^unix:(.*)/s.exec(asked.server)?.[1];
    return file !== undefined && isWithin(realPath(file), realPath(entry.path));
  }
  const climbs = asked.path !== entry.path && asked.path.split('/').includes('..');
  return (
    entry.protocol === asked.protocol &&
    [entry.server, ...otherPortalsOf(allowed)].includes(asked.server) &&
    isWithin(asked.path, entry.path) &&
    !climbs
  );
}

/** It reads the URI as the initiator will, so that no spelling hides a portal. */
function checkPortals(uri: string, entries: readonly string[]): void {
  const asked = locate(uri);
  for (const portal of parseLunUri(uri).portals.slice(1)) {
    const server = formatAddress(portal).toLowerCase();
    if (entries.some((entry) => covers(entry, { ...asked, server }))) continue;
    throw new BelayError(
      'DENIED',
      `This replica may not write to ${withoutCredentials(uri)} through its portal ${server}. If it should, add --allow-source iscsi://${server}/${asked.path}.`,
    );
  }
}

/** The URI with the credentials and options of the narrowest entry that covers it, if any does. */
export function withCredentialsOf(uri: string, entries: readonly string[]): string | undefined {
  const asked = locate(uri);
  const entry = entries
    .filter((each) => covers(each, asked))
    .sort((a, b) => locate(b).path.length - locate(a).path.length)
    .at(0);
  return entry && (locate(entry).protocol === 'file' ? uri : withPathOf(entry, uri));
}

/**
 * A peer names the source that a takeover writes to. With no entries, any network source will do; with
 * some, only what they cover. Returns the URI to open, with the credentials of the narrowest such entry.
 */
export function allowedSource(uri: string, entries: readonly string[]): string {
  const asked = locate(uri);
  const allowed = withCredentialsOf(uri, entries);
  if (allowed !== undefined) {
    if (asked.protocol === 'iscsi') checkPortals(allowed, entries);
    return allowed;
  }
  const local = asked.protocol === 'file' || asked.server.startsWith('unix:');
  if (entries.length === 0 && !local) return uri;
  throw new BelayError(
    'DENIED',
    `This replica may not write to ${withoutCredentials(uri)}. If it should, start it with --allow-source for that source.`,
  );
}
