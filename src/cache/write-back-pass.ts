import { BLOCK_BYTES } from '../block-device.js';
import { assert, BelayError, toError } from '../errors.js';
import { sleep } from '../host/clock.js';
import type { Position } from '../log/layout.js';
import type { Epoch, Sequence } from '../log/record.js';
import type { Sample } from '../log/state.js';
import type { SourceSession } from '../source/connector.js';
import { fingerprintAfter } from '../source/fingerprint.js';
import { blocksOf } from '../util/chunks.js';
import type { BadBlockFilter } from './bad-block-filter.js';
import type { CacheContext } from './context.js';
import type { WindowPlan } from './dirty-index.js';
import { type ExpressLane, TURN_MS } from './express-lane.js';
import { carryLost, readOrRepair } from './lost-blocks.js';
import { addWork, exceeds, NO_WORK, rangesPart, type Work, workOf } from './plan-parts.js';
import type { RefusedBlocks } from './refused-blocks.js';
import { writeOut, type WriteOutHooks, type WriteOutTarget } from './write-out.js';

/** So many windows may be on the source, unflushed, if its pace allows. */
const MAX_WINDOWS_AHEAD = 4;
/** Of a window's room, writers get this share as it is written, and the rest when the mark moves. */
const CREDIT_SHARE = 1 / 2;
/** A client that waits for each answer sends its next write within this time. */
const LINGER_MS = 3;

/** How much of the oldest window's zeroing is flushed. That can take hours, and a retry must not repeat it. */
export interface ZeroingProgress {
  readonly epoch: Epoch;
  readonly mark: Sequence;
  readonly last: Sequence;
  readonly doneBlocks: number;
}

/** What one pass leaves for the next. */
export interface PassMemory {
  zeroing?: ZeroingProgress;
  /** The holes before `upTo` have been sent ahead to a full source. */
  holes?: { readonly session: SourceSession; readonly upTo: Position };
  /** Data was left out for records up to here. Until the mark has reached them, the source has neither. */
  supersededBy: Sequence;
  /** Up to here the log holds only `lost` records, which age alone must not carry round and round. */
  carriedUpTo: Sequence;
  /** How many windows have left damaged or refused blocks out. */
  carries: number;
  writtenBytes: number;
}

export interface PassOwner extends Required<Pick<WriteOutHooks, 'maxInFlight' | 'pace'>> {
  readonly refused: RefusedBlocks;
  readonly express: ExpressLane;
  readonly memory: PassMemory;
  windowBlocks(): number;
  /** The last record that should be written back now. */
  target(): Sequence;
  /** No later record may reach the source, or stand in for an earlier one. */
  cut(): Sequence | undefined;
  /** The first record that someone waits to see on the source. */
  firstWanted(): Sequence | undefined;
  isShortOfRoom(): boolean;
  /** The mark is about to pass blocks that the source has not got. */
  leftOut(): void;
  progressed(hasWrittenData: boolean): void;
}

/** The end of a window that the source has been sent. */
interface Sent {
  readonly last: Sequence;
  readonly samples: readonly Sample[];
  /** These count from the start of the pass. */
  readonly windows: number;
  readonly work: Work;
  readonly sendingMs: number;
  readonly earnedBlocks: number;
  /** Must run between the flush and the mark. */
  readonly carry?: () => Promise<void>;
}

/**
 * Write-back on one connection in one epoch. It sends window after window, while the flush and the clean mark of
 * the earlier ones are under way.
 */
export class WriteBackPass {
  readonly filter: BadBlockFilter;
  private readonly epoch: Epoch;
  private sent: Sent;
  private clean: Sent;
  private flushedRequests = 0;
  private earnedBlocks = 0;
  /** The circle has made the log durable up to here. */
  private durableEnd: Position = 0;
  private cleaning: Promise<void> | undefined;
  private failure: { readonly error: unknown } | undefined;
  private sourceFailure: Error | undefined;
  private readonly inFlight = new Set<Promise<void>>();

  constructor(
    private readonly context: CacheContext,
    private readonly session: SourceSession,
    private readonly owner: PassOwner,
  ) {
    const { mark: last, samples } = context.dirty.log;
    this.epoch = context.replication.leasedEpoch();
    this.sent = this.clean = { last, samples, windows: 0, work: NO_WORK, sendingMs: 0, earnedBlocks: 0 };
    this.filter = owner.refused.filter(session);
  }

  /** Room that is about to be freed. Writers get it in advance, and so never stop dead. */
  get creditBlocks(): number {
    return this.earnedBlocks - this.clean.earnedBlocks;
  }

