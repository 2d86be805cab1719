import { BelayError, hasCode, messageOf, rethrowBug, toError } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import { inParallel } from '../../src/util/in-parallel.js';
import { isWholeBlocks, overlaps, type Range, Spans, widen } from '../../src/util/spans.js';
import { formatBytes, MIB } from '../../src/util/units.js';
import { type Deferred, deferred, Waiters } from '../../src/util/waiters.js';
import type { Journal } from './journal.js';
import { RouteLost } from './locks.js';
import type { Welcome } from './protocol.js';
import { type Change, partOf } from './route.js';

/** Writers wait at these, and a commit starts at half of them. */
const MAX_RETAINED = { writes: 4096, bytes: 64 * MIB };
const MAX_UNANSWERED = { writes: 128, bytes: 8 * MIB };
const COMMIT_AFTER_MS = 1000;
const REPEAT_DEPTH = 8;

/** The owner, as far as writes go. */
export interface Sink {
  /** Resolves to whether the write would outlive the owner. */
  apply(change: Change, number?: number): Promise<boolean>;
  commit(everyHost: boolean): Promise<void>;
}

export interface Connection extends Sink {
  /** Nothing says what became of a write, so all must be repeated on a new connection. */
  giveUp(reason: Error): void;
}

interface Write {
  readonly change: Change;
  readonly blocks: Range;
  readonly number: number;
  readonly startMs: number;
  /** Set while the client waits. */
  client: Deferred | undefined;
  isAcknowledged: boolean;
  wasSent: boolean;
  isMirrored: boolean;
  isRefused: boolean;
}

/**
 * A sharer's writes, from when they start until the owner has made them durable. The sharer holds the write lock
 * on each for all that time, so they can be repeated to any owner that still knows its session.
 */
export class Outbox {
  session: string | undefined;
  retainedBytes = 0;
  /** How often it has let acknowledged writes go without knowing that they were made durable. */
  doubts = 0;
  private retained: Write[] = [];
  /** In order. Those that were sent come first. */
  private unanswered: Write[] = [];
  private unansweredBytes = 0;
  private lastNumber = 0;
  private link: { readonly owner: Connection; readonly waiters: Waiters } | undefined;
  private isCommitting = false;
  private isRestored = false;
  /** The owner's, when the retained writes began. */
  private epoch = 0;
  private journalProblem: string | undefined;

  /** `failed` is told if the journal can no longer be trusted. */
  constructor(
    private readonly host: Host,
    private readonly journal: Journal,
    private readonly failed: (error: Error) => void,
  ) {}

  get isEmpty(): boolean {
    return this.retained.length === 0;
  }

  /** Its journal is gone too. */
  get isDone(): boolean {
    return this.isEmpty && this.journal.isEmpty;
  }

  /** Takes up the session of an earlier process that had lazy writes. */
  async restore(): Promise<void> {
    const found = await this.journal.restore();
    if (!found) return;
    this.isRestored = true;
    this.session = found.session;
    this.epoch = found.epoch;
    for (const change of found.changes ?? []) this.retain(change).isAcknowledged = true;
    if (!found.changes) this.forgetRestored();
  }

  /** For an owner, which has none until it hands the volume over. */
  useSession(session: string | undefined): void {
    this.session = session;
  }

  /** Throws FENCED if the owner's answer means that acknowledged writes are lost. */
  enter({ session, applied, since }: Pick<Welcome, 'applied' | 'since'> & { session?: string }): void {
    const isResumed = session === this.session;
    this.session = session;
    // People may have used the source since it was settled.
    if (this.isRestored && (this.epoch < since || !isResumed)) this.forgetRestored();
    if (isResumed) return;
    const isApplied = ({ number }: Write): boolean => applied !== undefined && number <= applied;
    const lost = this.retained.filter(
      (write) => write.isAcknowledged && !write.isMirrored && !isApplied(write),
    );
    if (lost.length > 0) {
      throw new BelayError(
        'FENCED',
        `this host was cut off and lost its locks, so ${lost.length} writes that were acknowledged but not flushed ` +
          'may be lost. Stop its clients, and start it again.',
      );
    }
    if (applied === undefined && this.retained.some(({ isAcknowledged }) => isAcknowledged)) this.doubts++;
    const inDoubt = new BelayError(
      'IO',
      'this host was cut off, and cannot tell whether the write took place',
    );
    for (const write of this.retained) {
      if (isApplied(write)) this.answer(write);
      else this.answer(write, write.wasSent && applied === undefined ? inDoubt : new RouteLost());
    }
    this.release(this.lastNumber, this.journal.seal());
  }

