import { parsePskFile } from '../nbd/tls.js';
import type { PeerTls } from '../peer/options.js';
import type { SourceSecrets } from '../sources/connect.js';
import { CertificateFiles } from './certificates.js';
import { type CHAP_SETTINGS, type SOURCE_SETTINGS, tlsPathsOf } from './schema.js';
import { readSecretFile } from './secret-file.js';
import type { Values } from './setting.js';

/** The contents of the files that the settings name. */
export interface SourceCredentials extends SourceSecrets {
  readonly certificateFiles?: CertificateFiles;
  /** Only if all three files are given. */
  readonly certificates?: PeerTls;
}

export function readChapPasswords(values: Values<typeof CHAP_SETTINGS>): SourceCredentials {
  const { 'source-password-file': ownPath, 'source-target-password-file': targetPath } = values;
  return {
    password: ownPath && readSecretFile(ownPath, 'password'),
    targetPassword: targetPath && readSecretFile(targetPath, 'password'),
  };
}

export function readSourceCredentials(values: Values<typeof SOURCE_SETTINGS>): SourceCredentials {
  const { 'psk-file': pskPath } = values;
  const { 'tls-ca': ca, 'tls-cert': cert, 'tls-key': key } = values;
  // The CA alone is enough for a source that asks for no client certificate.
  const paths = (cert ?? key) ? tlsPathsOf(values) : undefined;
  const certificateFiles = ca === undefined ? undefined : new CertificateFiles(paths ?? { ca });
  return {
    certificateFiles,
    certificates: paths && (certificateFiles!.contents as PeerTls),
    psk: pskPath === undefined ? undefined : parsePskFile(readSecretFile(pskPath, 'PSK')),
    ...readChapPasswords(values),
  };
}