  /** Nothing is in flight when it settles. */
  async run(): Promise<void> {
    try {
      if (this.owner.refused.isSourceFull) await this.sendHolesAhead();
      while (this.mayGoOn()) {
        if (this.owner.express.current()) await this.takeExpressTurn();
        if (this.mayGoOn()) await this.sendWindow();
        this.cleanWhatIsSent();
        while (this.cleaning && this.isFarAhead()) await this.cleaning;
      }
    } catch (error) {
      this.failure ??= { error };
    }
    while (this.cleaning) await this.cleaning;
    if (this.failure) throw this.failure.error;
  }

  private mayGoOn(): boolean {
    return (
      !this.failure &&
      !this.sent.carry &&
      this.epoch !== 0 &&
      this.context.replication.leasedEpoch() === this.epoch &&
      Math.min(this.limit(), this.owner.target()) > this.sent.last
    );
  }

  private isFarAhead(): boolean {
    const { sent, clean } = this;
    const unflushed = addWork(sent.work, clean.work, -1);
    if (sent.windows - clean.windows >= MAX_WINDOWS_AHEAD) return true;
    return unflushed.requests > this.maxRequests() || exceeds(unflushed, this.context.link.pace);
  }

  private maxRequests(): number {
    const { express } = this.owner;
    return Math.min(this.context.link.pace.requests.limit, express.isAllowed ? express.turn.limit : Infinity);
  }

  /** With no replica to finish the job, the source must be a disk that a crash could have left. */
  private limit(): Sequence {
    const { dirty, replication } = this.context;
    const isOrdered =
      !replication.terms.hasInSyncReplica &&
      this.context.tunables().writebackOrder === 'flush' &&
      !this.owner.express.isOutOfOrder;
    const end = isOrdered ? dirty.oldestIntervalEnd() : dirty.log.tail;
    return Math.min(end, this.owner.cut() ?? end);
  }

  /** The next window: as much as is due, and as the source can flush in good time. */
  private planWindow(): { last: Sequence; plan: WindowPlan } {
    const { owner, sent } = this;
    const { dirty, replication } = this.context;
    const { layout } = dirty.log;
    const { from = 0, upTo = 0 } = owner.express.current() ?? {};
    // A window lies wholly before, among or after the records that went ahead.
    const limit = Math.min(this.limit(), [from, upTo].find((end) => end > sent.last) ?? Infinity);
    const start = layout.endOf(sent.last);
    const planUpTo = (last: Sequence): { last: Sequence; plan: WindowPlan } => {
      // Whoever waits for the mark must then find the blocks on the source, so no later record may stand in for them.
      const wanted =
        owner.refused.count > 0 || replication.terms.gate !== 'open' ? last : (owner.firstWanted() ?? limit);
      const horizon = Math.min(limit, Math.max(last, wanted));
      return {
        last,
        plan: dirty.index.plan(start, layout.endOf(last), layout.endOf(horizon), owner.refused.isSourceFull),
      };
    };
    const resumed = this.resumedZeroing();
    if (resumed && resumed.last <= limit) return planUpTo(resumed.last);
    for (let blocks = owner.windowBlocks(); ;) {
      const window = planUpTo(Math.min(limit, owner.target(), layout.sequenceAt(start + blocks)));
      const excess = this.isSentAhead(window.last) ? 0 : workOf(window.plan).requests / this.maxRequests();
      if (excess <= 1 || window.last <= sent.last + 1) return window;
      blocks = Math.floor((layout.endOf(window.last - 1) - start - 1) / excess);
    }
  }

  private async sendWindow(): Promise<void> {
    const { owner, sent: before } = this;
    const { dirty, host } = this.context;
    const { index } = dirty;
    const { layout } = dirty.log;
    const { last, plan } = this.planWindow();
    const [start, end] = [layout.endOf(before.last), layout.endOf(last)];
    const untouched = before.samples.filter(({ block }) => !index.touches(block, start, end));
    const skipped = owner.refused.skippedIn(start, end);

    if (plan.restsOn >= end)
      owner.memory.supersededBy = Math.max(owner.memory.supersededBy, layout.sequenceAt(plan.restsOn));
    await this.untilDurable(layout.sequenceAt(plan.restsOn));
    // So that the next window need not wait.
    if (owner.isShortOfRoom()) dirty.requestSync(layout.sequenceAt(end + 2 * owner.windowBlocks()));
    const isSent = this.isSentAhead(last);
    const rest = isSent ? plan : await this.withoutOvertaken(await this.zeroInRounds(plan, last));
    const startMs = host.clock.nowMs();
    const unread = isSent ? [] : await this.send(rest, end - start);
    const crcOf = (place: number): number | undefined =>
      unread.includes(place) || skipped.includes(rest.blocks[place])
        ? undefined
        : index.crcAt(rest.positions[place]);
    const mustCarry = unread.length + skipped.length > 0 || plan.ranges.some(({ kind }) => kind === 'lost');
    this.sent = {
      last,
      samples: fingerprintAfter(untouched, rest.blocks, crcOf, this.session.info.sizeBytes),
      windows: before.windows + 1,
      work: addWork(before.work, isSent ? NO_WORK : workOf(rest)),
      sendingMs: before.sendingMs + host.clock.nowMs() - startMs,
      earnedBlocks: this.earnedBlocks,
      carry: mustCarry
        ? () => this.carry({ ...rest, ranges: plan.ranges }, unread, skipped, last)
        : undefined,
    };
  }

