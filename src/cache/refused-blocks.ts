// A dirty block that the source will not take must not hold the others up. It goes through these stages:
//
//   suspect   its write failed. All is sent again, in order, in case the fault passes
//   skipped   it failed every time, while the source answered reads. The next pass writes around it
//   carried   it was logged again at the head, so that the mark could pass. It is tried again from there
import { BLOCK_BYTES } from '../block-device.js';
import { BelayError, hasCode } from '../errors.js';
import type { Position } from '../log/layout.js';
import { type BlockRange, type Epoch, MAX_RECORD_EXTENTS } from '../log/record.js';
import type { SourceSession } from '../source/connector.js';
import { answersReads } from '../source/fingerprint.js';
import { Backoff } from '../util/backoff.js';
import { BadBlockFilter, describeRefused } from './bad-block-filter.js';
import type { CacheContext } from './context.js';
import { carryToHead, readOrRepair } from './lost-blocks.js';
import type { WriteOutTarget } from './write-out.js';

const TRIES_TO_CONFIRM = 6;
/** Carried blocks need room in a log that may be full: this share of it, and at most 16 MiB. */
const MAX_LOG_SHARE = 1 / 32;
const [MIN_BLOCKS, MAX_BLOCKS] = [8, 4096];
/** A source that refuses more than that is not searched block by block again for this long. */
const SEARCH_PAUSE_MS = 30_000;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [1000, 60_000];

/** The dirty blocks that the source refuses to write. */
export class RefusedBlocks {
  /** The source has been out of space for several tries. */
  isSourceFull = false;
  private suspects = new Map<number, number>();
  private readonly skipped = new Set<number>();
  /** Each block counts as refused until the mark has passed its position. */
  private readonly carried = new Map<number, Position>();
  private cause: Error | undefined;
  private checkedUpTo: Position = 0;
  private fullTries = 0;
  private nextSearchMs = 0;
  private readonly retry: Backoff;
  private nextRetryMs = 0;

  constructor(
    private readonly context: CacheContext,
    private readonly roomBlocks: () => number,
  ) {
    this.retry = new Backoff(context.host.clock, FIRST_RETRY_MS, LAST_RETRY_MS);
  }

  /** While there are any, the mark does not say that all before it is on the source. */
  get count(): number {
    if (this.carried.size > 0) this.forgetPassed();
    return this.carried.size;
  }

  get error(): BelayError | undefined {
    if (this.count === 0) return undefined;
    return new BelayError(
      hasCode(this.cause, 'NO_SPACE') ? 'NO_SPACE' : 'IO',
      `${describeRefused(this.carried.keys(), this.cause)} The data stays in the cache, and is tried again.`,
    );
  }

  /** The position that write-back should reach for the next try, once that is due. */
  get retryUpTo(): Position | undefined {
    if (this.count === 0 || this.context.host.clock.nowMs() < this.nextRetryMs) return undefined;
    return Math.max(...this.carried.values());
  }

  overlaps(ranges: readonly BlockRange[]): boolean {
    for (const refused of this.carried.keys())
      if (ranges.some(({ block, count }) => block <= refused && refused < block + count)) return true;
    return false;
  }

  /** For one pass of write-back. */
  filter(source: WriteOutTarget): BadBlockFilter {
    const maySearch = this.context.host.clock.nowMs() >= this.nextSearchMs;
    return new BadBlockFilter(source, this.skipped, maySearch ? this.maxBlocks - this.skipped.size : 0);
  }

