import { createServer, STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { WebSocketServer } from 'ws';
import type { Channel, Service } from '../src/host/transport.js';
import { BulkChannel } from './bulk-channel.js';
import {
  CHANNEL_PATH,
  HANDSHAKE_VERSION,
  HEADER,
  type Headers,
  HELLO_PATH,
  isProved,
  MAX_HEAD_BYTES,
  proofHeader,
  randomToken,
  type Refusal,
  REFUSALS,
  tokenIn,
  type Transcript,
  upgradeOf,
} from './handshake.js';
import type { PeerSettings, PeerTls } from './options.js';
import { WebChannel, WEBSOCKET_OPTIONS } from './web-channel.js';

const TLS_HANDSHAKE_RECORD = 0x16;

export interface Answering {
  readonly settings: PeerSettings;
  /** The caller, for messages. */
  readonly peer: string;
  find(name: string): Service | undefined;
  opened(service: Service, channel: Channel): void;
  refused(refusal: Refusal): void;
}

/** The listener's half of the handshake. Its owner bounds the time. */
export class Answer {
  private callerChallenge: string | undefined;
  private readonly listenerChallenge = randomToken();
  private isOver = false;

  constructor(
    private socket: Socket,
    private readonly owner: Answering,
  ) {}

  start(): void {
    const { tls } = this.owner.settings;
    if (!tls) return this.readRequests();
    this.socket.once('data', (first: Buffer) => {
      if (first[0] !== TLS_HANDSHAKE_RECORD) return this.refuse('needs-tls');
      this.socket.pause().unshift(first);
      this.secure(tls);
    });
  }

  private secure(tls: PeerTls): void {
    // A bad certificate is refused here rather than by an alert, so that the caller learns why.
    const options = { ...tls, minVersion: 'TLSv1.3', requestCert: true, rejectUnauthorized: false } as const;
    const raw = this.socket;
    createTlsServer(options, (socket) => {
      this.socket = socket.on('error', () => raw.destroy());
      if (socket.authorized) this.readRequests();
      else socket.once('data', () => this.refuse('bad-certificate'));
    })
      .on('tlsClientError', () => raw.destroy())
      .emit('connection', raw);
  }

  private readRequests(): void {
    createServer({ maxHeaderSize: MAX_HEAD_BYTES, keepAliveTimeout: 0 })
      .on('request', (request, response) => this.hello(request, response))
      .on('upgrade', (request, _, head) => this.upgrade(request, head))
      .on('clientError', (error) => ('rawPacket' in error ? this.refuse('malformed') : this.socket.destroy()))
      .emit('connection', this.socket);
  }

  private hello(request: IncomingMessage, response: ServerResponse): void {
    if (!this.admits(request)) return;
    const { headers } = request;
    const challenge = tokenIn(headers, HEADER.challenge);
    if (request.url !== HELLO_PATH || !challenge || this.callerChallenge) return this.refuse('malformed');
    if (headers[HEADER.handshake] !== HANDSHAKE_VERSION) return this.refuse('other-version');
    this.callerChallenge = challenge;
    response.writeHead(204, { [HEADER.challenge]: this.listenerChallenge }).end();
  }

  private upgrade(request: IncomingMessage, head: Buffer): void {
    if (!this.admits(request)) return;
    const { callerChallenge, listenerChallenge } = this;
    const { headers, url = '' } = request;
    if (!callerChallenge || !url.startsWith(CHANNEL_PATH)) return this.refuse('malformed');
    const name = url.slice(CHANNEL_PATH.length);
    const said = { callerChallenge, listenerChallenge, name, version: String(headers[HEADER.version]) };

    const doubt = this.doubt(request, said);
    if (doubt) return this.refuse(doubt);
    const service = this.owner.find(name);
    if (!service) return this.refuse('no-service');
    if (said.version !== String(service.version) || headers.upgrade !== upgradeOf(service)) {
      return this.refuse('other-version', { [HEADER.version]: String(service.version) });
    }
    this.isOver = true;
    this.open(service, request, head, said);
  }

  private admits({ method, headers }: IncomingMessage): boolean {
    if (this.isOver) return false;
    if ('origin' in headers || 'sec-websocket-origin' in headers) this.refuse('browser');
    else if (method !== 'GET' || 'content-length' in headers || 'transfer-encoding' in headers) {
      this.refuse('malformed');
    }
    return !this.isOver;
  }

  private doubt({ headers }: IncomingMessage, said: Transcript): Refusal | undefined {
    const { secret } = this.owner.settings;
    const offersProof = HEADER.proof in headers;
    if (secret === undefined) return offersProof ? 'has-no-secret' : undefined;
    if (!offersProof) return 'needs-secret';
    return isProved(secret, 'caller', said, headers) ? undefined : 'wrong-secret';
  }

  private open(service: Service, request: IncomingMessage, head: Buffer, said: Transcript): void {
    const { socket, owner } = this;
    const { peer, settings } = owner;
    const proof = proofHeader(settings.secret, 'listener', said);
    if (service.bulk) {
      socket.write(responseHead(101, { connection: 'upgrade', upgrade: upgradeOf(service), ...proof }));
      return owner.opened(service, new BulkChannel(head, socket, peer, settings));
    }
    new WebSocketServer({ ...WEBSOCKET_OPTIONS, noServer: true, clientTracking: false })
      .on('headers', (lines) => lines.push(...headerLines(proof)))
      .handleUpgrade(request, socket, head, (web) => {
        owner.opened(service, new WebChannel(web, socket, peer, settings));
      });
  }

  private refuse(refusal: Refusal, extra: Headers = {}): void {
    if (this.isOver) return;
    this.isOver = true;
    const [status, , why] = REFUSALS[refusal];
    const head = responseHead(status, { connection: 'close', [HEADER.refusal]: refusal, ...extra });
    this.socket.write(`${head}belay: ${why}\n`);
    this.socket.destroySoon();
    this.owner.refused(refusal);
  }
}

function headerLines(headers: Headers): string[] {
  return Object.entries(headers).map(([name, value]) => `${name}: ${value}`);
}

function responseHead(status: number, headers: Headers): string {
  return [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...headerLines(headers), '\r\n'].join('\r\n');
}
