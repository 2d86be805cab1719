// Nothing listens beyond loopback without credentials, unless --insecure is given.
import { isDeepStrictEqual } from 'node:util';
import type { CertificateStatus } from '../admin/report.js';
import type { EtcdGateway } from '../heartbeat/etcd/gateway.js';
import { parsePskFile, serverTls, type TlsCredentials } from '../nbd/tls.js';
import { checkOptions, type PeerOptions } from '../peer/options.js';
import type { CertificateFiles } from '../settings/certificates.js';
import { etcdCertificatesOf, isEtcdExposed, openEtcd } from '../settings/etcd.js';
import { CHAP_SETTINGS, type COMMON_SETTINGS, type SERVE_SETTINGS } from '../settings/schema.js';
import { readAdminToken, readSecretFile } from '../settings/secret-file.js';
import type { Values } from '../settings/setting.js';
import {
  readChapPasswords,
  readSourceCredentials,
  type SourceCredentials,
} from '../settings/source-credentials.js';
import { refuse } from '../src/errors.js';
import { isLocalAddress, parseAddress } from '../src/net/address.js';
import type { Plan } from './plan.js';

/** `planRenewal` deals with these. */
export const RENEWABLE_KEYS = ['secret-file', 'admin-token-file', 'psk-file', ...Object.keys(CHAP_SETTINGS)];

export type DaemonValues = Values<typeof COMMON_SETTINGS> & { readonly admin: string };

export class Trust {
  readonly sources: SourceCredentials;
  readonly peers: PeerOptions & { secret?: string };
  adminToken: string | undefined;
  readonly etcd: EtcdGateway | undefined;
  readonly certificateFiles: readonly CertificateFiles[];

  /** Reads and checks every file of credentials. */
  constructor(values: DaemonValues) {
    const { 'secret-file': secretPath, insecure } = values;
    this.sources = readSourceCredentials(values);
    this.peers = {
      secret: secretPath && readSecretFile(secretPath, 'secret'),
      tls: this.sources.certificates,
      insecure,
    };
    checkOptions(this.peers);
    const etcdFiles = etcdCertificatesOf(values);
    this.etcd = openEtcd(values, etcdFiles);
    this.certificateFiles = [this.sources.certificateFiles, etcdFiles].filter((files) => files !== undefined);
    if (isEtcdExposed(values) && !insecure)
      refuse(
        'etcd decides who may write to a source, so reach it by https:. On a network that you trust, --insecure does without.',
      );
    this.adminToken = readAdminToken(values['admin-token-file']);
    if (!this.adminToken) this.#permitOpen('admin port', values.admin, '--admin-token-file');
  }

  /** Reads the secrets again. They serve new connections. Certificates are renewed without being asked. */
  planRenewal(values: DaemonValues): Plan {
    const { 'secret-file': secretPath, 'psk-file': pskPath } = values;
    const { peers, sources } = this;
    const secret = secretPath && readSecretFile(secretPath, 'secret');
    checkOptions({ secret });
    const token = readAdminToken(values['admin-token-file']);
    const psk = pskPath === undefined ? undefined : parsePskFile(readSecretFile(pskPath, 'PSK'));
    const plan: Plan = { steps: [], needsRestart: [] };
    const renew = (key: string, was: unknown, is: unknown, apply: () => void): void => {
      if (isDeepStrictEqual(was, is)) return;
      // Whether a port may be open at all was decided at the start.
      if (was === undefined || is === undefined) plan.needsRestart.push(key);
      else plan.steps.push({ change: `use the new contents of ${key}`, apply });
    };
    renew('secret-file', peers.secret, secret, () => (peers.secret = secret));
    renew('admin-token-file', this.adminToken, token, () => (this.adminToken = token));
    renew('psk-file', sources.psk, psk, () => {
      const keys = sources.psk as Map<string, Buffer>;
      keys.clear();
      for (const [user, key] of psk!) keys.set(user, key);
    });
    const chap = readChapPasswords(values);
    if (chap.password !== sources.password || chap.targetPassword !== sources.targetPassword)
      plan.steps.push({
        change: 'use the new CHAP passwords',
        apply: () => void Object.assign(sources, chap),
      });
    return plan;
  }

  /** Each file once, though peers and etcd may share it. */
  certificates(): CertificateStatus[] {
    const all = this.certificateFiles.flatMap((files) => files.status());
    all.sort((a, b) => a.expiresWallMs - b.expiresWallMs);
    return all.filter(({ path }, at) => all.findIndex((other) => other.path === path) === at);
  }

  checkPeerPort(address: string): void {
    if (!this.peers.secret && !this.peers.tls)
      this.#permitOpen('peer port', address, '--secret-file or --tls-cert');
  }

  /** What the NBD port demands of its clients. */
  nbdTls({
    listen,
    'nbd-tls': wanted,
  }: Pick<Values<typeof SERVE_SETTINGS>, 'listen' | 'nbd-tls'>): TlsCredentials | undefined {
    const { psk, certificates } = this.sources;
    const strongest = psk ? 'psk' : certificates ? 'certificate' : 'off';
    const automatic = isLocalAddress(parseAddress(listen)) ? 'off' : strongest;
    const kind = wanted === 'auto' ? automatic : wanted;
    if (kind === 'off') return void this.#permitOpen('NBD port', listen, 'TLS, by --psk-file or --tls-cert');
    const credentials = kind === 'psk' ? psk && { psk } : certificates;
    if (!credentials)
      refuse(
        `--nbd-tls ${kind} needs ${kind === 'psk' ? '--psk-file' : '--tls-ca, --tls-cert and --tls-key'}.`,
      );
    serverTls(credentials);
    return credentials;
  }

  #permitOpen(port: string, address: string, needs: string): void {
    if (this.peers.insecure || isLocalAddress(parseAddress(address))) return;
    refuse(
      `Other machines could reach the ${port} ${address}, so it needs ${needs}. \`belay credentials\` makes the files. On a network that you trust, --insecure does without.`,
    );
  }
}
