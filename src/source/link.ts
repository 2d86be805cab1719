import { allData, BLOCK_BYTES, type DeviceInfo, DONE, type Extent } from '../block-device.js';
import { BelayError, hasCode, messageOf, rethrowBug, toError } from '../errors.js';
import { sleep } from '../host/clock.js';
import type { Host } from '../host/host.js';
import type { Epoch } from '../log/record.js';
import { Backoff } from '../util/backoff.js';
import { Waiters } from '../util/waiters.js';
import type { Claim, Fence, SourceConnector, SourceFacts, SourceSession } from './connector.js';
import { checkFacts } from './fingerprint.js';
import { SourcePace } from './pace.js';

/** The pause also lets writes that the source has already taken land before newer ones are sent. */
const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 2000;

export interface LinkOwner {
  /** The epoch that the lease is for, or 0. */
  leasedEpoch(): Epoch;
  claim(epoch: Epoch): Claim | undefined;
  /** Runs on each new session before it is used, and throws if it is the wrong disk. */
  validate(session: SourceSession): Promise<void>;
  ioTimeoutMs(): number;
  changed(): void;
}

/** Keeps one fenced session to the source while there is a lease, and none while there is not. */
export class SourceLink {
  session: SourceSession | undefined;
  /** Why there is no session, after a try has failed. */
  failure: Error | undefined;
  fence: Fence = 'lease';
  readsInFlight = 0;
  /** The session is about to be replaced, and takes no more writes. */
  isRenewing = false;
  readonly pace = new SourcePace(() => this.owner.ioTimeoutMs());
  /** What the last session said of the source's settings. */
  warnings: readonly string[] = [];
  private sessionEpoch: Epoch = 0;
  private openedMs = 0;
  private isConnecting = false;
  private readonly retry: Backoff;
  private nextTryMs = 0;
  private isClosed = false;
  private readonly waiters = new Waiters();

  constructor(
    private readonly host: Host,
    private readonly connector: SourceConnector,
    private readonly owner: LinkOwner,
    public facts: SourceFacts,
    private knownInfo: DeviceInfo,
  ) {
    this.retry = new Backoff(host.clock, FIRST_RETRY_MS, LAST_RETRY_MS);
  }

  get info(): DeviceInfo {
    if (this.session && this.session.info.sizeBytes >= this.knownInfo.sizeBytes)
      this.knownInfo = this.session.info;
    return this.knownInfo;
  }

  get problem(): string | undefined {
    return this.failure && `the source is not available: ${this.failure.message}`;
  }

  /** Call when the lease may have changed, and a few times a second. */
  tick(): void {
    const epoch = this.owner.leasedEpoch();
    if (this.session && epoch !== this.sessionEpoch) {
      const { session } = this;
      this.session = undefined;
      this.pause();
      session.destroy(new BelayError('NO_LEASE', 'the lease ended'));
    }
    if (this.session) this.noteWarnings(this.session);
    const isDue = !this.session && !this.isConnecting && this.host.clock.nowMs() >= this.nextTryMs;
    if (isDue && epoch !== 0 && !this.isClosed) void this.connect(epoch);
    this.waiters.expire();
  }

  /** Call when an earlier session may still have writes on their way. */
  pause(): void {
    this.nextTryMs = this.host.clock.nowMs() + this.retry.delayMs;
  }

  /** A session that began read-only stays so. Only a new one shows that the source is writable again. */
  renewIfReadOnly(): void {
    const isDue = this.host.clock.nowMs() - this.openedMs >= LAST_RETRY_MS;
    if (this.session?.info.readOnly && isDue) void this.reconnect();
  }

  /** Replaces the session. `writing` gives what to wait for, until no write is on its way. */
  async renew(writing: () => Promise<void> | undefined): Promise<void> {
    if (this.isRenewing) throw new BelayError('LOCKED', 'the source is being looked at already.');
    this.isRenewing = true;
    // A connection that is being made may have seen the source as it was before.
    await this.waiters.until(() => !this.isConnecting);
    try {
      for (let pass = writing(); pass; pass = writing()) await pass;
      await this.reconnect();
    } finally {
      this.isRenewing = false;
    }
    await this.use(() => DONE);
  }

  /** The source may have grown since the session began. */
  async presentSizeBytes(): Promise<number> {
    const session = await this.connector.open({ isProbe: true });
    await session.close();
    return session.facts.sizeBytes;
  }

  /** Resolves once there is a session, or a reason why not. */
  tried(): Promise<void> {
    return this.waiters.until(() => this.session !== undefined || this.failure !== undefined);
  }

