import { BLOCK_BYTES, DONE } from '../block-device.js';
import { rethrowBug, toError } from '../errors.js';
import { MAX_RECORD_BLOCKS, MAX_RECORD_EXTENTS, type RecordKind, type Sequence } from '../log/record.js';
import { blocksOf } from '../util/chunks.js';
import { type Deferred, deferred } from '../util/waiters.js';
import type { CacheContext } from './context.js';
import { Heat } from './heat.js';
import { type PartialBlock, PartialBlocks } from './partial-blocks.js';
import { Replies } from './replies.js';
import type { WriteBack } from './write-back.js';

export interface Write {
  readonly kind: RecordKind;
  readonly block: number;
  readonly count: number;
  readonly data?: Buffer;
  /** Makes `data` a part of one block. */
  readonly patch?: { readonly partial: PartialBlock; readonly atByte: number };
}

/** The writes of one turn of the event loop. They share records, and a promise. */
interface Batch {
  readonly writes: Write[];
  readonly startMs: number;
  /** The first write that is not wholly logged, and how many of its blocks are. */
  next: number;
  loggedBlocks: number;
  isHot: boolean;
  /** The record before its first, once it has one. */
  after?: Sequence;
  plain?: Deferred;
  fua?: Deferred;
}

/** After so many batches in a row that were each flushed, the next is synced without being asked. */
const HABIT_BATCHES = 4;

/** Turns writes into records, in order, and answers them. The caller bounds how many are in flight. */
export class WriteQueue {
  readonly partials = new PartialBlocks();
  readonly replies: Replies;
  private readonly batches: Batch[] = [];
  private gathering: Batch | undefined;
  private heat: Heat | undefined;
  private batchesSinceFlush = 0;
  private flushedInARow = 0;
  private failure: Error | undefined;

  constructor(
    private readonly context: CacheContext,
    private readonly writeBack: WriteBack,
  ) {
    this.replies = new Replies(context, writeBack, () => this.whollyLogged());
  }

  get isEmpty(): boolean {
    return !this.gathering && this.batches.length === 0 && this.partials.isEmpty && this.replies.isEmpty;
  }

  add(write: Write, fua: boolean): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    if (!this.gathering) {
      this.gathering = {
        writes: [],
        startMs: this.context.host.clock.nowMs(),
        next: 0,
        loggedBlocks: 0,
        isHot: false,
      };
      void DONE.then(this.closeBatch);
    }
    const batch = this.gathering;
    batch.writes.push(write);
    return (fua ? (batch.fua ??= deferred()) : (batch.plain ??= deferred())).promise;
  }

  flush(): Promise<void> {
    const { dirty, host } = this.context;
    if (this.failure) return Promise.reject(this.failure);
    if (this.batchesSinceFlush === 1) this.flushedInARow++;
    this.batchesSinceFlush = 0;
    dirty.endInterval();
    const outcome = deferred();
    this.replies.add('durable', {
      sequence: dirty.log.tail,
      after: this.whollyLogged(),
      startMs: host.clock.nowMs(),
      writes: [],
      outcome,
    });
    return outcome.promise;
  }

  /** Logs what the lease, the room and the disk's pace allow. */
  pump(): void {
    const { dirty, replication } = this.context;
    try {
      while (this.batches.length > 0) {
        const batch = this.batches[0];
        while (batch.next < batch.writes.length) {
          if (dirty.log.isDiskBehind) return;
          const epoch = replication.leasedEpoch();
          if (epoch === 0 || replication.terms.gate === 'paused' || !this.logRecord(batch, epoch)) return;
        }
        if (batch.fua) dirty.endInterval();
        else this.anticipateFlush();
        this.batches.shift();
        const { startMs, writes, plain, fua, isHot } = batch;
        const sequence = dirty.log.tail;
        const after = batch.after!;
        const level = isHot ? 'hotCommitPoint' : 'commitPoint';
        const fuaLevel = isHot ? 'hotDurable' : 'durable';
        if (fua) this.replies.add(fuaLevel, { sequence, after, startMs, writes, outcome: fua });
        if (plain) this.replies.add(level, { sequence, after, startMs, writes, outcome: plain });
      }
    } catch (error) {
      rethrowBug(error);
      this.fail(toError(error));
    }
  }

  expire(): void {
    this.replies.expire();
    while (this.batches.length > 0) {
      const error = this.context.deadline.overdue(this.batches[0].startMs, false);
      if (!error) return;
      reject(this.batches.shift()!, error);
    }
  }

  fail(error: Error): void {
    this.failure ??= error;
    this.replies.fail(error);
    for (const batch of this.batches.splice(0)) reject(batch, error);
  }

  /** The last record that belongs to no write which is logged only in part. */
  private whollyLogged(): Sequence {
    return this.batches.at(0)?.after ?? this.context.dirty.log.tail;
  }

  /** A database's flush follows its write. The sync can run while the write is mirrored and answered. */
  private anticipateFlush(): void {
    const { dirty } = this.context;
    if (++this.batchesSinceFlush > 1) this.flushedInARow = 0;
    if (this.flushedInARow >= HABIT_BATCHES) dirty.requestSync(dirty.log.tail);
  }

  private readonly closeBatch = (): void => {
    const batch = this.gathering!;
    this.gathering = undefined;
    if (this.failure) return reject(batch, this.failure);
    this.batches.push(batch);
    this.pump();
  };

  /** Logs one record's worth of the batch. False if there is no room. */
  private logRecord(batch: Batch, epoch: number): boolean {
    const { dirty, clean } = this.context;
    const { kind } = batch.writes[batch.next];
    const limit = Math.min(MAX_RECORD_BLOCKS, this.writeBack.maxRecordBlocks);
    if (!this.writeBack.hasRoom()) return false;
    const extents: { block: number; count: number }[] = [];
    const data: Buffer[] = [];
    let { next, loggedBlocks } = batch;
    for (
      let blocks = 0;
      next < batch.writes.length && blocks < limit && extents.length < MAX_RECORD_EXTENTS;
    ) {
      const write = batch.writes[next];
      if (write.kind !== kind) break;
      const block = write.block + loggedBlocks;
      const count = write.data ? Math.min(write.count - loggedBlocks, limit - blocks) : write.count;
      const part =
        write.data &&
        (write.patch ? patched(write.data, write.patch) : blocksOf(write.data, loggedBlocks, count));
      this.partials.written(block, count, part);
      const last = extents.at(-1);
      if (part && last && last.block + last.count === block) last.count += count;
      else extents.push({ block, count });
      if (part) data.push(part);
      blocks += part ? count : 0;
      loggedBlocks = (loggedBlocks + count) % write.count;
      if (loggedBlocks === 0) next++;
    }
    if (!dirty.append(epoch, kind, extents, data)) {
      this.writeBack.want(dirty.log.mark + 1);
      return false;
    }
    batch.after ??= dirty.log.tail - 1;
    for (const { block, count } of extents) clean.invalidate(block, count);
    if (kind === 'data' && this.context.tunables().hotAcks)
      batch.isHot = (this.heat ??= new Heat()).touch(extents) || batch.isHot;
    batch.next = next;
    batch.loggedBlocks = loggedBlocks;
    this.writeBack.consider();
    return true;
  }
}

function patched(data: Buffer, { partial, atByte }: NonNullable<Write['patch']>): Buffer {
  const block = Buffer.allocUnsafe(BLOCK_BYTES);
  partial.image!.copy(block);
  data.copy(block, atByte);
  return block;
}

function reject(batch: Batch, error: Error): void {
  batch.plain?.reject(error);
  batch.fua?.reject(error);
}
