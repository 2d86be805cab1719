import type { DeviceInfo, WriteOptions, ZeroOptions } from '../../src/block-device.js';
import { BelayError, hasCode } from '../../src/errors.js';
import type { Timer } from '../../src/host/clock.js';
import type { Claim, Fence, SessionOptions, SourceFacts, SourceSession } from '../../src/source/connector.js';
import type { Route } from './network.js';
import { POISON } from './pages.js';
import { never, type SimProcess } from './process.js';
import type { SimSource } from './source.js';
import { Violation } from './violation.js';

export interface Request {
  readonly session: SimSession;
  readonly kind: 'read' | 'write' | 'zero' | 'trim' | 'flush' | 'release';
  readonly offset: number;
  readonly lengthBytes: number;
  readonly mayPunch: boolean;
  readonly fua: boolean;
  readonly sentMs: number;
  answeredMs: number;
}

const HANDSHAKE_MS = 10_000;
const DEFAULT_SILENCE_MS = 30_000;

export function changesData({ kind }: Request): boolean {
  return kind === 'write' || kind === 'zero' || kind === 'trim';
}

/** One connection to a SimSource. Requests that were on their way when it ended may still land. */
export class SimSession implements SourceSession {
  readonly info: DeviceInfo;
  readonly fence: Fence;
  readonly ended: Promise<Error>;
  /** Set once the source has admitted it. */
  claim: Claim | undefined;
  private readonly inFlight = new Set<Request>();
  private endReason: Error | undefined;
  /** Why the source's end has closed. The client may not know yet. */
  private hangUpReason: Error | undefined;
  private announceEnd!: (reason: Error) => void;
  private readonly waiting = new Map<Promise<void>, (error: Error) => void>();
  private silence: Timer | undefined;
  private readonly out: Route;
  private readonly back: Route;

  constructor(
    private readonly source: SimSource,
    readonly process: SimProcess,
    readonly facts: SourceFacts,
    readonly options: SessionOptions,
  ) {
    this.info = { sizeBytes: facts.sizeBytes, readOnly: source.medium.isReadOnly, canPunch: true };
    this.fence = source.fence;
    this.ended = new Promise((resolve) => (this.announceEnd = resolve));
    this.out = source.world.network.route(process.machine, source.machine);
    this.back = source.world.network.route(source.machine, process.machine);
  }

  /** How many requests of this kind have been sent, and not answered. */
  countInFlight(kind: Request['kind']): number {
    return [...this.inFlight].filter((request) => request.kind === kind).length;
  }

  get live(): boolean {
    return this.process.alive && !this.endReason;
  }