  /** Whether the express lane has put the next window, which ends with `last`, on the source. */
  private isSentAhead(last: Sequence): boolean {
    const overtaking = this.owner.express.current();
    return overtaking !== undefined && overtaking.from <= this.sent.last && last <= overtaking.upTo;
  }

  private async takeExpressTurn(): Promise<void> {
    const { host, dirty } = this.context;
    const endMs = host.clock.nowMs() + TURN_MS;
    const isWaiting = (): boolean => dirty.log.tail > (this.owner.express.current()?.upTo ?? Infinity);
    while (isWaiting() && host.clock.nowMs() < endMs && (await this.sendExpress()))
      if (!isWaiting()) await sleep(host.clock, LINGER_MS);
  }

  /** Old data must not land on what went ahead. What is left out has its successor on the source. */
  private async withoutOvertaken(plan: WindowPlan): Promise<WindowPlan> {
    const { index, log } = this.context.dirty;
    const from = this.owner.express.current()?.from ?? 0;
    if (from <= this.sent.last) return plan;
    const left = index.withoutReplaced(plan, log.layout.endOf(from));
    return (await this.sendExpress()) ? left : plan;
  }

  /** Sends and flushes all that is logged now, ahead of the backlog. False if the express lane has ended. */
  private async sendExpress(): Promise<boolean> {
    const { express } = this.owner;
    const { index, log } = this.context.dirty;
    const { layout, tail } = log;
    for (let lane = express.current(); lane && lane.from > this.sent.last; lane = express.current()) {
      if (lane.upTo >= tail) return true;
      const start = layout.endOf(lane.upTo);
      const last = Math.min(tail, layout.sequenceAt(start + this.owner.windowBlocks()));
      const plan = index.plan(start, layout.endOf(last), layout.endOf(last));
      await this.untilDurable(last);
      express.sending(last);
      try {
        if ((await this.send(plan, 0)).length > 0) express.close();
        await this.flush();
      } catch (error) {
        if (this.filter.failure) express.close();
        throw error;
      }
      if (!express.flushed(lane, last)) return false;
      this.context.changed();
    }
    return false;
  }

  private resumedZeroing(): ZeroingProgress | undefined {
    const { zeroing } = this.owner.memory;
    return zeroing?.epoch === this.epoch && zeroing.mark === this.sent.last ? zeroing : undefined;
  }

  /** Sends and flushes the plan's ranges in parts, if they are too long for one round. Returns what is left. */
  private async zeroInRounds(plan: WindowPlan, last: Sequence): Promise<WindowPlan> {
    const { host, link } = this.context;
    const { zeroBlocks } = workOf({ ...plan, blocks: [] });
    const resumed = this.resumedZeroing();
    let doneBlocks = resumed?.last === last ? resumed.doneBlocks : 0;
    if (doneBlocks === 0 && zeroBlocks <= link.pace.zeroBlocks.limit) return plan;
    // Older data must not be sent again over zeros that count as done.
    while (this.cleaning) await this.cleaning;
    if (this.failure) throw this.failure.error;
    while (doneBlocks < zeroBlocks) {
      const part = rangesPart(plan, doneBlocks, link.pace.zeroBlocks.limit);
      const left = await this.withoutOvertaken(part);
      const startMs = host.clock.nowMs();
      await this.send(left, 0);
      await this.flush();
      link.pace.flushed(workOf(part), host.clock.nowMs() - startMs);
      doneBlocks += workOf(part).zeroBlocks;
      this.owner.memory.zeroing = { epoch: this.epoch, mark: this.sent.last, last, doneBlocks };
      this.owner.progressed(false);
    }
    return { ...plan, ranges: [] };
  }

  /** A trim may make the room that older writes wait for. It is sent again in its turn, so it needs no flush. */
  private async sendHolesAhead(): Promise<void> {
    const { dirty } = this.context;
    const { memory } = this.owner;
    const plan = dirty.index.planHoles(memory.holes?.session === this.session ? memory.holes.upTo : 0);
    if (plan.ranges.length === 0) return;
    await this.untilDurable(dirty.log.tail);
    await this.send(plan, 0);
    memory.holes = { session: this.session, upTo: plan.restsOn + 1 };
  }

