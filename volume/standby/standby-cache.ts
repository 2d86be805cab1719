import { BLOCK_BYTES } from '../../src/block-device.js';
import { DirtyLog } from '../../src/cache/dirty-log.js';
import { BelayError, ignoring, messageOf, rethrowBug } from '../../src/errors.js';
import type { Log } from '../../src/log/log.js';
import type { RecordHeader } from '../../src/log/record.js';
import type { CleanReader, Origin } from '../../src/read-cache/clean-reader.js';
import type { CleanReaderOptions, OpenCleanReader } from '../../src/read-cache/open.js';
import type { SourceSession } from '../../src/source/connector.js';
import { checkFacts } from '../../src/source/fingerprint.js';
import { readCacheOptions } from '../owner/assembly.js';
import type { VolumeContext } from '../owner/context.js';

/**
 * What makes a standby ready to serve: the index of its log, and a read cache that follows the owner's hot list.
 * Every write reaches the log, and drops its blocks from the read cache. If the log skips any, all blocks go.
 */
export class StandbyCache {
  dirty: DirtyLog | undefined;
  clean: CleanReader | undefined;
  private hotList: Buffer | undefined;
  private warming: Promise<void> | undefined;
  private opening: Promise<unknown> | undefined;
  private isWanted = false;
  /** The promoted cache's, once that has taken the read cache. */
  private successor: { origin?: Origin } = {};
  private session: Promise<SourceSession> | undefined;
  private lastProblem = '';

  constructor(
    private readonly context: VolumeContext,
    /** Undefined with --share, where the sharer has the folder's read cache. */
    private readonly openCleanReader: OpenCleanReader | undefined,
  ) {}

  /** Call it whenever the folder may have another log, and before any record is added to that. */
  async follow(log: Log | undefined, known = this.dirty): Promise<void> {
    const { host } = this.context;
    this.isWanted = true;
    if (known !== this.dirty || known?.log !== log || !known?.isCurrent) this.clean?.invalidateAll();
    this.dirty = undefined;
    if (!log || log.gaps.length > 0) return;
    // A promotion meets any damage again, and says what to do.
    this.dirty =
      known?.log === log && known.isCurrent
        ? known
        : await DirtyLog.load(host, log).catch(ignoring('DAMAGED'));
    this.dirty?.follow({
      appended: (header) => this.invalidate(header),
      marked: (hasSkipped) => hasSkipped && this.clean?.invalidateAll(),
    });
  }

  warmFrom(hotList: Buffer): void {
    this.hotList = hotList;
    if (this.openCleanReader && this.isWanted)
      this.warming ??= this.warm().finally(() => (this.warming = undefined));
  }

  /** Stops the warming, for a promotion. The log is still followed. */
  async pause(): Promise<void> {
    this.isWanted = false;
    await this.opening;
  }

  /** Gives the promoted cache its read cache. `isCurrent` says that only this log has changed the source. */
  async take(options: CleanReaderOptions, isCurrent: boolean, open: OpenCleanReader): Promise<CleanReader> {
    const { clean, dirty, hotList } = this;
    this.clean = this.dirty = undefined;
    if (!clean) return open({ ...options, hotList: hotList ?? options.hotList });
    if (!isCurrent || dirty?.log !== this.context.folder.log || !dirty?.isCurrent) clean.invalidateAll();
    this.successor.origin = options.origin;
    return clean;
  }

  async close(): Promise<void> {
    await this.pause();
    this.endSession();
    await this.clean?.close().catch(rethrowBug);
    this.clean = undefined;
  }

  private invalidate(header: RecordHeader): void {
    for (let extent = 0; extent < header.extentCount; extent++)
      this.clean?.invalidate(header.extentBlock(extent), header.extentLength(extent));
  }

  private async warm(): Promise<void> {
    try {
      for (let list; this.isWanted && list !== this.hotList;) {
        list = this.hotList!;
        const clean = this.clean ?? (await this.open());
        const isNewest = (): boolean => this.isWanted && this.clean === clean && list === this.hotList;
        await clean.follow(list, isNewest);
      }
    } catch (error) {
      rethrowBug(error);
      if (messageOf(error) !== this.lastProblem && this.isWanted)
        this.context.host.logger.warn(
          `Warming the read cache stopped: ${(this.lastProblem = messageOf(error))}`,
        );
    }
    this.endSession();
  }

  private open(): Promise<CleanReader> {
    const { context } = this;
    const successor: StandbyCache['successor'] = (this.successor = {});
    const origin: Origin = {
      get sizeBytes() {
        return (successor.origin ?? context.probed.info).sizeBytes;
      },
      read: (block, target) => successor.origin?.read(block, target) ?? this.readSource(block, target),
      isDirty: (block) =>
        successor.origin?.isDirty(block) ?? (!this.dirty?.isCurrent || this.dirty.index.find(block) >= 0),
    };
    const opening = this.openCleanReader!(readCacheOptions(context, origin)).then(
      (clean) => (this.clean = clean),
    );
    this.opening = opening.catch(rethrowBug);
    return opening;
  }

  /** It connects only while it has something to fetch, since a source may take few clients. */
  private async readSource(block: number, target: Buffer): Promise<void> {
    const { source, probed } = this.context;
    this.session ??= source.open({ check: (found) => checkFacts(source.uri, probed.facts, found) });
    const offset = block * BLOCK_BYTES;
    const inside = Math.min(target.length, probed.info.sizeBytes - offset);
    await (await this.session).read(offset, target.fill(0, inside).subarray(0, inside));
  }

  private endSession(): void {
    const ended = new BelayError('CLOSED', 'the warming is over');
    const end = (session: SourceSession): Promise<void> | void =>
      this.isWanted ? session.close() : session.destroy(ended);
    this.session?.then(end).catch(rethrowBug);
    this.session = undefined;
  }
}
