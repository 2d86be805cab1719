import { connect } from 'node:net';
import { formatAddress, isLocalAddress, isWildcard, parseAddress, type Address } from '../src/address.js';
import { BelayError } from '../src/errors.js';
import { AlignedDevice } from '../src/source/align.js';
import type {
  Claim,
  Fence,
  SessionOptions,
  SourceConnector,
  SourceFacts,
  SourceSession,
} from '../src/source/connector.js';
import { systemClock } from '../src/system/clock.js';
import { Wire } from '../src/wire.js';
import { ClientHandshake, type StoreFacts } from './client-handshake.js';
import { HandshakeStream } from './handshake-stream.js';
import { Pipeline } from './pipeline.js';
import { RemoteDevice } from './remote-device.js';
import { clientTls, type StartTls, type TlsCredentials } from './tls.js';
import { parseNbdUri, type NbdUri } from './uri.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const KEEP_ALIVE_MS = 10_000;

export interface NbdConnectorOptions {
  /** Used for `nbds` URIs only. */
  readonly tls?: TlsCredentials;
  /** For connecting, and for each request. */
  readonly timeoutMs?: number;
}

/** Takes an NBD URI. Throws BAD_SETTING at once if it, or the credentials, cannot be used. */
export function nbdConnector(uri: string, options: NbdConnectorOptions = {}): SourceConnector {
  return new NbdConnector(parseNbdUri(uri), options);
}

class NbdConnector implements SourceConnector {
  readonly uri: string;
  private readonly startTls: StartTls | undefined;
  private readonly timeoutMs: number;

  constructor(
    private readonly target: NbdUri,
    options: NbdConnectorOptions,
  ) {
    this.uri = target.text;
    this.startTls = target.tls ? clientTls(options.tls ?? {}, target) : undefined;
    this.timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  open({ claim, check, maySend }: SessionOptions = {}): Promise<SourceSession> {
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
      const { uri, timeoutMs } = this;
      const pipeline = new Pipeline(new Wire(stream.detach()), {
        uri,
        timeoutMs,
        maySend,
        contextId: terms.contextId,
      });
      const release = (): Promise<void> => (store && claim ? this.release(claim, store) : Promise.resolve());
      return new NbdSession(
        new RemoteDevice(pipeline, terms),
        pipeline,
        facts,
        store ? 'epoch' : 'lease',
        release,
      );
    });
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
    const socket = connect({
      ...this.target.address,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: KEEP_ALIVE_MS,
    });
    const stream = new HandshakeStream(socket);
    const deadline = systemClock.after(this.timeoutMs, () => {
      stream.destroy(new BelayError('UNREACHABLE', `It did not answer within ${this.timeoutMs / 1000} s.`));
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

  constructor(
    device: RemoteDevice,
    private readonly pipeline: Pipeline,
    readonly facts: SourceFacts,
    readonly fence: Fence,
    readonly release: () => Promise<void>,
  ) {
    super(device, device.limits);
    this.ended = pipeline.ended;
  }

  destroy(reason: Error): void {
    this.pipeline.destroy(reason);
  }
}
