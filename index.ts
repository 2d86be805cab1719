// The library: what `import ... from 'belay-nbd'` gives. docs/library.md has examples.
export { iscsiConnector } from './iscsi/connector.js';
export type { IscsiOptions } from './iscsi/options.js';
export { nbdConnector, type NbdConnectorOptions } from './nbd/connector.js';
export { type CommandName, NbdServer, type NbdServerOptions } from './nbd/server.js';
export { parsePskFile, type TlsCredentials } from './nbd/tls.js';
export type { BlockDevice, DeviceInfo, Extent, WriteOptions, ZeroOptions } from './src/block-device.js';
export { BelayError, type ErrorCode } from './src/errors.js';
export type { Logger } from './src/host.js';
export type {
  Claim,
  Fence,
  SessionOptions,
  SourceConnector,
  SourceFacts,
  SourceSession,
} from './src/source/connector.js';
export { fileConnector } from './src/source/file.js';
