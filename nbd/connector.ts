import { DONE } from '../src/block-device.js';
import { BelayError, hasCode } from '../src/errors.js';
import type { Timer } from '../src/host/clock.js';
import { formatAddress, isLocalAddress, isWildcard, parseAddress, type Address } from '../src/net/address.js';
import { Wire } from '../src/net/wire.js';
import { AlignedDevice } from '../src/source/align.js';
import type {
  Claim,
  Fence,
  SessionOptions,
  SourceConnector,
  SourceFacts,
  SourceSession,
} from '../src/source/connector.js';
import { ClientHandshake, type ExportTerms, type StoreFacts } from './client-handshake.js';
import { HandshakeStream } from './handshake-stream.js';
import { type NbdNetwork, systemNetwork } from './network.js';
import { Pipeline } from './pipeline.js';
import { RemoteDevice } from './remote-device.js';
import { clientTls, type StartTls, type TlsCredentials } from './tls.js';
import { parseNbdUri, type NbdUri } from './uri.js';

const DEFAULT_TIMEOUT_MS = 30_000;
/** Longer than a start takes, and short enough not to lock a takeover out of a server for one client. */
const KEEP_MS = 10_000;

export interface NbdConnectorOptions {
  /** Used for `nbds` URIs only. */
  readonly tls?: TlsCredentials;
  /** For connecting, and for a silence while requests wait, unless a session sets its own limit. */
  readonly timeoutMs?: number;
  /** @internal */
  readonly network?: NbdNetwork;
}

/** Takes an NBD URI. Throws BAD_SETTING at once if it, or the credentials, cannot be used. */
export function nbdConnector(uri: string, options: NbdConnectorOptions = {}): SourceConnector {
  return new NbdConnector(parseNbdUri(uri), options);
}

interface Connection {
  readonly pipeline: Pipeline;
  readonly terms: ExportTerms;
  readonly facts: SourceFacts;
}

class NbdConnector implements SourceConnector {
  readonly uri: string;
  private readonly startTls: StartTls | undefined;
  private readonly timeoutMs: number;
  private readonly network: NbdNetwork;
  private kept: { readonly connection: Connection; readonly timer: Timer } | undefined;

  constructor(
    private readonly target: NbdUri,
    options: NbdConnectorOptions,
  ) {
    this.uri = target.text;
    this.startTls = target.tls ? clientTls(options.tls ?? {}, target) : undefined;
    this.timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.network = options.network ?? systemNetwork;
  }

  async open(options: SessionOptions = {}): Promise<SourceSession> {
    const { claim, check, maySend, maxSilenceMs = (): number => this.timeoutMs } = options;
    const pipelineOptions = { uri: this.uri, clock: this.network.clock, maxSilenceMs, maySend };
    const kept = await this.takeKept(options);
    if (kept) {
      kept.pipeline.passOn(pipelineOptions);
      try {
        check?.(kept.facts);
      } catch (error) {
        await kept.pipeline.close();
        throw error;
      }
      return this.plainSession(kept, options);
    }
    return this.negotiate(async (handshake, stream) => {
      const store = await handshake.askStore({ action: 'describe' });
      if (store && claim) {
        const { sizeBytes } = await handshake.inspect();
        check?.(this.factsOf(sizeBytes, store));
        if (maySend?.() === false) throw new BelayError('NO_LEASE', 'It is not claimed without a lease.');
        await handshake.askStore({ action: 'claim', claim });
      }
      const terms = await handshake.open();
      const facts = this.factsOf(terms.sizeBytes, store);
      if (!(store && claim)) check?.(facts);
      const pipeline = new Pipeline(new Wire(stream.detach()), pipelineOptions, terms.contextId);
      if (!store) return this.plainSession({ pipeline, terms, facts }, options);
      const release = (): Promise<void> => (claim ? this.release(claim, store) : DONE);
      return new NbdSession({ pipeline, terms, facts }, 'epoch', release, () => pipeline.close());
    });
  }

  enlarge(sizeBytes: number): Promise<boolean> {
    return this.negotiate(async (handshake, stream) => {
      const store = await handshake.askStore({ action: 'describe' });
      if (store) await handshake.askStore({ action: 'grow', sizeBytes }).catch(explainOldStore);
      await handshake.abort();
      stream.destroy(new BelayError('CLOSED', 'The store has been asked.'));
      return store !== undefined;
    });
  }

