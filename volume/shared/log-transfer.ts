import { LogReceiver } from '../../replica/receiver.js';
import { BLOCK_BYTES, DONE } from '../../src/block-device.js';
import { DirtyLog } from '../../src/cache/dirty-log.js';
import { BelayError, rethrowBug } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { WholeRecord } from '../../src/log/record.js';
import { malformed, type Rpc } from '../../src/net/rpc.js';
import { Mutex } from '../../src/util/mutex.js';
import { formatBytes } from '../../src/util/units.js';
import type { CacheFolder } from '../folder/cache-folder.js';
import { type Offer, SEAL } from './protocol.js';

/** The transferee's end of a handover: it copies the owner's log, and builds its index on the way. */
export class LogTransfer {
  /** Resolves once the copy can begin. */
  readonly ready: Promise<void>;
  /** Settles, after the connection has ended, once the folder is left alone. */
  readonly ended: Promise<void>;
  /** The owner may name this folder as the replicator from now on, so the copy must stay. */
  isSealed = false;
  private copy: DirtyLog | undefined;
  private readonly mutex: Mutex;
  private readonly receiver: LogReceiver;

  /** `after` is the end of the folder's last such use. */
  constructor(
    private readonly host: Host,
    private readonly folder: CacheFolder,
    private readonly rpc: Rpc,
    readonly offer: Offer,
    after: Promise<void> = DONE,
  ) {
    this.mutex = new Mutex(after);
    this.ready = this.mutex.take(() => this.begin());
    this.receiver = new LogReceiver(rpc, offer.record, {
      log: () => this.open().log,
      append: (record) => this.append(record),
      advanceMark: (mark, samples) => this.open().log.advanceMark(mark, samples),
      exclusively: (step) => this.mutex.take(step),
      current: () => ({ log: this.copy?.log, quotaBlocks: 0 }),
    });
    rpc.serve(SEAL, ({ mark, tail, samples }) =>
      this.mutex.take(async () => {
        const copy = this.open();
        if (mark > copy.log.mark) await copy.log.advanceMark(mark, samples);
        await copy.log.sync();
        if (this.open().log.tail !== tail || copy.log.mark !== mark) throw malformed('end of the log');
        this.isSealed = true;
        folder.keepIndex(copy);
      }),
    );
    this.ended = rpc.ended
      .then(() => this.mutex.last)
      .then(() => (this.isSealed ? undefined : discard(this.copy)))
      .catch(rethrowBug);
  }

  close(): Promise<void> {
    this.rpc.close();
    return this.ended;
  }

  private async begin(): Promise<void> {
    const { folder, offer } = this;
    if (!folder.hasRoomFor(offer.usedBlocks * BLOCK_BYTES)) throw this.noRoom();
    // The owner that makes this offer has outlived any earlier one, so an earlier copy is of no use.
    await discard(folder.takeIndex());
    const log = await folder.startTransfer(offer.record, offer.mark);
    log.listen(() => (log.failure ? this.rpc.close(log.failure) : this.receiver.acknowledge()));
    this.copy = await DirtyLog.load(this.host, log);
    this.copy.follow();
  }

  private open(): DirtyLog {
    if (this.rpc.endReason) throw this.rpc.endReason;
    if (!this.copy || this.isSealed) throw malformed('message outside the copy');
    return this.copy;
  }

  private append(record: WholeRecord): void {
    const copy = this.open();
    if (copy.log.append(record) && copy.isCurrent) return copy.log.requestSync();
    this.host.logger.warn(`The handover to this host failed: ${this.noRoom().message}`);
    throw this.noRoom();
  }

  private noRoom(): BelayError {
    return new BelayError(
      'NO_SPACE',
      `a log of ${formatBytes(this.folder.logBytes)} has no room for the dirty data. Run \`belay drain\` first, or ` +
        'give the new owner a larger --log-size.',
    );
  }
}

/** Marks a copy as void, or it would be set aside like a log that may hold something of its own. */
async function discard(copy: DirtyLog | undefined): Promise<void> {
  if (copy && !copy.log.failure) await copy.log.advanceMark(copy.log.tail, []);
}
