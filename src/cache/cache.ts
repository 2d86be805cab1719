import {
  BLOCK_BYTES,
  type BlockDevice,
  type DeviceInfo,
  DONE,
  type Extent,
  refuseWrite,
  wholeBlocksIn,
  type WriteOptions,
  type ZeroOptions,
} from '../block-device.js';
import { BelayError, rethrowBug } from '../errors.js';
import type { Host } from '../host/host.js';
import type { Log } from '../log/log.js';
import type { Epoch, RangeKind, Sequence } from '../log/record.js';
import { Scrubber } from '../log/scrub.js';
import type { CleanReader, Origin } from '../read-cache/clean-reader.js';
import type { SourceLink } from '../source/link.js';
import { allFinished } from '../util/in-parallel.js';
import { Waiters } from '../util/waiters.js';
import type { CacheContext } from './context.js';
import { DirtyLog, type RepairOutcome } from './dirty-log.js';
import { IoDeadline } from './io-deadline.js';
import { describeLost } from './lost-blocks.js';
import { ReadPath } from './read-path.js';
import type { CacheListener, CacheTunables, ReplicationTerms } from './replication.js';
import type { Snapshot } from './snapshot.js';
import { type WriteBackPause, WriteBack } from './write-back.js';
import { WriteQueue } from './write-queue.js';

const ZEROS = Buffer.alloc(BLOCK_BYTES);
/** An extent counts its blocks in 32 bits. */
const MAX_RANGE_BLOCKS = 2 ** 31;

export interface CacheParts {
  readonly host: Host;
  readonly log: Log;
  /** The log, indexed already. */
  readonly received?: DirtyLog;
  readonly link: SourceLink;
  readonly readOnly: boolean;
  readonly tunables: () => CacheTunables;
  readonly openCleanReader: (origin: Origin) => Promise<CleanReader>;
}

/** What a cache shows of itself. */
export interface CacheFigures {
  readonly dirtyBytes: number;
  readonly dirtyAgeMs: number;
  readonly damagedBytes: number;
  readonly refusedBytes: number;
  readonly counters: Record<
    keyof Cache['counts'] | 'dirtyHitBytes' | 'writtenBackBytes' | 'repairedBlocks',
    number
  >;
}

/**
 * The write-back cache: a block device over a log, a read cache and a source. Nothing outside this folder sees its
 * parts. A circle pushes its terms down with `update`, and hears of the log through `listen`.
 */
export class Cache implements BlockDevice {
  /** Others only read it. */
  readonly log: Log;
  readonly link: SourceLink;
  private readonly counts = { reads: 0, writes: 0, flushes: 0, readBytes: 0, writtenBytes: 0 };
  private readonly writeBack: WriteBack;
  private readonly reads: ReadPath;
  private readonly queue: WriteQueue;
  private readonly scrubber: Scrubber;
  private readonly context: CacheContext;
  private shownInfo: DeviceInfo;
  private shownFrom: DeviceInfo | undefined;
  private ending: Promise<void> | undefined;

  private constructor(
    private readonly parts: CacheParts,
    /** It may go on as a standby's once the cache has ended. */
    readonly dirty: DirtyLog,
    readonly clean: CleanReader,
  ) {
    const { host, link, tunables } = parts;
    const { log, replication } = dirty;
    const deadline = new IoDeadline(host.clock, () => tunables().ioTimeoutMs);
    const events = { changed: () => this.changed(), repair: (sequence: Sequence) => this.repair(sequence) };
    this.context = { ...parts, ...events, dirty, clean, replication, deadline, waiters: new Waiters() };
    this.log = log;
    this.link = link;
    this.writeBack = new WriteBack(this.context);
    this.queue = new WriteQueue(this.context, this.writeBack);
    this.reads = new ReadPath(this.context);
    this.scrubber = new Scrubber(log, host.clock, events.repair);
    this.shownInfo = link.info;
  }

  static async open(parts: CacheParts): Promise<Cache> {
    const { link } = parts;
    const dirty = parts.received ?? (await DirtyLog.load(parts.host, parts.log));
    const clean = await parts.openCleanReader({
      get sizeBytes() {
        return link.info.sizeBytes;
      },
      read: (block, target) => link.read(block, target),
      isDirty: (block) => dirty.index.find(block) >= 0,
    });
    return new Cache(parts, dirty, clean);
  }

  get info(): DeviceInfo {
    const { info } = this.parts.link;
    if (info !== this.shownFrom)
      this.shownInfo = { ...(this.shownFrom = info), readOnly: this.parts.readOnly };
    return this.shownInfo;
  }

  /** No request is under way. */
  get isIdle(): boolean {
    return this.queue.isEmpty && this.reads.inFlight === 0 && this.context.waiters.isEmpty;
  }

  read(offset: number, target: Buffer): Promise<void> {
    this.counts.reads++;
    this.counts.readBytes += target.length;
    if (offset % BLOCK_BYTES !== 0 || target.length % BLOCK_BYTES !== 0)
      return this.readUnaligned(offset, target);
    return this.reads.read(offset / BLOCK_BYTES, target) ?? DONE;
  }