  /** A plain server knows no claims, so the connection of a first look can serve the session that follows. */
  private plainSession(connection: Connection, { isProbe }: SessionOptions): SourceSession {
    const { pipeline } = connection;
    const keep = (): Promise<void> => {
      const timer = this.network.clock.after(KEEP_MS, () => void pipeline.close());
      void this.kept?.connection.pipeline.close();
      this.kept = { connection, timer };
      void pipeline.ended.then(() => timer.cancel());
      return DONE;
    };
    return new NbdSession(connection, 'lease', () => DONE, isProbe ? keep : () => pipeline.close());
  }

  /** Another look wants the size as it is now, which only a new connection tells. */
  private async takeKept({ maySend }: SessionOptions): Promise<Connection | undefined> {
    const { kept } = this;
    this.kept = undefined;
    kept?.timer.cancel();
    if (maySend && kept?.connection.pipeline.isOpen) return kept.connection;
    await kept?.connection.pipeline.close();
    return undefined;
  }

  /** On a connection of its own, since options end when transmission starts. */
  private release(claim: Claim, claimed: StoreFacts): Promise<void> {
    return this.negotiate(async (handshake, stream) => {
      const store = await handshake.askStore({ action: 'describe' });
      if (store?.identity !== claimed.identity) throw new BelayError('FOREIGN', 'It is another disk now.');
      await handshake.askStore({ action: 'release', claim });
      await handshake.abort();
      stream.destroy(new BelayError('CLOSED', 'The claim is released.'));
    });
  }

  private async negotiate<T>(
    steps: (handshake: ClientHandshake, stream: HandshakeStream) => Promise<T>,
  ): Promise<T> {
    const socket = this.network.connect(this.target.address);
    const stream = new HandshakeStream(socket);
    const deadline = this.network.clock.after(this.timeoutMs, () => {
      const hint = socket.connecting ? '' : ' It may take one client at a time: give qemu-nbd `--shared=8`.';
      stream.destroy(
        new BelayError('UNREACHABLE', `It did not answer within ${this.timeoutMs / 1000} s.${hint}`),
      );
    });
    try {
      const handshake = new ClientHandshake(stream, this.target.exportName);
      await handshake.greet(this.startTls);
      return await steps(handshake, stream);
    } catch (error) {
      socket.destroy();
      if (!(error instanceof BelayError)) throw error;
      throw new BelayError(error.code, `Cannot use ${this.uri}. ${error.message}`, { cause: error });
    } finally {
      deadline.cancel();
    }
  }

  private factsOf(sizeBytes: number, store: StoreFacts | undefined): SourceFacts {
    if (!store) return { sizeBytes };
    return {
      sizeBytes,
      identity: store.identity,
      witness: reachableWitness(store.witness, this.target.address),
    };
  }
}

function explainOldStore(error: unknown): never {
  if (!hasCode(error, 'PROTOCOL')) throw error;
  throw new BelayError('UNSUPPORTED', 'Its release of belay store cannot grow a file. Upgrade it.');
}

/** A store that listens on a wildcard or on loopback means its own host: the one that was dialled. */
export function reachableWitness(witness: string | undefined, dialled: Address): string | undefined {
  if (witness === undefined) return undefined;
  const address = parseAddress(witness);
  if ('path' in address) return isLocalAddress(dialled) ? witness : undefined;
  if (!isWildcard(address) && (!isLocalAddress(address) || isLocalAddress(dialled))) return witness;
  return formatAddress({ host: 'host' in dialled ? dialled.host : '127.0.0.1', port: address.port });
}

class NbdSession extends AlignedDevice implements SourceSession {
  readonly ended: Promise<Error>;
  readonly facts: SourceFacts;
  readonly warnings: readonly string[];
  private readonly pipeline: Pipeline;

  constructor(
    { pipeline, terms, facts }: Connection,
    readonly fence: Fence,
    readonly release: () => Promise<void>,
    close: () => Promise<void>,
  ) {
    const device = new RemoteDevice(pipeline, terms, close);
    super(device, device.limits);
    this.pipeline = pipeline;
    this.facts = facts;
    this.warnings = device.warnings;
    this.ended = pipeline.ended;
  }

  destroy(reason: Error): void {
    this.pipeline.destroy(reason);
  }
}
