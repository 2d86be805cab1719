import { BelayError } from '../src/errors.js';
import { formatAddress } from '../src/net/address.js';

export interface Portal {
  readonly host: string;
  readonly port: number;
}

export interface Credentials {
  readonly user?: string;
  readonly password?: string;
  /** With a target user, the target must prove itself too. */
  readonly targetUser?: string;
  readonly targetPassword?: string;
}

/** Whatever the URI holds outranks these, and these outrank the environment. */
export interface UriOptions {
  readonly password?: string;
  readonly targetPassword?: string;
  /** Where to look for libiscsi's LIBISCSI_CHAP_ variables. */
  readonly env?: Readonly<Record<string, string | undefined>>;
}

export type Digest = 'crc32c' | 'none';

/** All that a login needs. */
export interface Access {
  readonly portal: Portal;
  /** Absent for discovery. */
  readonly targetName?: string;
  readonly initiatorName: string;
  readonly credentials: Credentials;
  /** Absent leaves the choice to the target. */
  readonly headerDigest?: Digest;
  readonly dataDigest?: Digest;
}

export interface PortalUri extends Access {
  /** `portal`, and then the others that lead to the same target. */
  readonly portals: readonly Portal[];
  /** The URI of a LUN that is reached in the same way, without passwords. */
  uriOf(targetName: string, lun: number): string;
}

export interface LunUri extends PortalUri {
  readonly targetName: string;
  readonly lun: number;
  /** Without passwords. */
  readonly uri: string;
}

/** One name for every host, since only a namesake can end a former owner's session. */
const DEFAULT_INITIATOR_NAME = 'iqn.2026-12.invalid.belay:circle';
export const MAX_LUN = 0x3fff;
export const DEFAULT_PORT = 3260;
const PUBLIC_ARGUMENTS = ['initiator_name', 'target_user', 'header_digest', 'data_digest'];
const ARGUMENTS = [...PUBLIC_ARGUMENTS, 'target_password', 'portal'];
const MAX_PORTALS = 8;
const ACCOUNT_HINT = 'with USER@ or USER%PASSWORD@ before the host for CHAP';
const NAME = /^[^\s\p{Cc}]{1,223}$/u;

// `%` starts the password, which is not escaped and may hold anything, so no URL parser can read these.
const LUN_URI = /^iscsi:\/\/(?:(.*?)@)??([^@/?]+)\/([^@/?]+)\/(\d+)\/?(?:\?(.*))?$/is;
const PORTAL_URI = /^iscsi:\/\/(?:(.*?)@)??([^@/?]+)\/?(?:\?(\w+=.*))?$/is;

export function parseLunUri(text: string, options: UriOptions = {}): LunUri {
  const match = LUN_URI.exec(text);
  if (!match) throw badUri(`is malformed. Write iscsi://HOST[:PORT]/TARGET/LUN, ${ACCOUNT_HINT}`);
  const access = accessOf(match[1], match[2], match[5], options);
  const targetName = decodeName(match[3]);
  const lun = Number(match[4]);
  if (lun > MAX_LUN) throw badUri(`has too high a LUN. The highest is ${MAX_LUN}`);
  return { ...access, targetName, lun, uri: access.uriOf(targetName, lun) };
}

export function parsePortalUri(text: string, options: UriOptions = {}): PortalUri {
  const match = PORTAL_URI.exec(text);
  if (!match) throw badUri(`is not that of a portal. Write iscsi://HOST[:PORT], ${ACCOUNT_HINT}`);
  return accessOf(match[1], match[2], match[3], options);
}

export function parsePortal(text: string): Portal | undefined {
  const match = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(text);
  const port = Number(match?.[3] ?? DEFAULT_PORT);
  return match && port > 0 && port < 65536 ? { host: match[1] ?? match[2], port } : undefined;
}

function accessOf(account = '', place: string, query = '', options: UriOptions): PortalUri {
  const [, user, password] = /^([^%:]*)[%:]?(.*)$/s.exec(account)!;
  const pairs = parseArguments(query);
  const given = new Map(pairs);
  const portals = portalsOf([
    place,
    ...pairs.filter(([name]) => name === 'portal').map(([, value]) => value),
  ]);
  const [portal, ...others] = portals;
  const fromEnv = (name: string): string | undefined => options.env?.[`LIBISCSI_CHAP_${name}`] || undefined;
  const kept = PUBLIC_ARGUMENTS.filter((name) => given.has(name)).map((name) => `${name}=${given.get(name)}`);
  kept.push(...others.map((other) => `portal=${formatPortal(other)}`));
  const start = `iscsi://${user && `${user}@`}${formatPortal(portal)}`;
  const end = kept.length > 0 ? `?${kept.join('&')}` : '';
  return {
    portal,
    portals,
    initiatorName: decodeName(given.get('initiator_name') ?? DEFAULT_INITIATOR_NAME),
    credentials: {
      user: user || fromEnv('USERNAME'),
      password: password || options.password || fromEnv('PASSWORD'),
      targetUser: given.get('target_user') ?? fromEnv('TARGET_USERNAME'),
      targetPassword: given.get('target_password') ?? (options.targetPassword || fromEnv('TARGET_PASSWORD')),
    },
    headerDigest: parseDigest(given.get('header_digest')),
    dataDigest: parseDigest(given.get('data_digest')),
    uriOf: (targetName, lun) => `${start}/${targetName.replace(/[%@/?]/g, encodeURIComponent)}/${lun}${end}`,
  };
}

/** Without repeats. */
function portalsOf(texts: readonly string[]): Portal[] {
  const portals = new Map<string, Portal>();
  for (const text of texts) {
    const portal = parsePortal(text);
    if (!portal) throw badUri('has a bad host or port. Write HOST, HOST:PORT or [IPV6]:PORT');
    portals.set(formatPortal(portal), portal);
  }
  if (portals.size > MAX_PORTALS) throw badUri(`names too many portals. Give at most ${MAX_PORTALS}`);
  return [...portals.values()];
}

function formatPortal(portal: Portal): string {
  return formatAddress(portal).replace(/:3260$/, '');
}

function parseArguments(query: string): [name: string, value: string][] {
  return query
    .split('&')
    .filter(Boolean)
    .map((pair) => {
      const match = /^(\w+)=(.+)$/s.exec(pair);
      if (match && ARGUMENTS.includes(match[1])) return [match[1], match[2]];
      throw badUri(`has an unknown or empty argument. The known ones are ${ARGUMENTS.join(', ')}`);
    });
}

function parseDigest(text: string | undefined): Digest | undefined {
  const digest = text?.toLowerCase();
  if (digest === undefined || digest === 'crc32c' || digest === 'none') return digest;
  throw badUri('names an unknown digest. Write crc32c or none');
}

function decodeName(text: string): string {
  try {
    const name = decodeURIComponent(text);
    if (NAME.test(name)) return name;
  } catch {
    // A stray `%` gets the same message as any other fault.
  }
  throw badUri('has a bad target or initiator name. Write one such as iqn.2001-04.com.example:disk');
}

/** It quotes nothing: in a malformed URI, any part may be the password. */
function badUri(fault: string): BelayError {
  return new BelayError('BAD_SETTING', `The iSCSI URI ${fault}.`);
}
