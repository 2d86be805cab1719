import type { Proposal } from '../heartbeat/ballot.js';
import { BLOCK_BYTES } from '../src/block-device.js';
import { BelayError, hasCode, rethrowBug, toError } from '../src/errors.js';
import type { Host } from '../src/host/host.js';
import type { Log } from '../src/log/log.js';
import type { LogReader } from '../src/log/reader.js';
import type { Sequence } from '../src/log/record.js';
import { Scrubber } from '../src/log/scrub.js';
import { Mutex } from '../src/util/mutex.js';
import type { CopyState } from './mirror-protocol.js';

const RELOAD_MS = 5000;
/** A log that is idle for so many ticks is synced, so that a failover need not wait for that. */
const IDLE_TICKS = 5;
/** The rest of a volume's share goes to partly used segments, and to marks that are on their way. */
const QUOTA_SHARE = 0.85;

/** Whoever is attached to a replica's log. */
export interface Attachment {
  close(reason: Error): void;
  /** What it was told of the log may be out of date. */
  changed(): void;
  reportDamage(sequence: Sequence): Promise<unknown>;
}

/** Where a replica's log lives: among a target's logs, or in a standby's cache folder. */
export interface LogKeeper {
  /** Opens it anew, without what follows `last`. */
  open(last?: Sequence): Promise<Log | undefined>;
  create(mark: Sequence, proposal: Proposal): Promise<Log>;
  retire(log: Log): Promise<void>;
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
  private idle = { tail: 0, ticks: 0 };

  constructor(
    private readonly host: Host,
    private readonly keeper: LogKeeper,
  ) {}

  get isAttached(): boolean {
    return this.attachment !== undefined;
  }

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
    pool.resize(shareBytes);
    const roomBytes = Math.min(shareBytes, pool.all().length * pool.segmentBlocks * BLOCK_BYTES + freeBytes);
    const quotaBlocks = Math.floor((roomBytes / BLOCK_BYTES) * QUOTA_SHARE);
    if (quotaBlocks === this.quotaBlocks) return;
    this.quotaBlocks = quotaBlocks;
    this.attachment?.changed();
  }

  /** One bad sector must not cost the other volumes their replica, and this one its vote. */
  async load(last?: Sequence): Promise<void> {
    const { clock, logger } = this.host;
    try {
      this.adopt(await this.keeper.open(last));
    } catch (cause) {
      rethrowBug(cause);
      if (!this.unreadable && !hasCode(cause, 'IO')) throw cause;
      const error = toError(cause);
      if (!this.unreadable) logger.error(`A volume's copy is out of use: ${error.message}`);
      this.unreadable = { error, retryMs: clock.nowMs() + RELOAD_MS };
    }
  }

  async rewind(tail: Sequence): Promise<void> {
    this.log?.abandon();
    this.adopt(undefined);
    await this.load(tail);
    if (this.log?.tail !== tail || this.log.gaps.length > 0)
      throw new BelayError('DAMAGED', 'its log is not whole after the cut');
  }

  async wipe(mark: Sequence, proposal: Proposal): Promise<void> {
    this.log?.abandon();
    this.adopt(undefined);
    this.adopt(await this.keeper.create(mark, proposal));
  }

  /** The volume is settled, so every record is void. */
  async drop(): Promise<void> {
    const { log } = this;
    this.letGo('the volume is settled');
    if (log) await this.keeper.retire(log);
  }

  /** Ends the connection, and leaves the log as it is. */
  letGo(why: string): void {
    this.attachment?.close(new BelayError('CLOSED', why));
    this.attachment = undefined;
    this.adopt(undefined);
  }

  state(): CopyState | undefined {
    return this.log && copyStateOf(this.log);
  }

  tick(isTakingOver: boolean): void {
    const { unreadable } = this;
    if (unreadable && this.host.clock.nowMs() > unreadable.retryMs) {
      unreadable.retryMs = Infinity;
      void this.exclusively(() => this.unreadable && this.load());
    }
    const tail = this.log?.tail ?? 0;
    this.idle = { tail, ticks: tail === this.idle.tail ? this.idle.ticks + 1 : 0 };
    if (this.idle.ticks === IDLE_TICKS) this.log?.requestSync();
    this.log?.tick(isTakingOver);
    if (this.attachment && !isTakingOver) this.scrubber?.tick();
  }

  adopt(log: Log | undefined): void {
    const { clock, logger } = this.host;
    this.log = log;
    this.unreadable = undefined;
    this.scrubber =
      log && new Scrubber(log, clock, async (sequence) => this.attachment?.reportDamage(sequence));
    log?.listen(() => {
      if (!log.failure) return this.attachment?.changed();
      logger.error(`A volume's copy is out of use: ${log.failure.message}`);
      this.attachment?.close(log.failure);
    });
  }
}

export function copyStateOf(log: Log): CopyState {
  const broken = log.gaps.length > 0 || log.failure !== undefined;
  return { ...stateOf(log), samples: [...log.samples], suspect: log.suspect, broken };
}

export function stateOf(log: LogReader): Pick<CopyState, 'mark' | 'tail' | 'tailEpoch' | 'usedBlocks'> {
  return {
    mark: log.mark,
    tail: log.tail,
    tailEpoch: log.layout.epochOf(log.tail),
    usedBlocks: log.usedBlocks,
  };
}
