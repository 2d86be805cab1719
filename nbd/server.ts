import type { Socket } from 'node:net';
import type { BlockDevice } from '../src/block-device.js';
import { adviceOn, BelayError, hasCode, messageOf, refuse, rethrowBug } from '../src/errors.js';
import { sleep, within } from '../src/host/clock.js';
import type { Logger } from '../src/host/host.js';
import { formatAddress, parseAddress } from '../src/net/address.js';
import { takesReservedDescriptor } from '../src/net/port-share.js';
import { SharedMemory } from './allowance.js';
import { printable } from './fields.js';
import { type Listener, type NbdNetwork, systemNetwork } from './network.js';
import { Command, MAX_NAME_BYTES } from './protocol.js';
import { ServerConnection, type NbdClient } from './server-connection.js';
import type { Agreement, Offer } from './server-handshake.js';
import { serverTls, type StartTls, type TlsCredentials } from './tls.js';
import type { TransmissionHost } from './transmission.js';
import { isExportName } from './uri.js';

const MAX_CONNECTIONS = 512;
const MAX_NEGOTIATING = 256;
/** How long idle clients get to answer a notice of closing. The others are served meanwhile. */
export const NOTICE_ANSWER_MS = 2000;
const HANDSHAKE_TIMEOUT_MS = 20_000;
const WARNING_GAP_MS = 10_000;

export type CommandName = Lowercase<keyof typeof Command>;
const COMMAND_NAMES = Object.keys(Command).map((name) => name.toLowerCase() as CommandName);

export interface NbdServerOptions {
  readonly logger?: Logger;
  /** Makes STARTTLS mandatory. */
  readonly tls?: TlsCredentials;
  /** Gets the time that the device took, for a sample of the requests. */
  readonly onLatency?: (exportName: string, command: CommandName, latencyMs: number) => void;
  /** Whether the empty name selects the only export, while there is just one. True if absent. A function names it. */
  readonly defaultExport?: boolean | (() => string | undefined);
  /** Beyond this many open exports, clients are refused. */
  readonly maxConnections?: number;
  /** @internal Beyond this many handshakes, the oldest is dropped. */
  readonly maxNegotiating?: number;
  /** @internal */
  readonly handshakeTimeoutMs?: number;
  /** @internal Connections that have sent no request are closed first, as a notice. The others follow this much later. */
  readonly closeNoticeMs?: number;
  /** @internal */
  readonly network?: NbdNetwork;
  /** @internal Answers the private option of `belay store`. */
  readonly onStoreOption?: (client: NbdClient, data: Buffer) => Promise<Buffer>;
}

/** For an export that each client sees differently. It may be called again for one client. */
export type OpenExport = (client: NbdClient) => Promise<BlockDevice>;

interface Export {
  readonly open: OpenExport;
  readonly description?: string;
}

/** Serves named block devices over NBD. It never closes a device. */
export class NbdServer {
  private readonly exports = new Map<string, Export>();
  private readonly listeners: Listener[] = [];
  /** Oldest first. */
  private readonly negotiating = new Set<ServerConnection>();
  /** With the export's name. */
  private readonly serving = new Map<ServerConnection, string>();
  /** Handshakes that go on only to tell the client that descriptors are short. */
  private readonly surplus = new WeakSet<NbdClient>();
  private readonly memory = new SharedMemory();
  private readonly startTls: StartTls | undefined;
  private readonly network: NbdNetwork;
  private quietUntilMs = 0;

  constructor(private readonly options: NbdServerOptions = {}) {
    this.startTls = options.tls && serverTls(options.tls);
    this.network = options.network ?? systemNetwork;
  }

  /** Connections that have an export open. */
  get connections(): number {
    return this.serving.size;
  }

  add(name: string, device: BlockDevice | OpenExport, options: { description?: string } = {}): void {
    if (!isExportName(name)) {
      refuse(`An export name has at most ${MAX_NAME_BYTES} bytes, and no NUL.`);
    }
    if (this.exports.has(name)) {
      refuse(`"${printable(name)}" is exported already. Choose another name.`);
    }
    const open = typeof device === 'function' ? device : () => Promise.resolve(device);
    this.exports.set(name, { open, description: options.description && printable(options.description) });
  }

  /** Closes its connections as `close` does. Afterwards the device is no longer used. */
  async remove(name: string): Promise<void> {
    this.exports.delete(name);
    await this.dismiss(this.usersOf(name));
  }

  /** @internal Like `remove`, but it closes the sockets now, and answers nothing more. */
  drop(name: string): void {
    this.exports.delete(name);
    for (const connection of this.usersOf(name)) connection.disconnect();
  }

  /** Takes `HOST:PORT` or `unix:PATH`, and returns it with the real port. May be called for several. */
  async listen(address: string): Promise<string> {
    const listener = await this.network.listen(
      parseAddress(address),
      (socket) => void this.accept(socket),
      (error) => this.warn(`An NBD connection could not be accepted: ${error.message}.`),
    );
    this.listeners.push(listener);
    return formatAddress(listener.address);
  }