  private cleanWhatIsSent(): void {
    if (this.cleaning || this.failure || this.sent === this.clean) return;
    this.cleaning = this.makeClean(this.sent)
      .catch((error: unknown) => void (this.failure ??= { error }))
      .then(() => {
        this.cleaning = undefined;
        this.cleanWhatIsSent();
      });
  }

  private async makeClean(sent: Sent): Promise<void> {
    const { host, link } = this.context;
    const work = addWork(sent.work, this.clean.work, -1);
    if (work.requests + work.zeroBlocks > 0) {
      const startMs = host.clock.nowMs();
      await this.flush();
      const tookMs = Math.max(sent.sendingMs - this.clean.sendingMs, host.clock.nowMs() - startMs);
      link.pace.flushed(work, tookMs);
      this.owner.express.turn.observe(work.requests, tookMs);
    }
    assert(this.flushedRequests >= sent.work.requests, 'rule 3: clean means flushed');
    await sent.carry?.();
    await this.context.dirty.advanceMark(sent.last, sent.samples, () => (this.clean = sent));
    this.clean = sent;
    this.owner.progressed(work.requests > 0);
  }

  private async carry(plan: WindowPlan, unread: number[], skipped: number[], last: Sequence): Promise<void> {
    const { log } = this.context.dirty;
    const isAllThatIsLeft = log.tail === last || log.tail === this.owner.memory.carriedUpTo;
    this.owner.memory.carries++;
    this.owner.leftOut();
    carryLost(this.context, plan, unread, this.epoch);
    if (skipped.length > 0) await this.owner.refused.carry(skipped, log.layout.endOf(last), this.epoch);
    else if (isAllThatIsLeft) this.owner.memory.carriedUpTo = log.tail;
    // Whatever supersedes the carried blocks must be durable before the mark passes them.
    await this.untilDurable(log.tail);
  }

  /** A source may report lost data once, and to a write that is in flight beside the flush. */
  private async flush(): Promise<void> {
    const { work } = this.sent;
    await this.onSource(this.session.flush()).catch((error: unknown) => {
      // The source may have dropped what it held, and a second flush would not say so.
      this.session.destroy(toError(error));
    });
    await Promise.all(this.inFlight);
    this.checkSource();
    this.flushedRequests = Math.max(this.flushedRequests, work.requests);
  }

  private checkSource(): void {
    const failure = this.filter.failure ?? this.sourceFailure;
    if (failure) throw failure;
  }

  private onSource(request: Promise<void>): Promise<void> {
    const landed: Promise<void> = request.then(
      () => void this.inFlight.delete(landed),
      (error: unknown) => void (this.sourceFailure ??= toError(error)),
    );
    this.inFlight.add(landed);
    return request;
  }

  private async untilDurable(sequence: Sequence): Promise<void> {
    const { dirty, replication, waiters } = this.context;
    dirty.requestSync(sequence);
    await waiters.until(() => replication.leasedEpoch() !== this.epoch || replication.durable() >= sequence);
    if (replication.leasedEpoch() !== this.epoch) throw new BelayError('NO_LEASE', 'the lease ended');
    this.durableEnd = Math.max(this.durableEnd, dirty.log.layout.endOf(sequence));
  }

  private async send(plan: WindowPlan, windowBlocks: number): Promise<number[]> {
    const { context, owner } = this;
    assert(
      plan.restsOn < this.durableEnd,
      'rule 2: nothing is written back before it is durable in the circle',
    );
    const creditEach = (windowBlocks * CREDIT_SHARE) / (plan.blocks.length + plan.ranges.length);
    const credit = (items: number): void => {
      this.earnedBlocks += creditEach * items;
      context.changed();
    };
    const { filter } = this;
    const source: WriteOutTarget = {
      info: filter.info,
      write: (...request) => this.onSource(filter.write(...request)),
      zero: (...request) => this.onSource(filter.zero(...request)),
    };
    const unread = await writeOut(source, plan, {
      singly: context.link.pace.writesSingly,
      read: (position, target) => readOrRepair(context.dirty, position, target),
      maxInFlight: owner.maxInFlight,
      pace: owner.pace,
      written: (place, data) => {
        owner.memory.writtenBytes += data.length;
        this.keepCached(plan, place, data);
        credit(data.length / BLOCK_BYTES);
      },
      zeroed: credit,
    });
    this.checkSource();
    return unread;
  }

  private keepCached(plan: WindowPlan, first: number, data: Buffer): void {
    const { dirty, clean } = this.context;
    if (this.context.tunables().mode === 'write-around') return;
    const count = data.length / BLOCK_BYTES;
    for (let from = 0, to = 0; from < count; from = ++to) {
      while (to < count && dirty.index.find(plan.blocks[first + to]) === plan.positions[first + to]) to++;
      if (to > from) clean.offer(plan.blocks[first + from], blocksOf(data, from, to - from));
    }
  }
}
