import { iscsiConnector } from '../../iscsi/connector.js';
import { nbdConnector } from '../../nbd/connector.js';
import type { Logger } from '../../src/host.js';
import type { SourceConnector } from '../../src/source/connector.js';
import { fileConnector } from '../../src/source/file.js';
import { stripedConnector } from '../../src/source/striped.js';
import type { VolumeValues } from '../settings/volumes.js';
import { type SourceCredentials, sourceTlsOf } from './credentials.js';
import { locate } from './locate.js';

/** Checks the URI, and opens nothing. */
export function connectorOf(uri: string, credentials: SourceCredentials, logger: Logger): SourceConnector {
  const { password, targetPassword } = credentials;
  const { protocol, path } = locate(uri);
  switch (protocol) {
    case 'file':
      return fileConnector(path);
    case 'nbd':
      return nbdConnector(uri, { tls: sourceTlsOf(credentials) });
    case 'iscsi':
      return iscsiConnector(uri, { password, targetPassword, env: process.env, logger });
  }
}

/** What `--source` and `--stripe-size` name. They have passed `checkCaching`. */
export function volumeConnectorOf(
  { source, 'stripe-size': stripeBytes }: VolumeValues,
  credentials: SourceCredentials,
  logger: Logger,
): SourceConnector {
  if (typeof source === 'string') return connectorOf(source, credentials, logger);
  return stripedConnector(
    source.map((uri) => connectorOf(uri, credentials, logger)),
    stripeBytes!,
  );
}
