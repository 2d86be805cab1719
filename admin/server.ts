import { chmodSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import type { FleetStatus } from '../src/control/status.js';
import { messageOf, rethrowBug } from '../src/errors.js';
import { every, type Timer } from '../src/host/clock.js';
import { formatAddress, parseAddress } from '../src/net/address.js';
import { listenOn } from '../src/net/listen.js';
import { takesReservedDescriptor } from '../src/net/port-share.js';
import { systemClock } from '../src/system/clock.js';
import { KIB, MIB } from '../src/util/units.js';
import { type Action, runAction } from './action.js';
import { readAsset } from './assets.js';
import { judgeFleet } from './fleet.js';
import { guardChange, guardRead, Refusal, type Trust } from './guard.js';
import type { History } from './history.js';
import { Metrics } from './metrics.js';
import type { DaemonStatus, FleetReport, LiveUpdate } from './report.js';
import { judge } from './verdict.js';

export interface AdminOptions extends Trust {
  status(): DaemonStatus;
  /** In a fleet. */
  readonly readFleet?: () => Promise<FleetStatus>;
  readonly actions: ReadonlyMap<string, Action>;
  readonly history: History;
  /** How long a caller has to send its request. */
  readonly requestTimeoutMs?: number;
}

/** Connections that run no change and show no page. One more evicts the oldest. */
export const MAX_CALLERS = 64;
export const MAX_VIEWERS = 32;
const MAX_VIEWER_BACKLOG_BYTES = 4 * MIB;
const SAMPLE_PERIOD_MS = 1000;
/** However many pages are open, etcd is read whole no more often than this. */
const FLEET_KEPT_MS = 2000;

const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy': "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
  'x-content-type-options': 'nosniff',
};

function sendJson(response: ServerResponse, status: number, body: unknown): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
}

export class AdminServer {
  readonly #http;
  readonly #live = new WebSocketServer({ noServer: true, maxPayload: KIB });
  readonly #metrics = new Metrics();
  readonly #callers = new Set<Duplex>();
  /** Callers, viewers and changes that run. */
  #connections = 0;
  #sampler: Timer | undefined;
  #fleet: Promise<FleetReport> | undefined;

