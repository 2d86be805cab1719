import { randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import tls, { type ConnectionOptions, type SecureContextOptions, type TlsOptions } from 'node:tls';
import { messageOf, refuse } from '../src/errors.js';
import type { HandshakeStream } from './handshake-stream.js';
import type { NbdUri } from './uri.js';

/** File contents, not paths. Give either certificates or pre-shared keys. The fields are read for each connection. */
export interface TlsCredentials {
  readonly cert?: string | Buffer;
  readonly key?: string | Buffer;
  /** A server with this demands client certificates. A client without it trusts the system's authorities. */
  readonly ca?: string | Buffer;
  /** Keys by user name. */
  readonly psk?: ReadonlyMap<string, Buffer>;
}

/** OpenSSL ties a TLS 1.3 pre-shared key to SHA-256. The rest are TLS 1.2 suites with forward secrecy. */
const PSK_CIPHERS = [
  'TLS_AES_128_GCM_SHA256',
  'TLS_CHACHA20_POLY1305_SHA256',
  'ECDHE-PSK-CHACHA20-POLY1305',
  'ECDHE-PSK-AES128-CBC-SHA256',
].join(':');

/** Lines of `user:hexkey`, as GnuTLS's psktool writes them and nbdkit, libnbd and qemu read them. */
export function parsePskFile(text: string): Map<string, Buffer> {
  const keys = new Map<string, Buffer>();
  text.split('\n').forEach((line, index) => {
    if (line.trim() === '') return;
    const match = /^([^:]{1,128}):((?:[0-9a-f]{2}){16,256})$/i.exec(line.trim());
    if (!match) {
      const problem = `Line ${index + 1} of the PSK file is not USER:KEY, with a key of 32 to 512 hex digits.`;
      refuse(problem);
    }
    keys.set(match[1], Buffer.from(match[2], 'hex'));
  });
  if (keys.size === 0) refuse('The PSK file is empty. Add a line USER:KEY.');
  return keys;
}

export type StartTls = (stream: HandshakeStream) => Promise<void>;

function serverOptions({ cert, key, ca, psk }: TlsCredentials): TlsOptions {
  if (psk ? cert || key || ca : !cert || !key) {
    refuse('NBD over TLS needs either a certificate with its key, or a PSK file.');
  }
  return {
    ...checked(psk ? { ciphers: PSK_CIPHERS } : { cert, key, ca }),
    requestCert: Boolean(ca),
    rejectUnauthorized: true,
    // An unknown user fails as a wrong key does, so that names cannot be probed.
    pskCallback: psk && ((_socket, user) => psk.get(user) ?? randomBytes(32)),
  };
}

/** Checks the credentials now. The result rejects unless the client proves what they demand. */
export function serverTls(credentials: TlsCredentials): StartTls {
  serverOptions(credentials);
  return (stream) =>
    stream.startTls(
      (socket) =>
        new Promise((resolve, reject) => {
          // Only a tls.Server verifies client certificates. This one never listens.
          const server = tls
            .createServer(serverOptions(credentials), resolve)
            .on('tlsClientError', (error, secure) => {
              reject(secure.authorizationError ? new Error(String(secure.authorizationError)) : error);
            });
          server.emit('connection', socket);
        }),
    );
}

export function clientTls(credentials: TlsCredentials, uri: NbdUri): StartTls {
  const usesPsk = uri.tlsType ? uri.tlsType === 'psk' : credentials.psk !== undefined;
  const optionsOf = ({ cert, key, ca, psk }: TlsCredentials): ConnectionOptions =>
    usesPsk ? pskOptions(psk, uri) : certificateOptions(checked({ cert, key, ca }), uri);
  optionsOf(credentials);
  return (stream) =>
    stream.startTls(
      (socket) =>
        new Promise((resolve, reject) => {
          const secure = tls
            .connect({ ...optionsOf(credentials), socket }, () => resolve(secure))
            .on('error', (error: Error) => reject(usesPsk && !uri.tlsType ? withTypeHint(error) : error));
        }),
    );
}

function withTypeHint(error: Error & { code?: string; reason?: string }): Error {
  const hint = 'the PSK file was tried; if the server uses certificates, add tls-type=x509 to the URI';
  return Object.assign(new Error(`${error.reason ?? error.message}: ${hint}`), { code: error.code });
}

function certificateOptions(credentials: SecureContextOptions, uri: NbdUri): ConnectionOptions {
  const host = uri.tlsHostname ?? ('host' in uri.address ? uri.address.host : 'localhost');
  return {
    ...credentials,
    host,
    servername: isIP(host) ? undefined : host,
    rejectUnauthorized: uri.verifyPeer,
  };
}

function pskOptions(keys: TlsCredentials['psk'], uri: NbdUri): ConnectionOptions {
  const identity = uri.user ?? (keys?.size === 1 ? [...keys.keys()][0] : undefined);
  const psk = identity === undefined ? undefined : keys?.get(identity);
  if (identity === undefined || !psk) {
    const problem = `${uri.text} needs a pre-shared key. Give a PSK file, and one of its users as nbds://USER@HOST. If the server uses certificates, write tls-type=x509 in the URI.`;
    refuse(problem);
  }
  return {
    ...checked({ ciphers: PSK_CIPHERS, ca: [] }),
    pskCallback: () => ({ identity, psk }),
    // No authority is trusted, so a server that shows a certificate instead of knowing the key is refused.
    rejectUnauthorized: true,
    checkServerIdentity: () => undefined,
  };
}

function checked(credentials: SecureContextOptions): SecureContextOptions {
  const options = { ...credentials, minVersion: 'TLSv1.2' } as const;
  try {
    tls.createSecureContext(options);
  } catch (error) {
    const problem = `The TLS certificate or key is unusable (${messageOf(error)}). Give a matching pair, as PEM.`;
    refuse(problem);
  }
  return options;
}
