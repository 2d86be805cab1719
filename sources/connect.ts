import { iscsiConnector } from '../iscsi/connector.js';
import { nbdConnector } from '../nbd/connector.js';
import type { TlsCredentials } from '../nbd/tls.js';
import type { Logger } from '../src/host/host.js';
import type { SourceConnector } from '../src/source/connector.js';
import { fileConnector } from './file/connector.js';
import { locate } from './locate.js';
import { stripedConnector } from './striped.js';

export interface SourceSecrets {
  readonly certificateFiles?: { readonly contents: TlsCredentials };
  readonly psk?: ReadonlyMap<string, Buffer>;
  readonly password?: string;
  readonly targetPassword?: string;
}

/** For `nbds` sources. It follows renewals, as a copy would not. */
function sourceTlsOf({ certificateFiles, psk }: SourceSecrets): TlsCredentials {
  return Object.assign(Object.create(certificateFiles?.contents ?? null) as TlsCredentials, { psk });
}

/** Checks the URI, and opens nothing. */
export function connectorOf(uri: string, credentials: SourceSecrets, logger: Logger): SourceConnector {
  const { protocol, path } = locate(uri);
  switch (protocol) {
    case 'file':
      return fileConnector(path);
    case 'nbd':
      return nbdConnector(uri, { tls: sourceTlsOf(credentials) });
    case 'iscsi':
      return iscsiConnector(uri, {
        get password() {
          return credentials.password;
        },
        get targetPassword() {
          return credentials.targetPassword;
        },
        env: process.env,
        logger,
      });
  }
}

/** What `--source` and `--stripe-size` name. They have passed `checkCaching`. */
export function volumeConnectorOf(
  { source, 'stripe-size': stripeBytes }: { source: string | readonly string[]; 'stripe-size'?: number },
  credentials: SourceSecrets,
  logger: Logger,
): SourceConnector {
  if (typeof source === 'string') return connectorOf(source, credentials, logger);
  return stripedConnector(
    source.map((uri) => connectorOf(uri, credentials, logger)),
    stripeBytes!,
  );
}
