import { type Ack, APPEND_PREFIX, decodeAck, MARK, SYNC_MESSAGE } from '../../replica/mirror-protocol.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import type { Cache } from '../../src/cache/cache.js';
import { BelayError } from '../../src/errors.js';
import type { Clock } from '../../src/host/clock.js';
import { badBlocks, type LogRecord, packRecords, type Sequence } from '../../src/log/record.js';
import { malformed, type Rpc } from '../../src/net/rpc.js';
import { Slab } from '../../src/util/slab.js';
import { MIB } from '../../src/util/units.js';
import { AckTimer } from './ack-timer.js';
import { Batcher } from './batcher.js';

/** A replica that is further behind is fed from the log, so that nothing piles up in memory. */
const MAX_BLOCKS_IN_FLIGHT = 4096;
const MAX_QUEUED_BYTES = 4 * MIB;
const BLOCKS_PER_MESSAGE = 256;
/** Where nobody waits for them, smaller records are sent together. */
const BATCH_BLOCKS = 16;

export interface StreamOwner {
  readonly clock: Clock;
  readonly cache: Cache;
  readonly callTimeoutMs: number;
  /** Whether clients wait for each record to arrive. */
  isAwaited(): boolean;
  /** A joiner is sent nothing until the log fits its quota. */
  mayOverfill(): boolean;
  acknowledged(ack: Ack): void;
}

/** Sends the log to one replica, in order, over one connection. */
export class RecordStream {
  readonly writeTimer = new AckTimer();
  readonly syncTimer = new AckTimer();
  private written: Sequence;
  private quotaBlocks = 0;
  private syncWanted: Sequence = 0;
  private syncAsked: Sequence = 0;
  private durable: Sequence = 0;
  private markSent: Sequence = -1;
  private blockedAt: Sequence = 0;
  private isMarking = false;
  private isPumping = false;
  /** Its records count as sent, so it is emptied before any other message goes. */
  private readonly batcher: Batcher;
  /** Records that have lain on the disk are checked before they are sent. The replica checks them all. */
  private readonly checkUpTo: Sequence;

  constructor(
    private readonly rpc: Rpc,
    private readonly owner: StreamOwner,
    private sent: Sequence,
  ) {
    this.written = sent;
    this.batcher = new Batcher(owner.clock, (records) => this.send([APPEND_PREFIX, records]));
    void rpc.ended.then(() => this.batcher.flush());
    this.checkUpTo = owner.cache.log.tail;
    rpc.serveRaw((frame) => this.receive(decodeAck(frame)));
  }

  /** It stands at a damaged record, until the mark has passed that. */
  get isBlocked(): boolean {
    return this.blockedAt > this.sent;
  }

  appended(record: LogRecord): void {
    const { sequence, blockCount } = record.header;
    if (sequence !== this.sent + 1 || this.isPumping || !this.hasRoom()) return this.pump();
    this.sent = sequence;
    if (blockCount < BATCH_BLOCKS && !this.owner.isAwaited()) return this.batcher.add(record);
    this.batcher.flush();
    this.send([APPEND_PREFIX, record.header.bytes, ...record.data]);
  }

  requestSync(sequence: Sequence): void {
    this.syncWanted = Math.max(this.syncWanted, sequence);
    this.pump();
  }

  /** Sends whatever the replica lacks and has room for. */
  pump(): void {
    this.batcher.flush();
    if (this.isPumping || this.rpc.endReason) return;
    this.askForSync();
    const { mark } = this.owner.cache.log;
    if (mark > this.markSent && mark <= this.sent && !this.isMarking)
      this.sendMark()
        .then(() => this.pump())
        .catch(this.rpc.fail);
    if (this.mayPump()) this.pumpFromLog().catch(this.rpc.fail);
  }

  private mayPump(): boolean {
    const { mark, tail } = this.owner.cache.log;
    return (
      !this.rpc.endReason &&
      (this.sent < mark ? !this.isMarking : this.sent < tail && !this.isBlocked && this.hasRoom())
    );
  }

  private hasRoom(): boolean {
    const { log } = this.owner.cache;
    const inFlight = log.layout.endOf(this.sent) - log.layout.endOf(this.written);
    if (inFlight > MAX_BLOCKS_IN_FLIGHT || this.rpc.channel.queuedBytes > MAX_QUEUED_BYTES) return false;
    return log.usedBlocks <= this.quotaBlocks || this.owner.mayOverfill();
  }

  private async pumpFromLog(): Promise<void> {
    const { log } = this.owner.cache;
    this.isPumping = true;
    const slab = Slab.take((1 + BLOCKS_PER_MESSAGE) * BLOCK_BYTES);
    try {
      while (this.mayPump()) {
        if (this.sent < log.mark) await this.sendMark();
        else await this.sendFromLog(slab.bytes);
      }
    } finally {
      slab.release();
    }
    this.isPumping = false;
    this.pump();
  }

  private async sendFromLog(buffer: Buffer): Promise<void> {
    const { cache } = this.owner;
    const first = this.sent + 1;
    const records = await cache.log.readRecords(first, BLOCKS_PER_MESSAGE, buffer);
    if (first <= cache.log.mark) return;
    const firstBad =
      first > this.checkUpTo ? -1 : records.findIndex((record) => badBlocks(record).length > 0);
    const good = firstBad < 0 ? records : records.slice(0, firstBad);
    if (good.length > 0) {
      this.sent += good.length;
      this.send([APPEND_PREFIX, ...packRecords(good)]);
      this.askForSync();
    } else if ((await cache.repair(first)) !== 'repaired') {
      this.blockedAt = first;
      cache.wantClean(first);
      if (this.owner.mayOverfill())
        throw new BelayError('DAMAGED', `record ${first} is damaged in the cache`);
    }
  }

  /** A mark beyond what was sent moves the replica's tail too, so no record may follow until it is saved. */
  private async sendMark(): Promise<void> {
    const { mark, samples } = this.owner.cache.log;
    this.isMarking = true;
    this.sent = Math.max(this.sent, mark);
    await this.rpc.call(MARK, { mark, samples: [...samples] }, this.owner.callTimeoutMs);
    this.markSent = mark;
    this.isMarking = false;
  }

  private send(message: Buffer[]): void {
    this.rpc.channel.send(message);
    this.writeTimer.expect(this.owner.clock.nowMs());
  }

  private askForSync(): void {
    if (this.syncWanted <= Math.max(this.syncAsked, this.durable) || this.sent < this.syncWanted) return;
    this.syncAsked = this.sent;
    this.rpc.channel.send([SYNC_MESSAGE]);
    this.syncTimer.expect(this.owner.clock.nowMs());
  }

  private receive(ack: Ack): void {
    if (ack.written > this.sent || ack.durable > ack.written) throw malformed('acknowledgement');
    const nowMs = this.owner.clock.nowMs();
    if (ack.written > this.written) this.writeTimer.answered(nowMs, ack.written < this.sent);
    if (ack.durable > this.durable) this.syncTimer.answered(nowMs, ack.durable < this.syncAsked);
    this.written = ack.written;
    this.durable = ack.durable;
    this.quotaBlocks = ack.quotaBlocks;
    this.owner.acknowledged(ack);
    if (this.sent < this.owner.cache.log.tail) this.pump();
  }
}
