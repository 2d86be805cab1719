import { BLOCK_BYTES } from '../src/block-device.js';
import { BelayError, hasCode, rethrowBug, toError } from '../src/errors.js';
import { Log, type LogHome } from '../src/log/log.js';
import type { LogReader } from '../src/log/reader.js';
import type { Sequence } from '../src/log/record.js';
import { Scrubber } from '../src/log/scrub.js';
import { Mutex } from '../src/util/mutex.js';
import type { CopyState } from './mirror-protocol.js';

const RELOAD_MS = 5000;
/** The rest of a volume's share goes to partly used segments, and to marks that are on their way. */
const QUOTA_SHARE = 0.85;

/** Whoever is attached to a replica's log. */
export interface Attachment {
  close(reason: Error): void;
  /** What it was told of the log may be out of date. */
  changed(): void;
  reportDamage(sequence: Sequence): Promise<unknown>;
}

/** One volume's log on a replica. */
export class ReplicaLog {
  log: Log | undefined;
  private attachment: Attachment | undefined;
  quotaBlocks = 0;
  /** Why a log that is there cannot be read. It is tried again until it is replaced or void. */
  unreadable: { readonly error: Error; retryMs: number } | undefined;
  private scrubber: Scrubber | undefined;
  private readonly mutex = new Mutex();

  constructor(
    readonly volumeId: string,
    private readonly home: () => LogHome,
  ) {}

  get usedBytes(): number {
    return (this.log?.usedBlocks ?? 0) * BLOCK_BYTES;
  }

  /** Steps that replace the log, move its tail or report on it run one at a time. */
  exclusively<T>(step: () => Promise<T> | T): Promise<T> {
    return this.mutex.take(step);
  }

  /** The newer connection takes the log from any other. */
  attach(attachment: Attachment): void {
    this.attachment?.close(new BelayError('FENCED', 'a newer connection has the volume'));
    this.attachment = attachment;
  }

  detach(attachment: Attachment): void {
    if (this.attachment === attachment) this.attachment = undefined;
  }

  /** The quota is the share, cut to what the file system has left. The replicator writes back to stay within it. */
  setShare(shareBytes: number, freeBytes: number): void {
    const { pool } = this.log!;
    pool.capacityBytes = shareBytes;
    const roomBytes = Math.min(shareBytes, pool.all().length * pool.segmentBlocks * BLOCK_BYTES + freeBytes);
    const quotaBlocks = Math.floor((roomBytes / BLOCK_BYTES) * QUOTA_SHARE);
    if (quotaBlocks === this.quotaBlocks) return;
    this.quotaBlocks = quotaBlocks;
    this.attachment?.changed();
  }

  /** One bad sector must not cost the other volumes their replica, and this one its vote. */
  async load(): Promise<void> {
    const { clock, logger } = this.home().host;
    try {
      this.adopt(await Log.open(this.home(), this.volumeId));
    } catch (cause) {
      rethrowBug(cause);
      if (!this.unreadable && !hasCode(cause, 'IO')) throw cause;
      const error = toError(cause);
      if (!this.unreadable) logger.error(`A volume's copy is out of use: ${error.message}`);
      this.unreadable = { error, retryMs: clock.nowMs() + RELOAD_MS };
    }
  }

  async wipe(mark: Sequence): Promise<void> {
    this.log?.abandon();
    this.adopt(undefined);
    this.adopt(await Log.create(this.home(), this.volumeId, mark));
  }

  /** The volume is settled, so every record is void. */
  async drop(): Promise<void> {
    const { log } = this;
    this.attachment?.close(new BelayError('CLOSED', 'the volume is settled'));
    this.adopt(undefined);
    await log?.retire({ keep: false });
  }

  state(): CopyState | undefined {
    const { log } = this;
    return (
      log && {
        ...stateOf(log),
        samples: [...log.samples],
        suspect: log.suspect,
        broken: log.gaps.length > 0 || !!log.failure,
      }
    );
  }

  tick(isTakingOver: boolean): void {
    const { unreadable } = this;
    if (unreadable && this.home().host.clock.nowMs() > unreadable.retryMs) {
      unreadable.retryMs = Infinity;
      void this.exclusively(() => this.unreadable && this.load());
    }
    if (this.log) this.log.isUrgent = isTakingOver;
    this.log?.tick();
    if (this.attachment && !isTakingOver) this.scrubber?.tick();
  }

  private adopt(log: Log | undefined): void {
    const { clock, logger } = this.home().host;
    this.log = log;
    this.unreadable = undefined;
    this.scrubber =
      log && new Scrubber(log, clock, async (sequence) => this.attachment?.reportDamage(sequence));
    if (!log) return;
    log.onChange = () => {
      if (!log.failure) return this.attachment?.changed();
      logger.error(`A volume's copy is out of use: ${log.failure.message}`);
      this.attachment?.close(log.failure);
    };
  }
}

export function stateOf(log: LogReader): Pick<CopyState, 'mark' | 'tail' | 'tailEpoch' | 'usedBlocks'> {
  return {
    mark: log.mark,
    tail: log.tail,
    tailEpoch: log.layout.epochOf(log.tail),
    usedBlocks: log.usedBlocks,
  };
}
