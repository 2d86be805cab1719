import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { DirtyLog } from '../../src/cache/dirty-log.js';
import type { VolumeSettings } from '../../src/control/settings.js';
import { BelayError, hasCode, messageOf } from '../../src/errors.js';
import { type DataFolder, openDataFolder } from '../../src/folder/data-folder.js';
import { parseLogFileName } from '../../src/folder/log-name.js';
import type { Host } from '../../src/host/host.js';
import { Log, type LogHome } from '../../src/log/log.js';
import type { Epoch, Sequence } from '../../src/log/record.js';
import { ASIDE_PREFIX, removeOrphans } from '../../src/log/state.js';
import { CacheRoom } from '../../src/read-cache/cache-room.js';
import type { SourceFacts } from '../../src/source/connector.js';
import { checkFacts } from '../../src/source/fingerprint.js';
import { shellWord } from '../../src/util/shell-word.js';
import { formatBytes, KIB, MIB } from '../../src/util/units.js';
import { Lineage } from './lineage.js';
import { type LocalVolume, localVolumeSchema, OUTBOX_PREFIX, VOLUME_KEY } from './stored-volume.js';

/** The rest of a log is lost at the ends of its segments. */
const USABLE_SHARE = 0.9;
const MIN_LOG_BYTES = 128 * KIB;
/** The read cache keeps some of its slots empty. */
const READ_CACHE_SLACK_BYTES = 16 * MIB;

/** Half of the cache, and whatever of the other half the read cache could never fill. */
function logBytesFor({ readOnly, logBytes, cacheBytes }: VolumeSettings, sourceBytes: number): number {
  const readCacheBytes = Math.min(
    cacheBytes / 2,
    Math.ceil(sourceBytes / MIB) * MIB + READ_CACHE_SLACK_BYTES,
  );
  return Math.max(MIN_LOG_BYTES, readOnly ? 0 : (logBytes ?? cacheBytes - readCacheBytes));
}

/** A replicator's folder: its log, and what it knows of the volume that the log belongs to. */
export class CacheFolder {
  log: Log | undefined;
  /** The log with its index, if that was built before the cache. */
  private indexed: DirtyLog | undefined;
  logBytes: number;
  /** Lends the read cache what the log does not use, unless the log's size is fixed. */
  readonly room: CacheRoom | undefined;
  /** Whether writes may be acknowledged ahead of the replicas: a later start would know of it. */
  allowsLag: boolean;
  private wantsLag: boolean;
  readonly lineage: Lineage = new Lineage(this);
  /** Others only read it. */
  local: LocalVolume | undefined;

  private constructor(
    private readonly host: Host,
    readonly data: DataFolder,
    private readonly settings: VolumeSettings,
  ) {
    this.allowsLag = this.wantsLag = settings.replication === 'async';
    this.local = data.catalog.get(VOLUME_KEY, localVolumeSchema);
    this.logBytes = logBytesFor(settings, this.record?.source.sizeBytes ?? Infinity);
    if (settings.logBytes === undefined && !settings.readOnly)
      this.room = new CacheRoom(host.clock, data.folder, settings.cacheBytes);
  }

  static async open(host: Host, settings: VolumeSettings): Promise<CacheFolder> {
    const data = await openDataFolder(host, settings.cachePath, 'cache');
    let folder: CacheFolder | undefined;
    try {
      folder = new CacheFolder(host, data, settings);
      removeOrphans(data.folder, data.catalog);
      await folder.reopenLog();
      folder.checkRoom();
      return folder;
    } catch (error) {
      await (folder ?? data).close();
      throw error;
    }
  }

  get record(): VolumeRecord | undefined {
    return this.local?.record;
  }

  get isDirty(): boolean {
    return this.log !== undefined && this.log.tail > this.log.mark;
  }

  get isCopy(): boolean {
    return this.local?.isCopy === true;
  }

  /** It served the volume, and has been no replica since. */
  get hasServed(): boolean {
    return (this.local?.servedEpoch ?? 0) > 0;
  }