  /** Whole blocks, with zeros past the end. */
  read(block: number, target: Buffer): Promise<void> {
    const offset = block * BLOCK_BYTES;
    return this.use((session) => {
      // The size that was known before this session may have been too small.
      const inside = Math.min(target.length, this.info.sizeBytes - offset);
      return session.read(
        offset,
        inside < target.length ? target.fill(0, inside).subarray(0, inside) : target,
      );
    });
  }

  extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    const unknown = allData(lengthBytes);
    return this.use((session) => session.extents?.(offset, lengthBytes) ?? Promise.resolve(unknown));
  }

  /** Gives the source's fence up. Nothing may be dirty. */
  async release(): Promise<void> {
    await this.use((session) => session.release());
  }

  close(reason: Error): void {
    this.isClosed = true;
    this.waiters.fail(reason);
    this.session?.destroy(reason);
    this.session = undefined;
  }

  /** Tries again on a new session, up to the I/O timeout. An error that the source reports is final. */
  private async use<T>(request: (session: SourceSession) => Promise<T>): Promise<T> {
    const { clock } = this.host;
    const startMs = clock.nowMs();
    const overdue = (): Error | undefined => {
      if (clock.nowMs() - startMs < this.owner.ioTimeoutMs()) return undefined;
      return new BelayError('TIMEOUT', this.problem ?? 'the source did not answer in time');
    };
    this.readsInFlight++;
    try {
      for (;;) {
        while (!this.session) await this.waiters.until(() => this.session !== undefined, overdue);
        const { session } = this;
        try {
          return await request(session);
        } catch (error) {
          // A session fails its requests before it says that it has ended.
          await sleep(clock, 0);
          if (this.session === session || overdue()) throw error;
        }
      }
    } finally {
      this.readsInFlight--;
    }
  }

  /** The old session is closed first, since some servers take one client at a time. */
  private async reconnect(): Promise<void> {
    const { session } = this;
    if (!session) return this.tick();
    this.session = undefined;
    this.isConnecting = true;
    await session.close().catch(rethrowBug);
    this.isConnecting = false;
    this.tick();
  }

  private async connect(epoch: Epoch): Promise<void> {
    const { owner, connector, host } = this;
    const maySend = (): boolean => !this.isClosed && owner.leasedEpoch() === epoch;
    const check = (found: SourceFacts): void =>
      checkFacts(connector.uri, { ...this.facts, sizeBytes: this.info.sizeBytes }, found);
    let session: SourceSession | undefined;
    this.isConnecting = true;
    try {
      session = await connector.open({
        claim: owner.claim(epoch),
        check,
        maySend,
        maxSilenceMs: this.pace.maxSilenceMs,
      });
      await owner.validate(session);
      if (!maySend()) throw new BelayError('NO_LEASE', 'the lease ended');
      if (this.failure) host.logger.info(`The source ${connector.uri} is available again.`);
      this.adopt(session, epoch);
    } catch (error) {
      rethrowBug(error);
      session?.destroy(toError(error));
      if (session) this.pace.sessionEnded(error);
      this.noteFailure(toError(error));
    }
    this.isConnecting = false;
    this.waiters.check();
    owner.changed();
  }

  private adopt(session: SourceSession, epoch: Epoch): void {
    this.openedMs = this.host.clock.nowMs();
    this.noteWarnings(session);
    this.session = session;
    // The session may be gone again before anyone asks for its size.
    this.knownInfo = this.info;
    this.sessionEpoch = epoch;
    this.fence = session.fence;
    this.facts = { ...this.facts, identity: this.facts.identity ?? session.facts.identity };
    this.failure = undefined;
    void session.ended.then((reason) => {
      if (this.session !== session) return;
      this.session = undefined;
      if (this.host.clock.nowMs() - this.openedMs > LAST_RETRY_MS) this.retry.reset();
      this.pace.sessionEnded(reason);
      this.noteFailure(reason);
    });
  }

  /** A session may find more as it goes. */
  private noteWarnings({ warnings = [] }: SourceSession): void {
    for (const warning of warnings) if (!this.warnings.includes(warning)) this.host.logger.warn(warning);
    this.warnings = warnings;
  }

  private noteFailure(error: Error): void {
    this.pause();
    if (hasCode(error, 'NO_LEASE') || this.isClosed) return;
    if (error.message !== this.failure?.message) {
      this.host.logger.warn(`The source ${this.connector.uri} is not available: ${messageOf(error)}`);
    }
    this.failure = error;
    this.retry.take();
  }
}