  constructor(private readonly options: AdminOptions) {
    const { requestTimeoutMs = 10_000 } = options;
    this.#http = createServer({
      maxHeaderSize: 16 * KIB,
      headersTimeout: requestTimeoutMs,
      requestTimeout: requestTimeoutMs,
      connectionsCheckingInterval: requestTimeoutMs / 2,
    });
    this.#http.setTimeout(2 * requestTimeoutMs);
    this.#http.on('connection', (socket: Socket) => this.#admit(socket));
    this.#http.on('request', (request, response) => void this.#answer(request, response));
    this.#http.on('upgrade', (request, socket, head) => this.#upgrade(request, socket, head));
  }

  /** Resolves to the real address. */
  async listen(text: string): Promise<string> {
    const address = await listenOn(this.#http, parseAddress(text));
    if ('path' in address) chmodSync(address.path, 0o600);
    // Such as a failed accept, for lack of descriptors: the port goes on.
    this.#http.on('error', (error) => this.options.history.note('warn', `Admin port: ${error.message}.`));
    this.#sampler = every(systemClock, SAMPLE_PERIOD_MS, () => this.#sample());
    return formatAddress(address);
  }

  observeLatency(volume: string, command: string, ms: number): void {
    this.#metrics.observe(volume, command, ms);
    this.options.history.observe(volume, command, ms);
  }

  close(): Promise<void> {
    this.#sampler?.cancel();
    for (const viewer of this.#live.clients) viewer.terminate();
    for (const caller of this.#callers) caller.destroy();
    return new Promise((resolve) => {
      this.#http.close(() => resolve());
      this.#http.closeAllConnections();
    });
  }

  #admit(socket: Socket): void {
    const isShort = takesReservedDescriptor(socket, 'admin', this.#connections++);
    this.#callers.add(socket);
    socket.on('close', () => {
      this.#connections--;
      this.#callers.delete(socket);
    });
    if (this.#callers.size <= MAX_CALLERS && !isShort) return;
    const [oldest] = this.#callers;
    this.#callers.delete(oldest);
    oldest.destroy();
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    for (const [name, value] of Object.entries(HEADERS)) response.setHeader(name, value);
    const [route] = (request.url ?? '').split('?');
    try {
      guardRead(request, this.options);
      if (request.method === 'POST') await this.#change(route, request, response);
      else if (request.method === 'GET' || request.method === 'HEAD') await this.#read(route, response);
      else throw new Refusal(405, 'The admin port takes GET and POST.');
    } catch (error) {
      rethrowBug(error);
      const status = error instanceof Refusal ? error.status : 500;
      const code = status === 401 || status === 403 ? 'DENIED' : status === 404 ? 'NOT_FOUND' : 'PROTOCOL';
      response.setHeader('connection', 'close');
      sendJson(response, status, { error: { code, message: messageOf(error) } });
    }
  }

  async #change(route: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
    guardChange(request, this.options);
    const action = this.options.actions.get(route.slice(1));
    if (!action)
      throw new Refusal(
        404,
        'This daemon does not do that. Give the --admin address of `belay serve`, or upgrade it.',
      );
    response.setHeader('connection', 'close');
    request.on('end', () => this.#callers.delete(request.socket));
    await runAction(action, request, response);
  }

  async #read(route: string, response: ServerResponse): Promise<void> {
    const report = judge(this.options.status());
    if (route === '/status') return sendJson(response, 200, report);
    if (route === '/fleet') return sendJson(response, 200, await this.#judgeFleet());
    if (route === '/healthz') {
      const down = report.verdict.level === 'critical' || !report.ready;
      return sendJson(response, down ? 503 : 200, report.verdict);
    }
    const content =
      route === '/metrics'
        ? { type: this.#metrics.contentType, body: await this.#metrics.scrape(report) }
        : await readAsset(route);
    if (!content) throw new Refusal(404, 'There is no such page. Try /, /status, /metrics or /healthz.');
    response.writeHead(200, { 'content-type': content.type }).end(content.body);
  }

  #judgeFleet(): Promise<FleetReport> {
    const { readFleet } = this.options;
    if (!readFleet) throw new Refusal(404, 'This daemon is in no fleet: it was started without --etcd.');
    return (this.#fleet ??= readFleet()
      .then(judgeFleet)
      .finally(() => systemClock.after(FLEET_KEPT_MS, () => (this.#fleet = undefined))));
  }

  #upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    try {
      guardRead(request, this.options);
      if (request.url !== '/live') throw new Refusal(404, 'Only /live is a WebSocket.');
      if (this.#live.clients.size >= MAX_VIEWERS) throw new Refusal(503, 'Too many pages are open.');
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      socket.end(`HTTP/1.1 ${error.status} Refused\r\nconnection: close\r\n\r\n${error.message}\n`, () =>
        socket.destroy(),
      );
      return;
    }
    this.#live.handleUpgrade(request, socket, head, (viewer) => {
      this.#callers.delete(socket);
      viewer.on('error', () => viewer.terminate());
      const { samples, events } = this.options.history;
      this.#send([viewer], { report: judge(this.options.status()), samples, events });
    });
  }

  #sample(): void {
    const status = this.options.status();
    const added = this.options.history.advance(status);
    if (this.#live.clients.size > 0) this.#send(this.#live.clients, { report: judge(status), ...added });
  }

  #send(viewers: Iterable<WebSocket>, update: LiveUpdate): void {
    const message = JSON.stringify(update);
    for (const viewer of viewers) {
      if (viewer.bufferedAmount > MAX_VIEWER_BACKLOG_BYTES) viewer.terminate();
      else viewer.send(message);
    }
  }
}