  get isDisplaced(): boolean {
    return this.local?.isDisplaced === true;
  }

  hasRoomFor(logBytes: number): boolean {
    return logBytes <= this.logBytes * USABLE_SHARE;
  }

  get recoveryEpoch(): Epoch {
    return this.local?.recoveryEpoch ?? 0;
  }

  get mayHoldOnlyCopy(): boolean {
    return this.local?.mayLead === true;
  }

  /** Whether the record's last replicator is this folder, as it is now. */
  isLastReplicator({ replicator }: VolumeRecord): boolean {
    return replicator?.id === this.data.id && replicator.epoch <= (this.local?.servedEpoch ?? 0);
  }

  /** Whether this log is the one that the record's last replicator wrote. */
  servedLast(record: VolumeRecord): boolean {
    return this.log?.volumeId === record.volumeId && this.isLastReplicator(record);
  }

  /** Whether the log has records that are neither clean nor among those `flushed`. */
  hasRecordsAfter(flushed: Sequence | undefined): boolean {
    return this.log !== undefined && this.log.tail > Math.max(this.log.mark, flushed ?? 0);
  }

  async remember(record: VolumeRecord): Promise<void> {
    const serves = record.replicator?.id === this.data.id && record.replicator.epoch === record.epoch;
    this.local = serves
      ? {
          record,
          servedEpoch: record.epoch,
          lineageEpoch: this.lineage.startIn(record.epoch),
          adoptedEpoch: this.local?.adoptedEpoch,
          mayLead: this.wantsLag || record.unprotected,
        }
      : { servedEpoch: 0, ...this.local, record };
    await this.data.catalog.put(VOLUME_KEY, this.local);
  }

  amend(changes: Partial<LocalVolume>): Promise<void> {
    return this.save({ ...this.local!, ...changes });
  }

  async noteDisplaced(): Promise<void> {
    if (this.hasServed && !this.isDisplaced) await this.amend({ isDisplaced: true });
  }

  /** The log is a beginning of that of the record's replicator. */
  noteCopy(record: VolumeRecord): Promise<void> {
    return this.save({ record, servedEpoch: 0, isCopy: true, recoveryEpoch: this.local?.recoveryEpoch });
  }

  async allowLag(): Promise<void> {
    this.wantsLag = true;
    if (this.local) await this.amend({ mayLead: true });
    this.allowsLag = true;
  }

  async reopenLog(last?: Sequence): Promise<void> {
    this.log?.abandon();
    this.log = undefined;
    if (this.local) this.log = await Log.open(this.home, this.local.record.volumeId, last);
    if (this.log) this.room?.share(this.log.pool);
  }

  /** Starts an empty log. Records after `flushed` are on no source, so a log that has any is kept aside. */
  async startLog(volumeId: string, flushed: Sequence | undefined, mark?: Sequence): Promise<void> {
    const tail = this.log?.tail ?? 0;
    await this.retireLog(this.hasRecordsAfter(flushed) && !this.isCopy);
    await this.createLog(volumeId, mark ?? Math.max(tail, flushed ?? 0));
  }

  /** Starts a sharer's copy for a handover. It counts as served here if, and only if, the record comes to say so. */
  async startTransfer(record: VolumeRecord, mark: Sequence): Promise<Log> {
    await this.startLog(record.volumeId, undefined, mark);
    await this.save({ record, servedEpoch: record.epoch });
    return this.log!;
  }

  /** Starts a copy of another replicator's log. A standby keeps its old log only if no replica had a copy of that. */
  async startCopy(record: VolumeRecord, mark: Sequence, { keepsOnlyUnprotected = false } = {}): Promise<Log> {
    const hasOwnData = this.isDirty && !this.isCopy;
    const keep = hasOwnData && (!keepsOnlyUnprotected || this.record!.unprotected);
    if (hasOwnData && !keep)
      this.host.logger.warn(
        `Dropping ${this.describeSize()} of log: the volume went on from the replicas' copy.`,
      );
    await this.retireLog(keep);
    await this.noteCopy(record);
    return this.createLog(record.volumeId, mark);
  }