  /** Sends the newest data of every retained byte, and makes it durable. An older write is never sent again. */
  async repeat(owner: Sink): Promise<void> {
    const newest = new Spans<Write>();
    for (const write of this.retained) if (!write.isRefused) newest.update(write.change, () => write);
    const pieces = (function* () {
      yield* newest.all;
    })();
    await inParallel(REPEAT_DEPTH, pieces, async ({ value: write, ...range }) => {
      write.wasSent = true;
      await owner.apply(partOf(write.change, range)).catch((error) => {
        this.noteFailure(write, error);
        throw error;
      });
    });
    if (!this.isEmpty) await owner.commit(false);
    for (const write of this.retained) this.answer(write);
    this.release(this.lastNumber, this.journal.seal());
  }

  /** Only while it is empty. */
  connect(owner: Connection, epoch: number): void {
    this.epoch = epoch;
    this.link = { owner, waiters: new Waiters() };
  }

  disconnect(): void {
    this.link?.waiters.fail(new RouteLost());
    this.link = undefined;
  }

  /** Whether the owner's copy of the range may be out of date. */
  isUnanswered(range: Range): boolean {
    return this.unanswered.some(({ blocks }) => overlaps(blocks, range));
  }

  retains(range: Range): boolean {
    return this.retained.some(({ blocks }) => overlaps(blocks, range));
  }

  /** Resolves once the owner has answered the writes so far that touch the range. */
  async answered(range: Range): Promise<void> {
    const upTo = this.lastNumber;
    const isOpen = ({ number, blocks }: Write): boolean => number <= upTo && overlaps(blocks, range);
    await this.connected().waiters.until(() => !this.unanswered.some(isOpen));
  }

  /**
   * The caller holds the write lock. `admit` is called as the write starts, perhaps twice, and says how far the owner may trail
   * for it to be acknowledged at once.
   */
  async add(change: Change, admit: () => number): Promise<void> {
    const link = this.connected();
    let isLazy;
    do {
      while (!this.hasRoom()) await link.waiters.until(() => this.hasRoom());
      if (this.link !== link) throw new RouteLost();
      const lagBytes = admit();
      // A part of a block needs the rest of it, and the owner may fail to read that.
      isLazy =
        this.unansweredBytes + bytesOf(change) < lagBytes && isWholeBlocks(change) && !this.journalProblem;
    } while (!this.keepInJournal(change, isLazy));
    // The journal's disk may have stalled for longer than the lease.
    isLazy &&= admit() > 0;
    const write = this.retain({ ...change, data: change.data && Buffer.from(change.data) });
    if (isLazy) write.isAcknowledged = true;
    else write.client = deferred();
    this.send();
    if (this.isHalfFull) this.commitSoon();
    await write.client?.promise;
  }

  /** Makes all writes so far durable, and lets them go. */
  async commit(everyHost: boolean): Promise<void> {
    const link = this.connected();
    const [upTo, sealed] = [this.lastNumber, this.journal.seal()];
    await link.waiters.until(() => (this.unanswered.at(0)?.number ?? Infinity) > upTo);
    await link.owner.commit(everyHost);
    if (this.link !== link) throw new RouteLost();
    this.release(upTo, sealed);
  }

  /** The owner says that these are durable. The journal keeps them, which is safe while their locks are held. */
  letGo(upTo: number): void {
    for (const write of this.retained) if (write.number <= upTo) this.answer(write);
    this.release(upTo, 0);
  }

  /** A write that is given up on may still take place, but never after a later one. */
  tick(overdue: (startMs: number) => Error | undefined): void {
    for (const write of this.unanswered) {
      const error = write.client && overdue(write.startMs);
      if (error) this.answer(write, error);
    }
    this.link?.waiters.check();
    const isOld = this.host.clock.nowMs() - (this.retained.at(0)?.startMs ?? Infinity) > COMMIT_AFTER_MS;
    if (isOld || this.isHalfFull || (this.journalProblem !== undefined && !this.journal.isEmpty))
      this.commitSoon();
  }

  close(reason: Error): void {
    this.disconnect();
    this.journal.seal();
    for (const write of this.retained) this.answer(write, reason);
  }

  private get isHalfFull(): boolean {
    return this.retained.length > MAX_RETAINED.writes / 2 || this.retainedBytes > MAX_RETAINED.bytes / 2;
  }

  private connected(): NonNullable<Outbox['link']> {
    if (!this.link) throw new RouteLost();
    return this.link;
  }

