import { parsePskFile, type TlsCredentials } from '../../nbd/tls.js';
import type { PeerTls } from '../../peer/options.js';
import { CertificateFiles } from '../certificates.js';
import { type CHAP_SETTINGS, type SOURCE_SETTINGS, tlsPathsOf } from '../settings/schema.js';
import { readSecretFile } from '../settings/secret-file.js';
import type { Values } from '../settings/setting.js';

/** The contents of the files that the settings name. */
export interface SourceCredentials {
  readonly certificateFiles?: CertificateFiles;
  /** Only if all three files are given. */
  readonly certificates?: PeerTls;
  readonly psk?: ReadonlyMap<string, Buffer>;
  readonly password?: string;
  readonly targetPassword?: string;
}

/** For `nbds` sources. It follows renewals, as a copy would not. */
export function sourceTlsOf({ certificateFiles, psk }: SourceCredentials): TlsCredentials {
  return Object.assign(Object.create(certificateFiles?.contents ?? null) as TlsCredentials, { psk });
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