  write(offset: number, data: Buffer, options?: WriteOptions): Promise<void> {
    if (this.parts.readOnly) return refuseWrite();
    const fua = options?.fua === true;
    this.counts.writes++;
    this.counts.writtenBytes += data.length;
    if (offset % BLOCK_BYTES !== 0 || data.length % BLOCK_BYTES !== 0)
      return this.change(offset, data.length, data, fua);
    return this.queue.add(
      { kind: 'data', block: offset / BLOCK_BYTES, count: data.length / BLOCK_BYTES, data },
      fua,
    );
  }

  zero(offset: number, lengthBytes: number, options?: ZeroOptions): Promise<void> {
    if (this.parts.readOnly) return refuseWrite();
    return this.change(offset, lengthBytes, options?.mayPunch ? 'hole' : 'zero', options?.fua === true);
  }

  /** Zeroes the whole blocks inside, or does nothing where that would cost a write: reads stay repeatable. */
  trim(offset: number, lengthBytes: number, options?: WriteOptions): Promise<void> {
    if (this.parts.readOnly) return refuseWrite();
    const { start, end } = wholeBlocksIn(offset, lengthBytes);
    return start < end && this.info.canPunch
      ? this.change(start, end - start, 'hole', options?.fua === true)
      : DONE;
  }

  flush(): Promise<void> {
    this.counts.flushes++;
    return this.queue.flush();
  }

  extents(offset: number, lengthBytes: number): Promise<Extent[]> {
    return this.reads.extents(offset, lengthBytes);
  }

  prefetch(offset: number, lengthBytes: number): Promise<void> {
    const block = Math.floor(offset / BLOCK_BYTES);
    return this.clean.prefetch(block, Math.ceil((offset + lengthBytes) / BLOCK_BYTES) - block);
  }

  /** The volume's owner ends the cache, with `end`. */
  close(): Promise<void> {
    return DONE;
  }

  /** Resolves once all that is dirty now is clean. Rejects if the circle or the source stalls. */
  async drain(): Promise<void> {
    const { memory, refused } = this.writeBack;
    // A block that was left out may have been overwritten since. Then the source has neither version yet.
    for (let carries; carries !== memory.carries;) {
      carries = memory.carries;
      await this.cleanAll();
      // The blocks may have been refused before the drain began, and the cause be gone.
      if (refused.count > 0) await this.cleanAll();
      this.checkNothingLeftOut();
    }
  }

  private checkNothingLeftOut(): void {
    const refusal = this.writeBack.refused.error;
    if (refusal) throw refusal;
    const lost = this.lostBlocks();
    if (lost.length === 0) return;
    throw new BelayError(
      'DAMAGED',
      `${describeLost(lost)}; the rest is clean. ` +
        'Overwrite it, or stop the replicator and give it up with `belay recover --force` on its cache.',
    );
  }

  takeSnapshot(): Snapshot {
    return this.writeBack.takeSnapshot();
  }

  /** Connects to the source anew, for only that shows its size. */
  renewSource(): Promise<void> {
    return this.link.renew(() => this.writeBack.idle());
  }

  listen(listener: CacheListener | undefined): void {
    this.dirty.listen(listener);
  }

  update(terms: ReplicationTerms): void {
    this.context.replication.update(terms);
    // A snapshot gives way before the new terms let any write go ahead.
    this.writeBack.cut();
    this.link.tick();
    this.changed();
  }

  leasedEpoch(): Epoch {
    return this.context.replication.leasedEpoch();
  }

  isDirty(block: number): boolean {
    return this.dirty.index.find(block) >= 0;
  }

  lostBlocks(): number[] {
    return this.dirty.index.lostBlocks();
  }

  /** Whether the source is the disk as of the mark: it has refused no block, and no write has gone ahead. */
  get isSourceInOrder(): boolean {
    return this.writeBack.refused.count === 0 && !this.writeBack.express.isOutOfOrder;
  }

  get problem(): string | undefined {
    const [source, refused] = [this.sourceProblem(), this.writeBack.refused.error?.message];
    // Each new try of a refused block may end the connection, which must not hide the cause.
    return source && refused ? `${source.replace(/\.$/, '')}. Also, ${refused}` : (source ?? refused);
  }

  figures(): CacheFigures {
    const { dirty, reads, writeBack } = this;
    return {
      dirtyBytes: dirty.index.countDirtyBlocks() * BLOCK_BYTES,
      dirtyAgeMs: Math.round(dirty.oldestAgeMs()),
      damagedBytes: this.lostBlocks().length * BLOCK_BYTES,
      refusedBytes: writeBack.refused.count * BLOCK_BYTES,
      counters: {
        ...this.counts,
        dirtyHitBytes: reads.dirtyHitBytes,
        writtenBackBytes: writeBack.memory.writtenBytes,
        repairedBlocks: dirty.repairedBlocks,
      },
    };
  }

  async repair(sequence: Sequence): Promise<RepairOutcome> {
    const outcome = await this.dirty.repair(sequence);
    // Write-back finds which of the blocks still count, and from then on the status shows them.
    if (outcome === 'lost') this.wantClean(sequence);
    return outcome;
  }

