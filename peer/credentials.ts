import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { refuse } from '../src/errors.js';
import type { KeyedCertificate } from './certificates.js';
import { randomToken } from './handshake.js';

export interface CredentialFile {
  readonly path: string;
  readonly purpose: string;
  /** False for a file that was there already, and was left as it is. */
  readonly created: boolean;
}

/** The user name in the generated NBD pre-shared key file. */
const PSK_USER = 'belay';

const HOST_NAME = /^(?=.{1,200}$)[a-z0-9_]([a-z0-9_.-]*[a-z0-9])?$/i;
const AUTHORITY = 'ca';

/**
 * Fills `folder` with what a circle needs, and a certificate for each host. A host is its names and
 * addresses, joined by commas. Nothing is overwritten, so a second run adds hosts to the same circle.
 */
export async function generateCredentials(
  folder: string,
  hosts: readonly string[],
): Promise<CredentialFile[]> {
  const namesOfHosts = hosts.map(parseHost);
  // Loaded late: no daemon needs it.
  const { createAuthority, issueCertificate } = await import('./certificates.js');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const files: CredentialFile[] = [];

  const keep = (name: string, purpose: string, text: string): string => {
    const path = join(folder, name);
    const created = !existsSync(path);
    if (created) writeFileSync(path, text, { mode: 0o600, flag: 'wx' });
    files.push({ path, purpose, created });
    return path;
  };
  const keepPair = (stem: string, owner: string, pair: KeyedCertificate): { cert: string; key: string } => ({
    cert: keep(`${stem}-cert.pem`, `the certificate of ${owner}`, pair.cert),
    key: keep(`${stem}-key.pem`, `the private key of ${owner}`, pair.key),
  });

  for (const stem of [AUTHORITY, ...namesOfHosts.map(stemOf)]) refuseHalfPair(folder, stem);
  keep('peer-secret', 'the secret that peers prove to each other', `${randomToken()}\n`);
  keep('admin-token', 'the token for changes through the admin port', `${randomToken()}\n`);
  keep('nbd.psk', `the pre-shared key of NBD user "${PSK_USER}"`, `${PSK_USER}:${randomToken()}\n`);
  const paths = keepPair(AUTHORITY, "the circle's authority", await createAuthority());
  const authority = { cert: readFileSync(paths.cert, 'utf8'), key: readFileSync(paths.key, 'utf8') };
  for (const names of namesOfHosts) {
    keepPair(stemOf(names), names[0], await issueCertificate(authority, names));
  }
  return files;
}

function parseHost(host: string): string[] {
  const names = host.split(',').map((name) => name.trim());
  if (!names.every((name) => isIP(name) || HOST_NAME.test(name)))
    refuse(`"${host}" is not a host. Write its names and IP addresses with no port, such as db1,10.0.0.5.`);
  if (names[0].toLowerCase() === AUTHORITY)
    refuse(`The files of "${host}" would be the CA's. Put its full name first.`);
  return names;
}

function stemOf(names: readonly string[]): string {
  return names[0].replaceAll(':', '_');
}

function refuseHalfPair(folder: string, stem: string): void {
  const pair = ['cert', 'key'].map((part) => join(folder, `${stem}-${part}.pem`));
  const missing = pair.filter((path) => !existsSync(path));
  if (missing.length !== 1) return;
  const present = pair.find((path) => path !== missing[0]);
  refuse(`${present} is there without ${missing[0]}. Put that back, or remove both.`);
}
