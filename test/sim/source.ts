import { BelayError } from '../../src/errors.js';
import type {
  Claim,
  Fence,
  SessionOptions,
  SourceConnector,
  SourceSession,
} from '../../src/source/connector.js';
import { afterClaim, afterRelease, UNBOUND } from '../../store/binding.js';
import type { Dice } from './dice.js';
import { Image, PAGE_BYTES, type PageChange } from './pages.js';
import type { SimProcess } from './process.js';
import { SourceMedium } from './source-medium.js';
import { changesData, type Request, SimSession } from './source-session.js';
import { SourceQueue } from './source-speed.js';
import type { Machine, World } from './world.js';

export interface SourceOptions {
  readonly sizeBytes: number;
  /** `epoch` unless given. */
  readonly fence?: 'epoch' | 'lease';
  readonly uri?: string;
  /** The URI unless given; null offers none. */
  readonly identity?: string | null;
  readonly witness?: string;
}

/**
 * none   all is well
 * stall  requests wait
 * eio    requests fail with probability `errorRate`, and the session lives
 * down   connections are refused
 */
export type SourceFault = 'none' | 'stall' | 'eio' | 'down';

interface CachedChange extends PageChange {
  readonly write: Request;
}

/** A network disk with a volatile cache, which promises no more than SourceSession does. */
export class SimSource {
  /** A request takes up to twice this, so requests overtake each other. */
  latencyMs = 2;
  /** With the `lease` fence, a write lands within this time of being sent, or never. */
  lateWindowMs = 50;
  errorRate = 1;
  /** As with a file: a FUA write that fails ends its session too. */
  fuaIsFlush = false;
  /** Called after each change of the data, with the session that sent it. */
  onChange: ((session: SimSession) => void) | undefined;
  /** Called when a process sets out to claim the source, whatever the fence. */
  onClaim: ((claim: Claim, claimant: SimProcess) => void) | undefined;
  /** Called as data leaves for the source. */
  onSend: ((offset: number, data: Buffer, sender: SimProcess) => void) | undefined;
  /** Called before a request is carried out. What it throws is the answer. */
  onRequest: ((request: Request) => void) | undefined;
  /** The process of `belay store`, if clients go through one. */
  store: SimProcess | undefined;
  /** Sessions keep the size that they began with. */
  sizeBytes: number;
  identity: string | undefined;
  /** What reads see. */
  image: Image;
  /** What a restart is sure to keep. */
  readonly durable: Image;
  readonly uri: string;
  readonly fence: Fence;
  readonly dice: Dice;
  readonly medium: SourceMedium;
  readonly queue: SourceQueue;
  readonly sessions = new Set<SimSession>();
  readonly counts = { read: 0, write: 0, zero: 0, trim: 0, flush: 0, release: 0, late: 0, fenced: 0 };
  readonly totals = { sessions: 0, timeouts: 0, writtenBlocks: 0, zeroedBlocks: 0 };
  private binding = UNBOUND;
  private cache: CachedChange[] = [];
  private currentFault: SourceFault = 'none';
  private stalled: (() => void)[] = [];

  constructor(
    readonly world: World,
    readonly machine: Machine,
    private readonly options: SourceOptions,
  ) {
    this.sizeBytes = options.sizeBytes;
    this.uri = options.uri ?? `nbd://${machine.name}/disk`;
    this.identity = options.identity === null ? undefined : (options.identity ?? this.uri);
    this.fence = options.fence ?? 'epoch';
    this.dice = world.dice.fork();
    this.medium = new SourceMedium(this.uri);
    this.queue = new SourceQueue(world, () => new Set(this.cache.map(({ index }) => index)).size);
    this.image = new Image(world.pages);
    this.durable = new Image(world.pages);
    machine.onPowerCut.push((survival) => this.restart(survival));
  }

  get fault(): SourceFault {
    return this.currentFault;
  }

  set fault(fault: SourceFault) {
    this.currentFault = fault;
    if (fault === 'down') this.resetSessions();
    for (const work of this.stalled.splice(0)) this.serve(work);
  }

  connector(process: SimProcess): SourceConnector {
    return { uri: this.uri, open: (options = {}) => this.open(process, options) };
  }

  /** What a reader of the bare disk would see. */
  peek(offset = 0, lengthBytes = this.sizeBytes - offset): Buffer {
    const data = Buffer.allocUnsafe(lengthBytes);
    this.image.read(offset, data);
    return data;
  }

  /** Writes to the bare disk, durably. */
  poke(offset: number, data: Buffer): void {
    const changes = this.image.write(offset, data);
    for (const change of changes) this.durable.apply(change);
    this.cache = this.cache.filter(({ index }) => !changes.some((change) => change.index === index));
  }

  /** Ends every session. Each unflushed change survives with probability `survival`. */
  restart(survival = this.dice.pick([0, 0, 0.5, 1])): void {
    this.world.note('source', `restarts with ${this.cache.length} unflushed blocks`);
    this.resetSessions();
    this.queue.clear();
    this.loseCache(survival);
  }

  loseCache(survival = 0): void {
    for (const change of this.cache.splice(0)) this.durable.applyAtPowerCut(change, survival, this.dice);
    this.image = this.durable.clone();
  }