  /** Answers the requests that have started, and closes every connection. */
  async close(): Promise<void> {
    await this.dismiss(this.stopListening());
  }

  /** Closes every socket now. Devices may still hold requests. */
  destroy(): void {
    for (const connection of this.stopListening()) connection.disconnect();
  }

  private usersOf(name: string): ServerConnection[] {
    return [...this.serving].flatMap(([connection, served]) => (served === name ? [connection] : []));
  }

  private async dismiss(connections: readonly ServerConnection[]): Promise<void> {
    const { closeNoticeMs } = this.options;
    const unused = closeNoticeMs ? connections.filter(({ isUsed }) => !isUsed) : [];
    if (unused.length > 0 && unused.length < connections.length) {
      const noticed = Promise.all(unused.map((connection) => connection.giveNotice()));
      await within(this.network.clock, NOTICE_ANSWER_MS, noticed).catch(rethrowBug);
      await sleep(this.network.clock, closeNoticeMs!);
    }
    await Promise.all(connections.map((connection) => connection.leave()));
  }

  /** Returns the connections that remain. */
  private stopListening(): ServerConnection[] {
    for (const listener of this.listeners.splice(0)) listener.close();
    return [...this.negotiating, ...this.serving.keys()];
  }

  private async accept(socket: Socket): Promise<void> {
    const { maxNegotiating = MAX_NEGOTIATING, handshakeTimeoutMs = HANDSHAKE_TIMEOUT_MS } = this.options;
    const isShort = takesReservedDescriptor(socket, 'nbd', this.negotiating.size + this.serving.size);
    const oldest = this.negotiating.values().next().value;
    if (oldest && (isShort || this.negotiating.size >= maxNegotiating)) {
      this.negotiating.delete(oldest);
      oldest.disconnect(new BelayError('TIMEOUT', 'Too many handshakes were unfinished.'));
    }
    const connection = new ServerConnection(socket, this.network.clock);
    // In a shortage a newcomer stays only in the place of a handshake that could have stayed.
    if (isShort && (!oldest || this.surplus.has(oldest))) this.surplus.add(connection);
    this.negotiating.add(connection);
    try {
      await connection.serve(this.offerTo(connection), handshakeTimeoutMs, (agreement) =>
        this.admit(connection, agreement),
      );
    } catch (error) {
      rethrowBug(error);
      const message = `The NBD connection from ${connection.peer} ended. ${messageOf(error)}`;
      if (hasCode(error, 'UNREACHABLE', 'CLOSED')) this.options.logger?.debug(message);
      else this.warn(message);
    } finally {
      this.negotiating.delete(connection);
      this.serving.delete(connection);
    }
  }

  private offerTo(client: NbdClient): Offer {
    const { onStoreOption } = this.options;
    return {
      startTls: this.startTls,
      answerStoreOption: onStoreOption && ((data) => onStoreOption(client, data)),
      list: () => [...this.exports].map(([name, { description }]) => ({ name, description })),
      open: async (wanted) => {
        const name = wanted || (this.defaultName() ?? '');
        const entry = this.exports.get(name);
        if (!entry) return undefined;
        this.checkRoom(client);
        return { name, description: entry.description, device: await entry.open(client), token: entry };
      },
    };
  }

  private defaultName(): string | undefined {
    const { defaultExport = true } = this.options;
    if (typeof defaultExport === 'function') return defaultExport();
    return defaultExport && this.exports.size === 1 ? [...this.exports.keys()][0] : undefined;
  }

  private checkRoom(client: NbdClient): void {
    if (this.surplus.has(client)) {
      const refusal = `The server takes no more than its ${this.serving.size} connections. ${adviceOn('file descriptors')}`;
      this.warn(refusal);
      throw new BelayError('DENIED', refusal);
    }
    const { maxConnections = MAX_CONNECTIONS } = this.options;
    if (this.serving.size < maxConnections) return;
    throw new BelayError('DENIED', `The server has its limit of ${maxConnections} connections. Close some.`);
  }

  private admit(connection: ServerConnection, { name, token }: Agreement): TransmissionHost {
    if (this.exports.get(name) !== token) throw new BelayError('CLOSED', 'The export was removed.');
    this.checkRoom(connection);
    this.negotiating.delete(connection);
    this.serving.set(connection, name);
    const { onLatency } = this.options;
    return {
      clock: this.network.clock,
      memory: this.memory,
      connections: () => this.serving.size,
      sampled: onLatency && ((command, latencyMs) => onLatency(name, COMMAND_NAMES[command], latencyMs)),
      failed: (error) => this.warn(`An NBD request for "${printable(name)}" failed. ${messageOf(error)}`),
    };
  }

  /** Clients must not be able to flood the log. */
  private warn(message: string): void {
    const nowMs = this.network.clock.nowMs();
    if (nowMs < this.quietUntilMs) return this.options.logger?.debug(message);
    this.quietUntilMs = nowMs + WARNING_GAP_MS;
    this.options.logger?.warn(message);
  }
}