  /** For a copy that is void. */
  dropLog(): Promise<void> {
    return this.retireLog(false);
  }

  /** `indexed` follows the log. */
  keepIndex(indexed: DirtyLog | undefined): void {
    this.indexed = indexed;
  }

  /** Builds the index, unless it has one. */
  async indexLog(): Promise<DirtyLog> {
    return (this.indexed = this.takeIndex() ?? (await DirtyLog.load(this.host, this.log!)));
  }

  /** Gives the index out once, and only if it is that of the log as it is now. From here on it follows no more. */
  takeIndex(): DirtyLog | undefined {
    const { indexed, log } = this;
    this.indexed = undefined;
    log?.setFollower(undefined);
    return indexed?.log === log && indexed?.isCurrent ? indexed : undefined;
  }

  /** Lets go of the volume. With dirty data that takes the discard flag: without it, `objection` is thrown. */
  async forget(objection: Error, mayDiscard = this.settings.discardDirty): Promise<void> {
    if (this.isDirty && !mayDiscard) throw objection;
    if (this.isDirty)
      this.host.logger.warn(`Discarding ${this.describeSize()} of dirty data, as --discard-dirty allows.`);
    const { log } = this;
    this.log = this.local = undefined;
    await Promise.all([log?.retire({ keep: false }), this.data.catalog.put(VOLUME_KEY, undefined)]);
  }

  /** For a start that could not repeat a sharer's lazy writes. `wayOut` says which could. */
  forgetOutbox(wayOut: string): void {
    const { folder } = this.data;
    const names = folder.list().filter((name) => name.startsWith(OUTBOX_PREFIX));
    if (names.length === 0) return;
    const size = formatBytes(names.reduce((bytes, name) => bytes + this.sizeOf(name), 0));
    if (!this.settings.discardDirty) {
      throw new BelayError(
        'FOREIGN',
        `cache ${this.settings.cachePath} holds ${size} of writes that the volume's owner may lack. ${wayOut}, ` +
          'or drop them with --discard-dirty.',
      );
    }
    this.host.logger.warn(`Discarding ${size} of writes that were not flushed, as --discard-dirty allows.`);
    for (const name of names) folder.remove(name);
  }

  /** Fits the log to the source, and forgets the volume if it is not the one to be served now. */
  async admit(uri: string, facts: SourceFacts): Promise<void> {
    const { record } = this;
    const { name, readOnly, cachePath } = this.settings;
    this.logBytes = logBytesFor(this.settings, facts.sizeBytes);
    this.log?.pool.resize(this.logBytes);
    if (!record) return;
    const holds = `cache ${cachePath} holds ${this.describeSize()} of dirty data`;
    // Another --cache would serve the disk without these writes, and a mere drain would leave its fence closed.
    const wayOut = 'and stop it cleanly, which drains it. Only --discard-dirty drops the data.';
    if (
      record.name !== name &&
      record.inSync.length > 0 &&
      !readOnly &&
      !this.settings.discardDirty &&
      !this.isDirty
    ) {
      throw new BelayError(
        'FOREIGN',
        `cache ${cachePath} did not release the volume ${record.name}, whose replicas may still flush. Serve it with ` +
          `--name ${record.name} and stop it, or choose another --cache.`,
      );
    }
    const objection = this.isDirty && this.objectionTo(record, uri, facts);
    if (objection) await this.forget(objection);
    else if (record.name !== name) {
      await this.forget(
        new BelayError(
          'FOREIGN',
          `${holds} for the volume ${record.name}, not ${name}. Serve it with --name ${record.name} ${wayOut}`,
        ),
      );
    } else if (readOnly && (this.isDirty || record.members.length + record.voters.length > 0)) {
      await this.forget(new BelayError('BAD_SETTING', `${holds}. Serve it without --read-only ${wayOut}`));
    }
  }

