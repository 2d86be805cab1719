import { once } from 'node:events';
import { request, type ClientRequest, type IncomingMessage } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { checkServerIdentity, connect as connectTls, TLSSocket } from 'node:tls';
import { WebSocket } from 'ws';
import { BelayError, hasCode, messageOf, rethrowBug } from '../src/errors.js';
import { within } from '../src/host/clock.js';
import type { Channel, Service } from '../src/host/transport.js';
import { parseAddress, type Address } from '../src/net/address.js';
import { BulkChannel } from './bulk-channel.js';
import {
  CHANNEL_PATH,
  HANDSHAKE_VERSION,
  HEADER,
  type Headers,
  HELLO_PATH,
  isProved,
  MAX_HEAD_BYTES,
  notAPeer,
  proofHeader,
  randomToken,
  refusalError,
  tokenIn,
  type Transcript,
  upgradeOf,
} from './handshake.js';
import { contextOf, type PeerSettings } from './options.js';
import { WebChannel, WEBSOCKET_OPTIONS } from './web-channel.js';

export async function dial(address: string, service: Service, settings: PeerSettings): Promise<Channel> {
  const socket = openSocket(parseAddress(address), settings);
  const { clock, handshakeMs } = settings;
  try {
    const lost = new Promise<never>((_, reject) => socket.on('error', reject));
    const opened = Promise.race([new Call(socket, address, service, settings).open(), lost]);
    return await within(clock, handshakeMs, opened, () => new Error(`no answer in ${handshakeMs} ms`));
  } catch (error) {
    socket.destroy();
    rethrowBug(error);
    throw explain(error, socket, address);
  }
}

function openSocket(address: Address, { tls }: PeerSettings): Socket {
  if (!tls) return connect(address).setNoDelay();
  const host = 'host' in address ? address.host : undefined;
  return connectTls({
    ...address,
    secureContext: contextOf(tls),
    // Said outright, since NODE_TLS_REJECT_UNAUTHORIZED would change the default.
    rejectUnauthorized: true,
    servername: host && !isIP(host) ? host : undefined,
    // A Unix socket has no name that a certificate could bear.
    checkServerIdentity: (_, certificate) => (host ? checkServerIdentity(host, certificate) : undefined),
  }).setNoDelay();
}

function explain(error: unknown, socket: Socket, address: string): BelayError {
  if (error instanceof BelayError) return error;
  if (socket instanceof TLSSocket && socket.authorizationError) {
    return new BelayError(
      'DENIED',
      `The certificate of peer ${address} is refused (${messageOf(error)}). It must be signed by this host's CA, and name that address.`,
    );
  }
  if (hasCode(error, 'ERR_SSL_WRONG_VERSION_NUMBER', 'ERR_SSL_PACKET_LENGTH_TOO_LONG')) {
    return new BelayError(
      'DENIED',
      `Peer ${address} does not speak TLS. Give certificates to both, or to neither.`,
    );
  }
  if (error instanceof Error && 'code' in error && String(error.code).startsWith('HPE_'))
    return notAPeer(address);
  return new BelayError('UNREACHABLE', `Cannot reach peer ${address}: ${messageOf(error)}.`, {
    cause: error,
  });
}

/** The caller's half of the handshake. */
class Call {
  private readonly http: { createConnection: () => Socket; maxHeaderSize: number };

  constructor(
    private readonly socket: Socket,
    private readonly address: string,
    private readonly service: Service,
    private readonly settings: PeerSettings,
  ) {
    this.http = { createConnection: () => socket, maxHeaderSize: MAX_HEAD_BYTES };
  }

  async open(): Promise<Channel> {
    const { socket, service } = this;
    await once(socket, socket instanceof TLSSocket ? 'secureConnect' : 'connect');
    const said = await this.hello();
    const path = CHANNEL_PATH + service.name;
    const headers = { [HEADER.version]: said.version, ...proofHeader(this.settings.secret, 'caller', said) };
    return service.bulk ? this.upgradeToBulk(path, headers, said) : this.upgradeToWeb(path, headers, said);
  }

  private async hello(): Promise<Transcript> {
    const callerChallenge = randomToken();
    const asked = this.get(HELLO_PATH, {
      connection: 'keep-alive',
      [HEADER.handshake]: HANDSHAKE_VERSION,
      [HEADER.challenge]: callerChallenge,
    });
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      asked.on('response', resolve).on('error', reject);
    });
    const listenerChallenge = tokenIn(response.headers, HEADER.challenge);
    if (response.statusCode !== 204 || !listenerChallenge) throw this.refusal(response);
    response.resume();
    // The socket is free for the next request once this one has closed.
    await once(asked, 'close');
    const { name, version } = this.service;
    return { callerChallenge, listenerChallenge, name, version: String(version) };
  }

  private upgradeToBulk(path: string, headers: Headers, said: Transcript): Promise<Channel> {
    return new Promise((resolve, reject) => {
      this.get(path, { ...headers, connection: 'upgrade', upgrade: upgradeOf(this.service) })
        .on('error', reject)
        .on('response', (response) => reject(this.refusal(response)))
        .on('upgrade', (response, _, head) => {
          const doubt = this.doubt(response, said);
          if (doubt) reject(doubt);
          else resolve(new BulkChannel(head, this.socket, this.address, this.settings));
        });
    });
  }

  private upgradeToWeb(path: string, headers: Headers, said: Transcript): Promise<Channel> {
    return new Promise((resolve, reject) => {
      const web = new WebSocket(`ws://belay${path}`, { ...WEBSOCKET_OPTIONS, ...this.http, headers });
      web
        .on('error', reject)
        .on('unexpected-response', (_, response) => reject(this.refusal(response)))
        .on('upgrade', (response) => {
          const doubt = this.doubt(response, said);
          if (!doubt) return;
          reject(doubt);
          web.terminate();
        })
        .on('open', () => resolve(new WebChannel(web, this.socket, this.address, this.settings)));
    });
  }

  private get(path: string, headers: Headers): ClientRequest {
    return request({ ...this.http, host: 'belay', path, headers }).end();
  }

  private refusal(response: IncomingMessage): BelayError {
    return refusalError(this.address, this.service, response.headers);
  }

  private doubt(response: IncomingMessage, said: Transcript): BelayError | undefined {
    const { secret } = this.settings;
    if (secret === undefined || isProved(secret, 'listener', said, response.headers)) return undefined;
    return new BelayError(
      'DENIED',
      `${this.address} did not prove the shared secret. Check what listens there.`,
    );
  }
}