  /** Writes back up to the record without delay. */
  wantClean(sequence: Sequence): void {
    this.writeBack.want(sequence);
  }

  /** A takeover has put the records up to here on the source. */
  markClean(sequence: Sequence): Promise<void> {
    return this.dirty.advanceMark(Math.max(this.log.mark, sequence), []);
  }

  pauseWriteBack(pauseLevel: WriteBackPause): void {
    this.writeBack.pause(pauseLevel);
  }

  /** Undefined if no write-back is under way. It ends soon after its lease does. */
  writeBackIdle(): Promise<void> | undefined {
    return this.writeBack.idle();
  }

  /** Gives writers less and less room, so that a series of drains ends. True while much is still dirty. */
  throttleWriters(): boolean {
    return this.writeBack.throttle();
  }

  /** Makes every part look again at what it waits for. */
  changed(): void {
    this.queue.pump();
    this.queue.replies.check();
    this.context.waiters.check();
    this.writeBack.consider();
  }

  /** A few times a second. `stall` says why the circle holds I/O, if it does. */
  tick(stall: string | undefined): void {
    this.link.tick();
    this.context.deadline.observe(stall, this.sourceProblem());
    this.changed();
    this.queue.expire();
    this.context.waiters.expire();
    this.writeBack.tick();
    this.scrubber.tick();
  }

  /** Fails every request that waits, now or later, and leaves the source. */
  fail(error: Error): void {
    this.writeBack.stop();
    this.queue.fail(error);
    this.context.waiters.fail(error);
    this.link.close(error);
  }

  /** Also closes the read cache. The log is the owner's to close. */
  end(reason: Error, seal?: string): Promise<void> {
    this.fail(reason);
    return (this.ending ??= (this.writeBack.idle() ?? DONE).then(() =>
      this.clean.close(seal).catch(rethrowBug),
    ));
  }

  private cleanAll(): Promise<void> {
    const { host, waiters, deadline, replication } = this.context;
    const { log } = this;
    const { tail } = log;
    const startMs = host.clock.nowMs();
    this.writeBack.want(tail);
    return waiters.until(
      () => log.mark >= tail,
      // A pause holds clients, but not write-back.
      () =>
        replication.leasedEpoch() === 0 || this.sourceProblem() ? deadline.overdue(startMs, true) : undefined,
    );
  }

  private sourceProblem(): string | undefined {
    return this.link.problem ?? this.writeBack.problem;
  }

  private async readUnaligned(offset: number, target: Buffer): Promise<void> {
    await allFinished(
      piecesOf(offset, target.length).map(async ({ block, atByte, start, end }) => {
        if ((end - start) % BLOCK_BYTES === 0) return this.reads.read(block, target.subarray(start, end));
        const whole = Buffer.allocUnsafe(BLOCK_BYTES);
        await this.reads.read(block, whole);
        whole.copy(target, start, atByte, atByte + end - start);
      }),
    );
  }

  private change(
    offset: number,
    lengthBytes: number,
    content: Buffer | RangeKind,
    fua: boolean,
  ): Promise<void> {
    const { queue, reads } = this;
    return allFinished(
      piecesOf(offset, lengthBytes).map(({ block, atByte, start, end }) => {
        const count = (end - start) / BLOCK_BYTES;
        const isRange = typeof content === 'string';
        if (isRange && count >= 1) return queue.add({ kind: content, block, count }, fua);
        const data = isRange ? ZEROS.subarray(0, end - start) : content.subarray(start, end);
        if (count >= 1) return queue.add({ kind: 'data', block, count, data }, fua);
        // A short last block that is written whole needs no read, which would fail if it is damaged.
        // Only a connection shows that it is still short: the last owner may have grown the disk, and written on.
        const isWhole = atByte === 0 && offset + end === this.link.session?.info.sizeBytes;
        return queue.partials.with(
          block,
          (target) => (isWhole ? void target.fill(0) : reads.read(block, target)) ?? DONE,
          (partial) => queue.add({ kind: 'data', block, count: 1, data, patch: { partial, atByte } }, fua),
        );
      }),
    );
  }
}

interface Piece {
  readonly block: number;
  readonly atByte: number;
  /** Counted from the start of the request. */
  readonly start: number;
  readonly end: number;
}

/** Cuts a range into parts of one block, and runs of whole blocks. */
function piecesOf(offset: number, lengthBytes: number): Piece[] {
  const pieces: Piece[] = [];
  for (let start = 0; start < lengthBytes;) {
    const atByte = (offset + start) % BLOCK_BYTES;
    const left = lengthBytes - start;
    const wholeBlocks = atByte === 0 ? Math.min(MAX_RANGE_BLOCKS, Math.floor(left / BLOCK_BYTES)) : 0;
    const end = start + (wholeBlocks * BLOCK_BYTES || Math.min(left, BLOCK_BYTES - atByte));
    pieces.push({ block: (offset + start - atByte) / BLOCK_BYTES, atByte, start, end });
    start = end;
  }
  return pieces;
}
