// Certificates that are renewed while a daemon runs, and the warning before they expire.
import { X509Certificate } from 'node:crypto';
import { statSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { CertificateStatus } from '../admin/report.js';
import { messageOf, refuse, rethrowBug } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';
import { readSecretFile } from './secret-file.js';

const PARTS = { ca: 'CA', cert: 'certificate', key: 'key' };
type Part = keyof typeof PARTS;
/** Either the paths of the files, or the PEM in them. */
export type TlsParts = Partial<Record<Part, string>>;

function certificatesIn(pem = ''): X509Certificate[] {
  return pem
    .split(/(?=-----BEGIN )/)
    .filter((block) => /^-----BEGIN (TRUSTED |X509 )?CERT/.test(block))
    .map((block) => new X509Certificate(block));
}

function isWhole(pem: string | undefined): boolean {
  try {
    return pem === undefined || certificatesIn(pem).length > 0;
  } catch {
    return false;
  }
}

const expiryMsOf = ({ validTo }: X509Certificate): number => Date.parse(validTo);

/** The host's certificate, and those above it in the two files. Of two that could sign one, the one that lasts counts. */
function chainOf({ ca, cert }: TlsParts): { part: Part; certificate: X509Certificate }[] {
  const all = Object.entries({ cert, ca }).flatMap(([part, pem]) =>
    certificatesIn(pem).map((certificate) => ({ part: part as Part, certificate })),
  );
  const chain = all.slice(0, cert ? 1 : 0);
  all.reverse().sort((a, b) => expiryMsOf(b.certificate) - expiryMsOf(a.certificate));
  for (const { certificate: signed } of chain) {
    const issuer = all.find(
      ({ certificate }) => signed.checkIssued(certificate) && signed.verify(certificate.publicKey),
    );
    if (issuer && !chain.includes(issuer)) chain.push(issuer);
  }
  // An authority that did not sign this host's certificate vouches for others. A bundle may keep expired ones.
  const hasAuthority = chain.some(({ part }) => part === 'ca');
  return hasAuthority ? chain : [...chain, ...all.filter(({ part }) => part === 'ca').slice(0, 1)];
}

function isSignedByAuthority(parts: TlsParts): boolean {
  const chain = chainOf(parts);
  const authorities = certificatesIn(parts.ca);
  return chain.some(
    ({ part, certificate }) =>
      part === 'cert' && authorities.some(({ publicKey }) => certificate.verify(publicKey)),
  );
}

function isValidAt(parts: TlsParts, wallMs: number): boolean {
  return chainOf(parts).every(
    ({ certificate }) => Date.parse(certificate.validFrom) <= wallMs && wallMs < expiryMsOf(certificate),
  );
}

/** A CA, a certificate and its key, of which any may be absent. */
export class CertificateFiles {
  /** Changed in place by a renewal. Its users read it for each new connection. */
  readonly contents: TlsParts;
  #expiries: CertificateStatus[] | undefined;
  #inUseStamp = '';
  #seenStamp = '';
  #problem: string | undefined;

  constructor(
    private readonly paths: TlsParts,
    private readonly owner = '',
  ) {
    this.contents = this.#read();
    for (const part of ['ca', 'cert'] as const) {
      if (!isWhole(this.contents[part]))
        refuse(
          `The ${owner}${PARTS[part]} file ${paths[part]} cannot be used. Give whole certificates, in PEM.`,
        );
    }
  }

  status(): CertificateStatus[] {
    const chain = this.#expiries ? [] : chainOf(this.contents);
    this.#expiries ??= (['cert', 'ca'] as const).flatMap((part) => {
      const times = chain.filter((link) => link.part === part).map((link) => expiryMsOf(link.certificate));
      return times.length === 0 ? [] : [{ path: this.paths[part]!, expiresWallMs: Math.min(...times) }];
    });
    return this.#expiries.map((each, at) => (at === 0 ? { ...each, problem: this.#problem } : each));
  }

  /** Call it regularly. Files are taken up once they are the same at two calls in a row, and fit together. */
  renew(logger: Logger, wallMs: number): void {
    const stamp = this.#stamp();
    const isSteady = stamp === this.#seenStamp;
    this.#seenStamp = stamp;
    if (!isSteady || stamp === this.#inUseStamp) return;
    const names = Object.values(this.paths).filter(Boolean).join(', ');
    try {
      const next = this.#read();
      if (JSON.stringify(next) !== JSON.stringify(this.contents)) {
        this.#checkRenewal(next, wallMs);
        Object.assign(this.contents, next);
        this.#expiries = undefined;
        logger.info(`New connections use the renewed ${names}.`);
      }
      this.#inUseStamp = stamp;
      this.#problem = undefined;
    } catch (error) {
      rethrowBug(error);
      const problem = `The former certificates stay in use, because ${names} cannot be used as they are now: ${messageOf(error).replace(/\.$/, '')}. Complete or restore them.`;
      if (problem !== this.#problem) logger.warn(problem);
      this.#problem = problem;
    }
  }

  #checkRenewal(next: TlsParts, wallMs: number): void {
    for (const part of ['ca', 'cert'] as const) {
      if (!isWhole(next[part])) throw new Error(`the ${PARTS[part]} is not whole`);
    }
    createSecureContext(next);
    if (isSignedByAuthority(this.contents) && !isSignedByAuthority(next))
      throw new Error('the CA has not signed the certificate');
    if (isValidAt(this.contents, wallMs) && !isValidAt(next, wallMs))
      throw new Error('a certificate has expired, or is not valid yet');
  }

  #read(): TlsParts {
    const read = (part: Part): string | undefined => {
      const path = this.paths[part];
      // A pipe can be read only once.
      if (path && this.#seenStamp && stampOf(path) === NOT_A_FILE) return this.contents[part];
      return path && readSecretFile(path, this.owner + PARTS[part]);
    };
    return { ca: read('ca'), cert: read('cert'), key: read('key') };
  }

  #stamp(): string {
    return JSON.stringify(Object.values(this.paths).map((path) => path && stampOf(path)));
  }
}

const NOT_A_FILE = 'not a file';

function stampOf(path: string): string {
  try {
    const found = statSync(path);
    return found.isFile() ? `${found.ino} ${found.size} ${found.ctimeMs}` : NOT_A_FILE;
  } catch (error) {
    return messageOf(error);
  }
}