  /** Takes in a pass that failed. `session` is its own, or the next. True if the next pass can get further at once. */
  async learnFrom(filter: BadBlockFilter, session: SourceSession): Promise<boolean> {
    const { failure } = filter;
    const endedSession = filter.source !== session;
    const found = new Set([...filter.found].slice(0, endedSession ? 1 : undefined));
    const isOverwhelmed = filter.isOverwhelmed && !endedSession;
    const isOwnFault = hasCode(failure, 'IO', 'NO_SPACE') && (await answersReads(session));
    this.fullTries = isOwnFault && hasCode(failure, 'NO_SPACE') ? this.fullTries + 1 : 0;
    this.isSourceFull = this.fullTries >= TRIES_TO_CONFIRM;
    // A carried block that fails again takes no more room.
    const fresh = [...this.skipped, ...found].filter((block) => !this.carried.has(block));
    const fits = !isOverwhelmed && this.count + fresh.length <= this.maxBlocks;
    if (isOwnFault && !fits && found.size > 0)
      this.nextSearchMs = this.context.host.clock.nowMs() + SEARCH_PAUSE_MS;
    const suspects = isOwnFault && fits ? [...found] : [];
    this.suspects = new Map(suspects.map((block) => [block, 1 + (this.suspects.get(block) ?? 0)]));
    const confirmed = suspects.filter(
      (block) => this.count > 0 || this.suspects.get(block)! >= TRIES_TO_CONFIRM,
    );
    for (const block of confirmed) this.skipped.add(block);
    if (confirmed.length > 0) this.cause = failure;
    return confirmed.length > 0;
  }

  /** The blocks that a window leaves out. */
  skippedIn(start: Position, end: Position): number[] {
    return [...this.skipped].filter((block) => this.context.dirty.index.touches(block, start, end));
  }

  /** Logs the newest copy of each block again, unless that lies at `end` or later already. */
  async carry(blocks: readonly number[], end: Position, epoch: Epoch): Promise<void> {
    const { dirty, host } = this.context;
    for (let at = 0; at < blocks.length; at += MIN_BLOCKS)
      await this.carryData(blocks.slice(at, at + MIN_BLOCKS), end, epoch);
    for (const kind of ['zero', 'hole'] as const) {
      const zeros = blocks.filter(
        (block) => this.newestBefore(block, end) >= 0 && dirty.index.foundKind === kind,
      );
      for (let at = 0; at < zeros.length; at += MAX_RECORD_EXTENTS)
        carryToHead(this.context, epoch, kind, zeros.slice(at, at + MAX_RECORD_EXTENTS));
    }
    const isNews = this.count === 0;
    for (const block of blocks) {
      this.skipped.delete(block);
      this.carried.set(block, dirty.index.head - 1);
    }
    if (isNews) this.retry.reset();
    this.nextRetryMs = host.clock.nowMs() + this.retry.take();
    if (isNews) host.logger.error(`Write-back goes on, but ${this.error!.message}`);
  }

  dataWasTaken(): void {
    this.fullTries = 0;
    this.isSourceFull = false;
  }

  private get maxBlocks(): number {
    return Math.min(MAX_BLOCKS, Math.max(MIN_BLOCKS, this.roomBlocks() * MAX_LOG_SHARE));
  }

  private forgetPassed(): void {
    const { dirty, host } = this.context;
    if (dirty.index.start === this.checkedUpTo) return;
    this.checkedUpTo = dirty.index.start;
    for (const [block, position] of this.carried)
      if (position < dirty.index.start) this.carried.delete(block);
    if (this.carried.size === 0) host.logger.info('The source has taken the blocks that it had refused.');
  }

  private async carryData(blocks: readonly number[], end: Position, epoch: Epoch): Promise<void> {
    const { dirty } = this.context;
    const copies: { block: number; position: Position; data: Buffer }[] = [];
    for (const block of blocks) {
      const position = this.newestBefore(block, end);
      if (position < 0 || dirty.index.foundKind !== 'data') continue;
      const data = Buffer.allocUnsafe(BLOCK_BYTES);
      if ((await readOrRepair(dirty, position, data)).length > 0)
        throw new BelayError('DAMAGED', `dirty data at byte ${block * BLOCK_BYTES} can no longer be read`);
      copies.push({ block, position, data });
    }
    // A client may have overwritten one meanwhile.
    const newest = copies.filter(({ block, position }) => dirty.index.find(block) === position);
    if (newest.length === 0) return;
    const [numbers, data] = [newest.map(({ block }) => block), newest.map((copy) => copy.data)];
    carryToHead(this.context, epoch, 'data', numbers, data);
  }

  private newestBefore(block: number, end: Position): Position {
    const position = this.context.dirty.index.find(block);
    return position < end ? position : -1;
  }
}