  resetSessions(): void {
    for (const session of this.sessions)
      session.hangUp(new BelayError('UNREACHABLE', `${this.uri} hung up.`));
  }

  serve(work: () => void): void {
    this.world.scheduler.after(this.dice.fraction() * 2 * this.latencyMs, () => {
      if (this.fault === 'stall') this.stalled.push(work);
      else work();
    });
  }

  /** Carries a request out, or throws its error. */
  execute(request: Request, data: Buffer | undefined): void {
    const { session, kind, offset, lengthBytes, fua } = request;
    if (this.fault === 'eio' && this.dice.chance(this.errorRate))
      throw new BelayError('IO', `${this.uri} answered with an I/O error.`);
    if (changesData(request) && this.binding.bound !== (session.claim !== undefined))
      throw new BelayError('READ_ONLY', `Only the volume that has claimed ${this.uri} may write.`);
    this.onRequest?.(request);
    if (changesData(request) && session.info.readOnly)
      throw new BelayError('READ_ONLY', `${this.uri} was read-only when this connection began.`);
    const refusal = this.medium.admit(request);
    if (!refusal) this.counts[kind]++;
    if (this.world.recording) {
      const range = lengthBytes > 0 ? ` blocks ${offset / PAGE_BYTES}+${lengthBytes / PAGE_BYTES}` : '';
      this.world.note(
        'source',
        `${kind}${range} from ${session.process.name}${refusal ? ` fails: ${refusal.error.code}` : ''}`,
      );
    }
    if (refusal) {
      if (kind !== 'read' && refusal.atByte > offset && this.dice.chance(0.5))
        this.change(request, data, refusal.atByte - offset, false);
      throw refusal.error;
    }
    if (kind === 'read') return this.image.read(offset, data!);
    if (kind === 'release') {
      if (session.claim) this.binding = afterRelease(this.binding, session.claim);
      return;
    }
    if (kind === 'flush')
      return this.persist((write) =>
        write.session === session ? write.answeredMs <= request.sentMs : !write.session.isConnected,
      );
    if (kind === 'trim' && this.dice.chance(0.5)) return;
    this.change(request, data, lengthBytes, fua);
    this.totals[data ? 'writtenBlocks' : 'zeroedBlocks'] += lengthBytes / PAGE_BYTES;
  }

  private change(request: Request, data: Buffer | undefined, lengthBytes: number, fua: boolean): void {
    const { session, offset } = request;
    const changes = data
      ? this.image.write(offset, data.subarray(0, lengthBytes))
      : this.zero(offset, lengthBytes);
    for (const { index, page } of changes) this.cache.push({ index, page, write: request });
    if (fua) this.persist((write) => write === request);
    if (!session.live) {
      this.counts.late++;
      this.world.reach('a dead session wrote late');
    }
    this.onChange?.(session);
  }

  /** A page that is zero only in the cache has to be zeroed again, for this request's flush to cover it. */
  private zero(offset: number, lengthBytes: number): PageChange[] {
    const again = [...new Set(this.cache.map(({ index }) => index))]
      .filter((index) => index * PAGE_BYTES < offset + lengthBytes && (index + 1) * PAGE_BYTES > offset)
      .filter((index) => !this.image.pages.has(index))
      .map((index) => ({ index, page: undefined }));
    return [...again, ...this.image.zero(offset, lengthBytes)];
  }

  private persist(covers: (write: Request) => boolean): void {
    const persisted = new Set<number>();
    const kept: CachedChange[] = [];
    let hasDropped = false;
    for (const change of this.cache.reverse()) {
      if (persisted.has(change.index)) continue;
      if (covers(change.write)) {
        const { index } = change;
        if (this.medium.dropsAtFlush(index)) {
          hasDropped = true;
          if (!kept.some((newer) => newer.index === index))
            this.image.apply({ index, page: this.durable.pages.get(index) });
        } else this.durable.apply(change);
        persisted.add(index);
      } else kept.push(change);
    }
    this.cache = kept.reverse();
    if (hasDropped) throw new BelayError('IO', `${this.uri} could not write what it had cached.`);
  }

  private async open(process: SimProcess, options: SessionOptions): Promise<SourceSession> {
    const facts = { sizeBytes: this.sizeBytes, identity: this.identity, witness: this.options.witness };
    const session = new SimSession(this, process, facts, options);
    if (options.claim && process.alive) this.onClaim?.(options.claim, process);
    try {
      await session.handshake(() => {
        if (this.fault === 'down') throw new BelayError('UNREACHABLE', `${this.uri} refused the connection.`);
        this.sessions.add(session);
        this.totals.sessions++;
      });
      options.check?.(facts);
      if (options.claim && this.fence === 'epoch')
        await session.handshake(() => this.admit(session, options.claim!));
    } catch (error) {
      session.destroy(error as Error);
      throw error;
    }
    return session;
  }

  private admit(session: SimSession, claim: Claim): void {
    this.binding = afterClaim(this.binding, claim);
    this.world.note('source', `is claimed by ${session.process.name} for epoch ${claim.epoch}`);
    for (const other of this.sessions)
      if (other.claim) other.hangUp(new BelayError('FENCED', `${this.uri} has seen epoch ${claim.epoch}.`));
    session.claim = claim;
  }
}