  /** Why the log may not be written to this source, if it may not. */
  objectionTo({ source }: VolumeRecord, uri: string, facts: SourceFacts): BelayError | undefined {
    const { cachePath } = this.settings;
    const holds = `cache ${cachePath} holds ${this.describeSize()} of dirty data`;
    if (!isSameSource(source, uri, facts)) {
      return new BelayError(
        'FOREIGN',
        `${holds} for ${source.uri}, not ${uri}. If the disk has moved, run \`belay recover ${cachePath} --source ${shellWord(uri)}\`. ` +
          `If that is another disk, choose another --cache for it, or first empty this one: serve the former source and run ` +
          `\`belay drain\`, or run \`belay recover ${cachePath}\`. Only --discard-dirty drops the data.`,
      );
    }
    try {
      checkFacts(uri, source, facts);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'FOREIGN')) throw error;
      return new BelayError('FOREIGN', `${holds}, and ${messageOf(error)}`);
    }
  }

  describeSize(): string {
    return formatBytes((this.log?.usedBlocks ?? 0) * BLOCK_BYTES);
  }

  async close(): Promise<void> {
    await this.log?.close();
    await this.data.close();
  }

  private get home(): LogHome {
    return { host: this.host, data: this.data, capacityBytes: this.logBytes };
  }

  private save(local: LocalVolume): Promise<void> {
    return this.data.catalog.put(VOLUME_KEY, (this.local = local));
  }

  private async retireLog(keep: boolean): Promise<void> {
    const { log } = this;
    if (keep) {
      const { cachePath } = this.settings;
      this.host.logger.warn(
        `The volume went on without this cache, so its log of ${this.describeSize()} is set aside, and not replayed. ` +
          `Once this daemon is stopped, \`belay inspect ${cachePath}\` shows its ID. \`belay recover ${cachePath} --name ID ` +
          `--source COPY --force\` writes it onto a copy of the disk, and \`belay recover ${cachePath} --discard-dirty\` deletes it.`,
      );
    }
    this.log = undefined;
    await log?.retire({ keep });
  }

  private async createLog(volumeId: string, mark: Sequence): Promise<Log> {
    const log = (this.log = await Log.create(this.home, volumeId, mark));
    this.room?.share(log.pool);
    return log;
  }

  private sizeOf(name: string): number {
    const file = this.data.folder.open(name);
    const sizeBytes = file.sizeBytes();
    file.close();
    return sizeBytes;
  }

  private checkRoom(): void {
    const { folder, catalog } = this.data;
    const setAside = catalog.keysUnder(ASIDE_PREFIX);
    const isReused = (file: string): boolean =>
      file !== 'lost+found' && !setAside.includes(parseLogFileName(file)?.salt ?? '');
    const { cacheBytes, cachePath } = this.settings;
    let roomBytes = folder.freeBytes();
    for (const name of folder.list().filter(isReused)) {
      if (roomBytes >= cacheBytes) return;
      roomBytes += this.sizeOf(name);
    }
    if (roomBytes >= cacheBytes) return;
    const shortage = `the file system of ${cachePath} has room for ${formatBytes(roomBytes)}, and --cache-size is ${formatBytes(cacheBytes)}`;
    // Refusing would keep dirty data from its source.
    if (this.isDirty) return this.host.logger.warn(`Writers may wait for space: ${shortage}.`);
    const hint = setAside.length > 0 ? ' `belay inspect` lists logs that were set aside there.' : '';
    throw new BelayError('NO_SPACE', `${shortage}. Lower --cache-size, or free some space.${hint}`);
  }
}

/** A disk that names itself may move to another address. */
export function isSameSource(known: VolumeRecord['source'], uri: string, facts: SourceFacts): boolean {
  const identity = facts.identity ?? facts.weakIdentity;
  return known.uri === uri || (identity !== undefined && known.identity === identity);
}
