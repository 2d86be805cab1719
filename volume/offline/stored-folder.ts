import { outranks, type VolumeRecord } from '../../heartbeat/volume-record.js';
import { PROMISE_PREFIX, promiseSchema } from '../../heartbeat/voter.js';
import { History } from '../../replica/copies.js';
import { stateOf } from '../../replica/replica-log.js';
import { ignoring } from '../../src/errors.js';
import { type DataFolder, openDataFolder } from '../../src/folder/data-folder.js';
import { type LogName, parseLogFileName } from '../../src/folder/log-name.js';
import type { Clock } from '../../src/host/clock.js';
import type { Folder } from '../../src/host/disk.js';
import type { Host } from '../../src/host/host.js';
import { LogReader } from '../../src/log/reader.js';
import type { Epoch } from '../../src/log/record.js';
import { recoverLog } from '../../src/log/recovery.js';
import type { Segment } from '../../src/log/segment.js';
import { ASIDE_PREFIX, LOG_PREFIX, type LogState, statesUnder } from '../../src/log/state.js';
import { localVolumeSchema, VOLUME_KEY } from '../folder/stored-volume.js';
import { salvaging } from './salvage.js';

export interface StoredVolume {
  readonly record: VolumeRecord;
  /** That the folder has known of. */
  readonly highestEpoch: Epoch;
  /** 0 on a replica. */
  readonly servedEpoch: Epoch;
}

export interface StoredLog extends LogName {
  readonly isSetAside: boolean;
  readonly isSuspect: boolean;
  /** Those of its files in which the disk has failed to read a block so far. */
  readonly unreadableFiles: ReadonlySet<string>;
  readonly reader: LogReader;
  readonly history: History;
}

/** A cache or replica folder that no daemon is using, read without changing a record, even if its catalog is lost. */
export class StoredFolder {
  readonly volumes: StoredVolume[] = [];
  readonly logs: StoredLog[] = [];
  private readonly segments: Segment[] = [];

  private constructor(
    readonly clock: Clock,
    readonly folder: Folder,
    /** Undefined if the catalog is damaged. */
    readonly data: DataFolder | undefined,
  ) {}

  static async with<T>(host: Host, path: string, use: (stored: StoredFolder) => Promise<T>): Promise<T> {
    const data = await openDataFolder(host, path).catch(ignoring('DAMAGED'));
    const folder = data?.folder ?? (await host.disk.openFolder(path, { mayBeReadOnly: true }));
    const stored = new StoredFolder(host.clock, folder, data);
    try {
      await stored.load(host);
      return await use(stored);
    } finally {
      for (const segment of stored.segments) segment.file.close();
      await (data ?? stored.folder).close();
    }
  }

  volumeOf({ volumeId }: Pick<LogName, 'volumeId'>): StoredVolume | undefined {
    return this.volumes.find(({ record }) => record.volumeId === volumeId);
  }

  private async load(host: Host): Promise<void> {
    const catalog = this.data?.catalog;
    if (!catalog) {
      const names = new Map(
        this.folder
          .list()
          .flatMap((file) => parseLogFileName(file) ?? [])
          .map((name) => [name.salt, name]),
      );
      for (const name of names.values()) await this.loadLog(host, name, undefined, false);
      return;
    }
    const local = catalog.get(VOLUME_KEY, localVolumeSchema);
    if (local) {
      const { record, servedEpoch, recoveryEpoch = 0 } = local;
      this.volumes.push({ record, servedEpoch, highestEpoch: Math.max(record.epoch, recoveryEpoch) });
    }
    for (const name of catalog.keysUnder(PROMISE_PREFIX)) {
      const { record, promised } = catalog.get(PROMISE_PREFIX + name, promiseSchema)!;
      if (record) this.add({ record, servedEpoch: 0, highestEpoch: Math.max(record.epoch, promised) });
    }
    for (const state of statesUnder(catalog, LOG_PREFIX)) await this.loadLog(host, state, state, false);
    for (const state of statesUnder(catalog, ASIDE_PREFIX)) await this.loadLog(host, state, state, true);
  }

  /** A standby's folder has two records of its volume: the one that it served under, and its voter's. */
  private add(voted: StoredVolume): void {
    const served = this.volumeOf(voted.record);
    if (!served) return void this.volumes.push(voted);
    this.volumes[this.volumes.indexOf(served)] = {
      record: outranks(voted.record, served.record) ? voted.record : served.record,
      servedEpoch: served.servedEpoch,
      highestEpoch: Math.max(served.highestEpoch, voted.highestEpoch),
    };
  }

  private async loadLog(
    { disk }: Host,
    { volumeId, salt }: LogName,
    state: LogState | undefined,
    isSetAside: boolean,
  ): Promise<void> {
    const unreadableFiles = new Set<string>();
    const { layout, gaps, segments, lostRecords } = await recoverLog(
      salvaging(this.folder, (file) => unreadableFiles.add(file)),
      { volumeId, salt },
      state ?? { mark: undefined, durable: 0 },
    );
    this.segments.push(...segments);
    const reader = new LogReader(layout, gaps);
    const suspect = !state || state.suspect || lostRecords || (state.bootId ?? disk.bootId) !== disk.bootId;
    const copy = {
      ...stateOf(reader),
      samples: state?.samples ?? [],
      suspect,
      broken: gaps.length > 0,
    };
    this.logs.push({
      volumeId,
      salt,
      isSetAside,
      isSuspect: suspect,
      unreadableFiles,
      reader,
      history: new History([{ state: copy, log: reader }]),
    });
  }
}
