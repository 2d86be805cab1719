import { DONE } from '../src/block-device.js';
import type { Log } from '../src/log/log.js';
import { badBlocks, type Epoch, type Sequence, unpackRecords, type WholeRecord } from '../src/log/record.js';
import type { Sample } from '../src/log/state.js';
import { malformed, type Rpc } from '../src/net/rpc.js';
import { APPEND_FRAME, encodeAck, MARK, SYNC_FRAME } from './mirror-protocol.js';

/** Where a receiver puts what it is sent. */
export interface LogSink {
  /** Asked before every step. It throws once the sender has no right to the log. */
  log(): Log;
  /** Throws if there is no room. */
  append(record: WholeRecord): void;
  advanceMark(mark: Sequence, samples: readonly Sample[]): Promise<void>;
  exclusively(step: () => Promise<void>): Promise<void>;
  /** What the sender is told, if there is a log. */
  current(): { readonly log: Log | undefined; readonly quotaBlocks: number };
}

/** The receiving end of a record stream, on a replica or on the next owner. */
export class LogReceiver {
  private readonly volumeId: Buffer;
  private isAckDue = false;
  /** Acknowledgements keep to the disk's pace, but never take back what the sender was told. */
  private reported: Sequence = Infinity;
  /** A mark beyond the tail is being saved, and moves the tail. */
  private isSkipping = false;

  constructor(
    private readonly rpc: Rpc,
    private readonly sender: { readonly volumeId: string; readonly epoch: Epoch },
    private readonly sink: LogSink,
  ) {
    this.volumeId = Buffer.from(sender.volumeId, 'hex');
    rpc.serveRaw((frame) => this.receive(frame));
    rpc.serve(MARK, async ({ mark, samples }) => {
      await sink.exclusively(async () => {
        this.isSkipping = mark > sink.log().tail;
        await sink.advanceMark(mark, samples);
        this.isSkipping = false;
      });
      this.acknowledge();
    });
  }

  /** One acknowledgement answers all that arrived together. */
  acknowledge(): void {
    if (this.isAckDue) return;
    this.isAckDue = true;
    void DONE.then(this.sendAck);
  }

  /** Throws unless `bytes` is one or more intact records of the volume, none from after the sender's epoch. */
  unpack(bytes: Buffer): WholeRecord[] {
    const records = unpackRecords(bytes) ?? [];
    const isGood = (record: WholeRecord): boolean =>
      record.header.isOf(this.volumeId) &&
      record.header.epoch <= this.sender.epoch &&
      badBlocks(record).length === 0;
    if (records.length === 0 || !records.every(isGood)) throw malformed('record');
    return records;
  }

  private readonly sendAck = (): void => {
    this.isAckDue = false;
    const { log, quotaBlocks } = this.sink.current();
    if (!log || this.rpc.endReason) return;
    const written = (this.reported = Math.min(log.tail, Math.max(this.reported, log.pacedTail)));
    this.rpc.channel.send([encodeAck({ written, durable: log.durable, quotaBlocks })]);
  };

  private receive(frame: Buffer): void {
    const log = this.sink.log();
    if (frame[0] === SYNC_FRAME) return log.requestSync();
    if (frame[0] !== APPEND_FRAME || this.isSkipping || log.gaps.length > 0) throw malformed('frame');
    for (const record of this.unpack(frame.subarray(1))) {
      const { sequence, epoch } = record.header;
      // Rule 7: a replica's log has no gaps.
      if (sequence !== log.tail + 1 || epoch < log.layout.epochOf(log.tail)) throw malformed('stamp');
      this.sink.append(record);
    }
    this.acknowledge();
  }
}
