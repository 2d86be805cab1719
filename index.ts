// The library: what `import ... from 'belay-nbd'` gives. docs/reference/library.md has examples.
import { iscsiConnector as iscsi } from './iscsi/connector.js';
import { nbdConnector as nbd } from './nbd/connector.js';
import { withCheckedArguments } from './sources/checked.js';
import { fileConnector as file } from './sources/file/connector.js';

/** Takes an iSCSI URI. Throws BAD_SETTING at once if it cannot be used. */
export const iscsiConnector: typeof iscsi = withCheckedArguments(iscsi);
/** Takes an NBD URI. Throws BAD_SETTING at once if it, or the credentials, cannot be used. */
export const nbdConnector: typeof nbd = withCheckedArguments(nbd);
/** A file or a local block device, by path or `file://` URI. */
export const fileConnector: typeof file = withCheckedArguments(file);

export type { IscsiOptions } from './iscsi/options.js';
export type { NbdConnectorOptions } from './nbd/connector.js';
export { type CommandName, NbdServer, type NbdServerOptions } from './nbd/server.js';
export { parsePskFile, type TlsCredentials } from './nbd/tls.js';
export type { BlockDevice, DeviceInfo, Extent, WriteOptions, ZeroOptions } from './src/block-device.js';
export { BelayError, type ErrorCode } from './src/errors.js';
export type { Logger } from './src/host/host.js';
export type {
  Claim,
  Fence,
  SessionOptions,
  SourceConnector,
  SourceFacts,
  SourceSession,
} from './src/source/connector.js';
