import { allVoters, type VolumeRecord } from '../../heartbeat/volume-record.js';
import type { FolderRole } from '../../src/folder/data-folder.js';
import type { Host } from '../../src/host/host.js';
import { checkRecords } from '../../src/log/scrub.js';
import { HistoryFlush } from '../promotion/flush.js';
import { StoredFolder, type StoredLog } from './stored-folder.js';

export interface LogReport {
  /** `belay recover --name` takes this too. */
  readonly id: string;
  readonly volumeId: string;
  /** Absent if the catalog no longer knows the volume. */
  readonly name?: string;
  /** The volume went on without it. */
  readonly setAside: boolean;
  /** Its host was rebooted while it was open, so writes that were not flushed may be missing. */
  readonly mayLackTail: boolean;
  readonly mark: number;
  readonly tail: number;
  readonly tailEpoch: number;
  readonly dirtyBytes: number;
  /** Records with a bad checksum, superseded or not. */
  readonly damagedRecords: number;
  readonly missingRecords: number;
  /** By the writer's wall clock. */
  readonly oldestWriteMs?: number;
  readonly newestWriteMs?: number;
}

export interface VolumeReport extends Pick<
  VolumeRecord,
  'name' | 'volumeId' | 'state' | 'epoch' | 'acks' | 'unprotected'
> {
  readonly source: string;
  /** The host of the last replicator. */
  readonly owner?: string;
  readonly voters: readonly string[];
  readonly inSync: readonly string[];
}

export interface FolderReport {
  readonly path: string;
  /** Absent if the catalog is damaged: the logs are then told from their own records. */
  readonly role?: FolderRole;
  readonly volumes: readonly VolumeReport[];
  readonly logs: readonly LogReport[];
}

/** Reads and checks every dirty record. */
export function inspectFolder(host: Host, path: string): Promise<FolderReport> {
  return StoredFolder.with(host, path, async (stored) => {
    const logs: LogReport[] = [];
    for (const log of stored.logs) logs.push(await describeLog(stored, log));
    return {
      path,
      role: stored.data?.role,
      volumes: stored.volumes.map(({ record }) => describeVolume(record)),
      logs,
    };
  });
}

function describeVolume(record: VolumeRecord): VolumeReport {
  const { name, volumeId, state, epoch, acks, unprotected } = record;
  const [voters, inSync] = [allVoters(record), record.inSync].map((nodes) =>
    nodes.map(({ address }) => address),
  );
  return {
    name,
    volumeId,
    state,
    epoch,
    acks,
    unprotected,
    voters,
    inSync,
    source: record.source.uri,
    owner: record.replicator?.host,
  };
}

export async function describeLog(stored: StoredFolder, log: StoredLog): Promise<LogReport> {
  const { reader, history } = log;
  const { mark, tail } = reader;
  const { dirtyBytes, missingRecords } = await HistoryFlush.plan(history, stored.clock);
  let damagedRecords = 0;
  for (let first = mark + 1; first <= tail;) {
    const { next, damaged } = await checkRecords(reader, first);
    if (damaged && reader.layout.spanOf(damaged)) damagedRecords++;
    first = next;
  }
  return {
    id: log.salt,
    volumeId: log.volumeId,
    name: stored.volumeOf(log)?.record.name,
    setAside: log.isSetAside,
    mayLackTail: log.isSuspect,
    mark,
    tail,
    tailEpoch: reader.layout.epochOf(tail),
    dirtyBytes,
    damagedRecords,
    missingRecords,
    oldestWriteMs: (await reader.readHeaders(mark + 1)).at(0)?.wallMs,
    newestWriteMs: (await reader.readHeaders(tail)).at(0)?.wallMs,
  };
}