  private hasRoom(): boolean {
    return (
      this.retained.length < MAX_RETAINED.writes &&
      this.retainedBytes < MAX_RETAINED.bytes &&
      this.unanswered.length < MAX_UNANSWERED.writes &&
      this.unansweredBytes < MAX_UNANSWERED.bytes &&
      (this.journalProblem === undefined || this.journal.isEmpty)
    );
  }

  /** Once the journal has a write it needs all later ones, or a restart would put the old data back. */
  private keepInJournal(change: Change, isLazy: boolean): boolean {
    try {
      if (isLazy || !this.journal.isEmpty) this.journal.append(this.session!, this.epoch, change);
      return true;
    } catch (error) {
      rethrowBug(error);
      this.journalProblem = messageOf(error);
      this.host.logger.warn(
        `Writes wait for the owner from now on, because the cache folder failed: ${this.journalProblem}`,
      );
      return false;
    }
  }

  private retain(change: Change): Write {
    const write = {
      change,
      blocks: widen(change),
      number: ++this.lastNumber,
      startMs: this.host.clock.nowMs(),
      client: undefined,
      isAcknowledged: false,
      wasSent: false,
      isMirrored: false,
      isRefused: false,
    };
    this.retained.push(write);
    this.unanswered.push(write);
    this.retainedBytes += bytesOf(change);
    this.unansweredBytes += bytesOf(change);
    return write;
  }

  /** In order of number, and never two for one block at once. */
  private send(): void {
    const { unanswered, link } = this;
    for (
      let at = unanswered.findLastIndex(({ wasSent }) => wasSent) + 1;
      link && at < unanswered.length;
      at++
    ) {
      const write = unanswered[at];
      if (unanswered.findIndex(({ blocks }) => overlaps(blocks, write.blocks)) < at) return;
      write.wasSent = true;
      void this.deliver(write, link);
    }
  }

  private async deliver(write: Write, link: NonNullable<Outbox['link']>): Promise<void> {
    try {
      write.isMirrored = await link.owner.apply(write.change, write.number);
      this.answer(write);
    } catch (error) {
      if (this.link === link) this.noteFailure(write, error);
      if (!write.isRefused) return link.owner.giveUp(toError(error));
    }
    if (this.link !== link) return;
    this.unanswered.splice(this.unanswered.indexOf(write), 1);
    this.unansweredBytes -= bytesOf(write.change);
    this.send();
    link.waiters.check();
  }

  private noteFailure(write: Write, error: unknown): void {
    rethrowBug(error);
    write.isRefused =
      !write.isAcknowledged && !isWholeBlocks(write.change) && hasCode(error, 'DAMAGED', 'IO');
    if (write.isRefused || hasCode(error, 'TIMEOUT')) this.answer(write, toError(error));
  }

  private answer(write: Write, error?: Error): void {
    if (!write.client) return;
    if (error) write.client.reject(error);
    else write.client.resolve();
    write.isAcknowledged = !error;
    write.client = undefined;
  }

  private commitSoon(): void {
    if (this.isCommitting || !this.link || this.isDone) return;
    this.isCommitting = true;
    void this.commit(false)
      .catch(rethrowBug)
      .finally(() => (this.isCommitting = false));
  }

  private forgetRestored(): void {
    const amount = this.isEmpty ? 'Some' : `Up to ${formatBytes(this.retainedBytes)} of`;
    this.host.logger.warn(
      `${amount} writes that this host had not flushed before it stopped may not be in the volume. ` +
        `They are set aside, and not replayed: ${this.journal.asidePattern} may be deleted.`,
    );
    this.release(this.lastNumber, this.journal.seal(), true);
  }

  /** The journal goes first: its writes must not be repeated once their locks have gone to another host. */
  private release(upTo: number, sealed: number, keepsJournal = false): void {
    try {
      this.journal.removeBefore(sealed, keepsJournal);
    } catch (cause) {
      rethrowBug(cause);
      const error = new BelayError('IO', `the cache folder failed: ${messageOf(cause)}`, { cause });
      this.failed(error);
      throw error;
    }
    const isKept = ({ number }: Write): boolean => number > upTo;
    const sum = (writes: Write[]): number => writes.reduce((bytes, { change }) => bytes + bytesOf(change), 0);
    this.retainedBytes = sum((this.retained = this.retained.filter(isKept)));
    this.unansweredBytes = sum((this.unanswered = this.unanswered.filter(isKept)));
    this.isRestored = false;
    this.link?.waiters.check();
  }
}

function bytesOf({ data }: Change): number {
  return data?.length ?? 0;
}
