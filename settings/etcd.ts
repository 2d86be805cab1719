import { createSecureContext } from 'node:tls';
import { EtcdGateway, isLocalUrl } from '../heartbeat/etcd/gateway.js';
import { messageOf, refuse } from '../src/errors.js';
import { systemClock } from '../src/system/clock.js';
import { systemRandom } from '../src/system/random.js';
import { CertificateFiles } from './certificates.js';
import type { ETCD_SETTINGS } from './fleet.js';
import { readSecretFile } from './secret-file.js';
import type { Values } from './setting.js';

export type EtcdValues = Values<typeof ETCD_SETTINGS>;

/** Whether another machine would be reached without TLS. */
export function isEtcdExposed({ etcd }: EtcdValues): boolean {
  return etcd.some((url) => url.startsWith('http:') && !isLocalUrl(url));
}

export function etcdCertificatesOf(values: EtcdValues): CertificateFiles | undefined {
  const { etcd, 'etcd-ca': ca, 'etcd-cert': cert, 'etcd-key': key } = values;
  return etcd.length === 0 ? undefined : new CertificateFiles({ ca, cert, key }, 'etcd ');
}

/** Reads and checks the credentials, and connects to nothing yet. Undefined outside a fleet. */
export function openEtcd(values: EtcdValues, files = etcdCertificatesOf(values)): EtcdGateway | undefined {
  const { etcd: urls, 'etcd-prefix': prefix, 'etcd-user': name } = values;
  if (!files) return undefined;
  const passwordPath = values['etcd-password-file'];
  const password = passwordPath && readSecretFile(passwordPath, 'etcd password');
  const tls = files.contents;
  if (!name !== !password) refuse('Give --etcd-user and --etcd-password-file together.');
  if (!tls.cert !== !tls.key) refuse('Give --etcd-cert and --etcd-key together.');
  if ((tls.ca ?? tls.cert) && urls.some((url) => url.startsWith('http:')))
    refuse('Certificates for etcd are given, but an --etcd URL starts with http:. Write https:.');
  try {
    createSecureContext(tls);
  } catch (error) {
    refuse(`--etcd-cert and --etcd-key are not a certificate and its key in PEM (${messageOf(error)}).`);
  }
  const login = name && password ? { name, password } : undefined;
  return new EtcdGateway({ clock: systemClock, random: systemRandom }, { urls, prefix, tls, login });
}