  /** As the source sees it. A client that is paused has not heard yet that it was hung up on. */
  get isConnected(): boolean {
    return this.live && !this.hangUpReason;
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.request('read', offset, target.length, target.fill(POISON));
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    return this.request('write', offset, data.length, data, options);
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    return this.request('zero', offset, lengthBytes, undefined, options);
  }

  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    return this.request('trim', offset, lengthBytes, undefined, options);
  }

  flush(): Promise<void> {
    return this.request('flush', 0, 0);
  }

  release(): Promise<void> {
    return this.request('release', 0, 0);
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.waiting.keys());
    this.destroy(new BelayError('CLOSED', `The session with ${this.source.uri} is closed.`));
  }

  destroy(reason: Error): void {
    if (!this.live) return;
    this.endReason = reason;
    this.silence?.cancel();
    for (const reject of this.waiting.values()) reject(reason);
    this.announceEnd(reason);
  }

  /** Closes the source's end: nothing more of this session is carried out. */
  hangUp(reason: Error): void {
    this.hangUpReason ??= reason;
    this.source.sessions.delete(this);
    if (this.live) this.back.carry(() => this.process.after(0, () => this.destroy(reason)));
  }

  handshake(work: () => void): Promise<void> {
    if (this.endReason) return Promise.reject(this.endReason);
    return this.exchange(undefined, () => {
      if (this.hangUpReason) throw this.hangUpReason;
      if (this.live || this.source.dice.chance(0.5)) work();
    });
  }

  private request(
    kind: Request['kind'],
    offset: number,
    lengthBytes: number,
    lent?: Buffer,
    options?: ZeroOptions,
  ): Promise<void> {
    const { source } = this;
    const { scheduler } = source.world;
    if (!this.process.alive) return never();
    if (!this.endReason && this.options.maySend?.() === false)
      this.destroy(new BelayError('NO_LEASE', 'The lease has run out.'));
    if (this.endReason) return Promise.reject(this.endReason);

    const request = {
      session: this,
      kind,
      offset,
      lengthBytes,
      mayPunch: options?.mayPunch ?? false,
      fua: options?.fua ?? false,
      sentMs: scheduler.nowMs,
      answeredMs: Infinity,
    };
    this.check(request);
    this.inFlight.add(request);
    const data = lent && Buffer.from(lent);
    if (kind === 'write') source.world.check(() => source.onSend?.(offset, data!, this.process));
    const escapes = source.dice.chance(0.7);
    const execute = (): void => {
      const overdue = scheduler.nowMs - request.sentMs > source.lateWindowMs;
      if (overdue && source.fence === 'lease' && changesData(request))
        this.hangUp(new BelayError('UNREACHABLE', `${source.uri} hung up.`));
      if (hasCode(this.hangUpReason, 'FENCED') && changesData(request)) {
        source.counts.fenced++;
        source.world.reach('the fence stopped a write');
      }
      if (this.hangUpReason) throw this.hangUpReason;
      if (this.live || escapes) source.execute(request, data);
    };
    return this.exchange(request, execute, (succeeded) => {
      this.inFlight.delete(request);
      if (!succeeded) return;
      request.answeredMs = scheduler.nowMs;
      if (kind === 'read') lent!.set(data!);
      else if (lent && !lent.equals(data!)) this.violate('a buffer changed while it was lent to the source');
    });
  }

  private check(request: Request): void {
    const { kind, offset, lengthBytes } = request;
    if (kind === 'flush' || kind === 'release') return;
    if (!(offset >= 0 && lengthBytes > 0 && offset + lengthBytes <= this.info.sizeBytes))
      this.violate(`a ${kind} of ${lengthBytes} bytes at ${offset} is outside the source`);
    if (kind === 'read') return;
    for (const other of this.inFlight)
      if (
        changesData(other) &&
        other.offset < offset + lengthBytes &&
        offset < other.offset + other.lengthBytes
      )
        this.violate(`two writes to byte ${Math.max(offset, other.offset)} are in flight together`);
  }

  private violate(what: string): void {
    this.source.world.scheduler.fail(new Violation('source', `${this.process.name}: ${what}`));
  }

  /** Starts anew to count how long nothing is answered, if anything waits. */
  private watchSilence(limitMs = this.options.maxSilenceMs?.() ?? DEFAULT_SILENCE_MS): void {
    this.silence?.cancel();
    if (this.waiting.size === 0) return;
    this.silence = this.process.after(limitMs, () => {
      this.source.totals.timeouts++;
      this.destroy(new BelayError('TIMEOUT', `${this.source.uri} did not answer in time.`));
    });
  }

  /** One round trip, of a request or of the handshake: `work` runs at the source, and `answered` back here. */
  private exchange(
    request: Request | undefined,
    work: () => void,
    answered?: (succeeded: boolean) => void,
  ): Promise<void> {
    if (!this.process.enter()) return never();
    const { source } = this;
    let resolve!: () => void;
    let reject!: (error: Error) => void;
    const result = new Promise<void>((...settle) => ([resolve, reject] = settle));
    let failure: Error | undefined;
    const attempt = (): void => {
      try {
        work();
      } catch (error) {
        if (!(error instanceof BelayError)) throw error;
        failure = error;
      }
    };
    const answer = (): void => {
      const isFlush = request?.kind === 'flush' || (request?.fua && source.fuaIsFlush);
      if (failure && (failure === this.hangUpReason || isFlush)) this.destroy(failure);
      if (!this.live) return;
      this.waiting.delete(result);
      this.watchSilence();
      answered?.(!failure);
      if (failure) reject(failure);
      else resolve();
    };
    const reply = (): void => this.back.carry(() => this.process.after(0, answer));
    this.waiting.set(result, reject);
    if (this.waiting.size === 1) this.watchSilence(request ? undefined : HANDSHAKE_MS);
    this.out.carry(() =>
      source.serve(() => {
        // A slow source keeps the order in which requests came, so only a flush takes effect as late as its answer.
        if (request?.kind === 'flush') return source.queue.add(request, () => (attempt(), reply()));
        attempt();
        if (request) source.queue.add(request, reply);
        else reply();
      }),
    );
    return result;
  }
}
