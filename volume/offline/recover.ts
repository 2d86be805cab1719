import type { VoterClient } from '../../heartbeat/ballot.js';
import { openVoterClient } from '../../heartbeat/client/voter-client.js';
import type { Etcd } from '../../heartbeat/etcd/etcd.js';
import { allNodes, idIn, settledAs, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { PROMISE_PREFIX, promiseSchema, type StoredPromise } from '../../heartbeat/voter.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { describeRefused, withAdvice } from '../../src/cache/bad-block-filter.js';
import type { Progress } from '../../src/control/status.js';
import { BelayError, hasCode, messageOf, rethrowBug } from '../../src/errors.js';
import { sleep } from '../../src/host/clock.js';
import type { Host } from '../../src/host/host.js';
import { ASIDE_PREFIX, LOG_PREFIX, logStateSchema, removeOrphans } from '../../src/log/state.js';
import type { Claim, ResolveSource, SourceConnector, SourceSession } from '../../src/source/connector.js';
import { SourcePace } from '../../src/source/pace.js';
import { localVolumeSchema, SHARER_KEY, VOLUME_KEY } from '../folder/stored-volume.js';
import { describeLoss, FlushProgress, HistoryFlush } from '../promotion/flush.js';
import { hasSharers, longestSubleaseMs } from '../promotion/subleases.js';
import { describeLog, type LogReport } from './inspect.js';
import { Preflight } from './preflight.js';
import { RecoveryLease } from './recovery-lease.js';
import { StoredFolder, type StoredLog } from './stored-folder.js';

/** With the silence limit doubled each time, the last try waits a quarter of an hour. */
const MAX_FRUITLESS_TRIES = 6;
const RETRY_MS = 1000;

export interface RecoveryOptions {
  readonly resolveSource: ResolveSource;
  /** In place of the stored one. */
  readonly source?: string;
  /** A volume's name or a log's id, where the folder has several. */
  readonly name?: string;
  readonly etcd?: Etcd;
  readonly dryRun: boolean;
  readonly force: boolean;
  readonly onProgress?: (progress: Progress) => void;
}

export interface RecoveryReport {
  readonly log: LogReport;
  readonly source: string;
  /** False after a dry run. */
  readonly flushed: boolean;
  /** What only `force` overrides, each with what it puts at risk. */
  readonly risks: readonly string[];
  /** What could not be checked. */
  readonly warnings: readonly string[];
  /** Dirty bytes that are damaged, or that the source refuses, for which the source keeps its older data. */
  readonly lostBytes: number;
  /** The folder could not note the recovery, so a daemon on it might write the log again. */
  readonly mayBeReplayed: boolean;
}

/** Flushes one log to the source without a quorum. It asks the voters that answer whether the log is stale. */
export function recoverFolder(host: Host, path: string, options: RecoveryOptions): Promise<RecoveryReport> {
  return StoredFolder.with(host, path, async (stored) => {
    const voterClient = openVoterClient(host, host.transport, stored.data?.id ?? '', options.etcd);
    try {
      return await new Recovery(host, voterClient, stored, chooseLog(stored, options.name), options).run();
    } finally {
      voterClient.close();
    }
  });
}

function chooseLog(stored: StoredFolder, name: string | undefined): StoredLog {
  const { path } = stored.folder;
  const nameOf = (log: StoredLog): string =>
    (log.isSetAside ? undefined : stored.volumeOf(log)?.record.name) ?? log.salt;
  const current = stored.logs.filter((log) => !log.isSetAside);
  const chosen =
    name === undefined ? current : stored.logs.filter((log) => name === nameOf(log) || name === log.salt);
  if (chosen.length === 1) return chosen[0];
  if (stored.logs.length === 0)
    throw new BelayError('NOT_FOUND', `${path} holds no log, so there is nothing to recover.`);
  throw new BelayError(
    'BAD_SETTING',
    `choose one of the logs in ${path} with --name: ${stored.logs.map(nameOf).join(', ')}`,
  );
}

class Recovery {
  private readonly preflight: Preflight;
  private lease: RecoveryLease | undefined;
  /** The claim under which the source was taken from a newer owner. */
  private seizure: Claim | undefined;

  constructor(
    private readonly host: Host,
    private readonly voterClient: VoterClient,
    private readonly stored: StoredFolder,
    private readonly log: StoredLog,
    private readonly options: RecoveryOptions,
  ) {
    this.preflight = new Preflight(stored, log);
  }

  async run(): Promise<RecoveryReport> {
    const { host, voterClient, options, preflight } = this;
    const uri = options.source ?? preflight.record?.source.uri;
    if (uri === undefined)
      throw new BelayError(
        'BAD_SETTING',
        'the folder no longer says which disk this log is for. Name it with --source.',
      );
    const source = options.resolveSource(uri);
    await preflight.askVoters(host, voterClient);
    preflight.checkCopy();
    const { record, epoch, risks, answering: nodes } = preflight;
    const nodeId = this.stored.data?.id;
    // Before the log is read, which takes long: a stranded replica may try a new epoch every few seconds.
    if (record && nodeId && !options.dryRun && (options.force || risks.length === 0))
      this.lease = new RecoveryLease({ clock: host.clock, voterClient, record, nodes, nodeId, epoch });
    try {
      if (this.lease) await this.takeEpoch(this.lease);
      return await this.checkAndFlush(source);
    } catch (error) {
      rethrowBug(error);
      throw this.lease?.lost ?? error;
    } finally {
      this.lease?.end();
    }
  }

  /** The folder keeps the epoch too, so that a run after an interrupted one has a later one. */
  private async takeEpoch(lease: RecoveryLease): Promise<void> {
    const { catalog, role, id: nodeId } = this.stored.data!;
    const { record } = this.stored.volumeOf(this.log)!;
    const { epoch, record: newest } = this.preflight;
    await lease.take();
    const promise: StoredPromise = {
      promised: epoch,
      party: nodeId,
      timeoutMs: record.heartbeatTimeoutMs,
      record,
    };
    const local = role === 'cache' && { ...catalog.get(VOLUME_KEY, localVolumeSchema), recoveryEpoch: epoch };
    await this.tolerating(this.note(promise, local));
    // Sharers serve for as long as the owner's last lease would have run.
    if (hasSharers(newest!)) await sleep(this.host.clock, longestSubleaseMs(newest!));
  }

  private async checkAndFlush(source: SourceConnector): Promise<RecoveryReport> {
    const { options, preflight } = this;
    const { risks, warnings } = preflight;
    const log = await describeLog(this.stored, this.log);
    const flush = await HistoryFlush.plan(this.log.history, this.host.clock);
    preflight.checkDamage(log, flush);
    await preflight.checkSource(source, flush);
    const report = { log, source: source.uri, risks, warnings };
    if (options.dryRun) return { ...report, flushed: false, lostBytes: 0, mayBeReplayed: false };
    if (risks.length > 0 && !options.force)
      throw new BelayError(
        'DENIED',
        `nothing was written. ${risks.join(' ')} Failing that, --force accepts the risk.`,
      );
    const { lost, refused, refusal } = await this.flushTo(source, flush);
    // Room can be made, so not even --force gives up what a full source refuses.
    if (refused.size > 0 && (!options.force || hasCode(refusal, 'NO_SPACE'))) {
      const orElse = hasCode(refusal, 'NO_SPACE')
        ? ''
        : ' --force lets the volume go on without these blocks.';
      throw new BelayError(
        'IO',
        `${describeRefused(refused, refusal)} The rest is flushed, and the log is kept: run this again afterwards.${orElse}`,
      );
    }
    const isNoted = await this.finish(refused.size > 0);
    if (lost.size > 0) warnings.push(`${describeLoss([...lost], 0)}.`);
    if (refused.size > 0)
      warnings.push(
        `${describeRefused(refused, refusal)} The volume goes on without that, and its log is set aside.`,
      );
    const lostBytes = (lost.size + refused.size) * BLOCK_BYTES;
    return { ...report, flushed: true, lostBytes, mayBeReplayed: !isNoted };
  }

  /** Connects again for as long as each connection gets further, or shows how to. */
  private async flushTo(source: SourceConnector, flush: HistoryFlush): Promise<FlushProgress> {
    const { onProgress = (): void => {} } = this.options;
    const [pace, progress] = [new SourcePace(), new FlushProgress()];
    for (let fruitless = 0; ;) {
      const before = progress.steps;
      let session: SourceSession | undefined;
      try {
        session = await this.claim(source, pace);
        void session.ended.then((reason) => pace.sessionEnded(reason));
        await flush.run(session, pace, progress, onProgress);
        if (this.seizure) await session.release();
        await session.close();
        return progress;
      } catch (error) {
        session?.destroy(new BelayError('CLOSED', 'the recovery has failed'));
        fruitless = progress.steps === before ? fruitless + 1 : 0;
        if (fruitless === MAX_FRUITLESS_TRIES || !hasCode(error, 'TIMEOUT', 'UNREACHABLE', 'IO', 'NO_SPACE'))
          throw withAdvice(error);
        this.host.logger.warn(`${messageOf(error)} Trying again.`);
        await sleep(this.host.clock, RETRY_MS);
      }
    }
  }

  private async claim(source: SourceConnector, { maxSilenceMs }: SourcePace): Promise<SourceSession> {
    const options = { maySend: (): boolean => !this.lease?.lost, maxSilenceMs };
    const claim = this.seizure ?? { volumeId: this.log.volumeId, epoch: this.preflight.epoch };
    try {
      return await source.open({ ...options, claim });
    } catch (error) {
      if (this.seizure || !hasCode(error, 'FENCED', 'FOREIGN')) throw error;
      const risk = `The source has had a newer owner (${messageOf(error)}): flushing may write old data over new.`;
      if (!this.options.force)
        throw new BelayError(
          'DENIED',
          `nothing was written. ${risk} Recover that owner's data instead, or give a copy of the disk as --source. Failing that, --force accepts the risk.`,
        );
      this.preflight.risks.push(risk);
      this.preflight.isStale = true;
      const volumeId = this.host.random.id();
      this.seizure = { volumeId, epoch: 1 };
      return source.open({ ...options, claim: { ...this.seizure, seize: true } });
    }
  }

  /** Records the takeover here and with the voters that answer, so that no older copy is flushed afterwards. */
  private async finish(keepsLog: boolean): Promise<boolean> {
    const { log } = this;
    const { epoch, record: newest, isStale } = this.preflight;
    const { data, folder } = this.stored;
    if (!data) {
      // No daemon starts on a damaged catalog.
      this.preflight.warnings.push(`Move ${folder.path} aside before it is used again.`);
      return true;
    }
    const key = log.isSetAside ? ASIDE_PREFIX + log.salt : LOG_PREFIX + log.volumeId;
    const kept = keepsLog ? data.catalog.get(key, logStateSchema) : undefined;
    const saves = [
      data.catalog.put(key, undefined),
      data.catalog.put(ASIDE_PREFIX + log.salt, kept),
      data.catalog.put(SHARER_KEY, undefined),
    ];
    if (newest && !isStale) {
      const { tail, layout } = log.reader;
      const final = { epoch: layout.epochOf(tail), sequence: tail };
      const record: VolumeRecord = {
        ...newest,
        epoch,
        revision: 0,
        owner: data.id,
        ...settledAs('taken-over', final),
      };
      const { name, volumeId, heartbeatTimeoutMs: timeoutMs } = record;
      const promise: StoredPromise = { promised: epoch, party: data.id, timeoutMs, record };
      saves.push(...this.note(promise, data.role === 'cache' && { record, servedEpoch: 0 }));
      await this.tolerating(saves);
      for (const { id: to, address } of allNodes(record).filter(({ id }) => id !== idIn(record, data.id))) {
        await this.voterClient
          .ask(
            address,
            { kind: 'accept', name, volumeId, to, party: data.id, epoch, timeoutMs, record },
            timeoutMs,
          )
          .catch(rethrowBug);
      }
    }
    const isNoted = await this.tolerating(saves);
    if (isNoted) removeOrphans(folder, data.catalog);
    return isNoted;
  }

  /** A cache has its own record, a replica has a voter's, and a standby has both. */
  private note(promise: StoredPromise, local: object | false): Promise<void>[] {
    const { catalog } = this.stored.data!;
    const key = PROMISE_PREFIX + promise.record!.name;
    const votes = !local || catalog.get(key, promiseSchema) !== undefined;
    return [
      ...(local ? [catalog.put(VOLUME_KEY, local)] : []),
      ...(votes ? [catalog.put(key, promise)] : []),
    ];
  }

  /** A disk that is full or failing is a reason to get the data off it. False if a save failed. */
  private async tolerating(saves: readonly Promise<void>[]): Promise<boolean> {
    try {
      await Promise.all(saves);
      return true;
    } catch (error) {
      rethrowBug(error);
      const warning = `The folder cannot be written (${messageOf(error)}). Empty it before a daemon uses it again.`;
      if (!this.preflight.warnings.includes(warning)) this.preflight.warnings.push(warning);
      return false;
    }
  }
}
