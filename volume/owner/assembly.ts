import type { VolumeRecord } from '../../heartbeat/volume-record.js';
import { Cache } from '../../src/cache/cache.js';
import type { Origin } from '../../src/read-cache/clean-reader.js';
import type { CleanReaderOptions, OpenCleanReader } from '../../src/read-cache/open.js';
import type { Claim, SourceSession } from '../../src/source/connector.js';
import { checkFingerprint, firstFingerprintBlocks, readFingerprint } from '../../src/source/fingerprint.js';
import { SourceLink } from '../../src/source/link.js';
import type { VolumeContext } from './context.js';

export interface CacheAssembly {
  /** The record as it was found. */
  readonly record: VolumeRecord;
  readonly mayDiscard: boolean;
  readonly openCleanReader: OpenCleanReader;
  changed(): void;
}

/** A read cache that was saved under this is good until someone else serves the volume. */
export function warmSeal({ volumeId, replicator }: VolumeRecord): string {
  return `${volumeId}/${replicator?.epoch}`;
}

export function readCacheOptions(
  { host, folder, source, probed, settings }: VolumeContext,
  origin: Origin,
): CleanReaderOptions {
  return {
    host,
    origin,
    sequentialCutoffBytes: settings.sequentialCutoffBytes,
    folder: folder.data.folder,
    capacityBytes: Math.max(0, settings.cacheBytes - folder.logBytes),
    room: folder.room,
    sourceKey: probed.facts.identity ?? source.uri,
  };
}

/** Joins the folder's log, a read cache and the source into a block device. */
export async function assembleCache(context: VolumeContext, parts: CacheAssembly): Promise<Cache> {
  const { host, folder, source, probed } = context;
  const { record, mayDiscard } = parts;
  const { readOnly, keepWarm } = context.settings;
  const log = folder.log!;
  let hasClaimed = false;

  const claimOf = (epoch: number): Claim => ({
    volumeId: log.volumeId,
    epoch,
    seize: mayDiscard && !hasClaimed,
    fresh: !hasClaimed && !folder.isDirty,
  });
  const validate = async (session: SourceSession): Promise<void> => {
    hasClaimed = true;
    await cache.writeBackIdle();
    await checkFingerprint(
      session,
      source.uri,
      log.samples.filter(({ block }) => !cache.isDirty(block)),
    );
    if (log.samples.length > 0) return;
    // What an earlier user left unflushed could vanish, and make the disk look like another.
    if (!readOnly && !session.info.readOnly) await session.flush();
    await log.advanceMark(
      log.mark,
      await readFingerprint(session, firstFingerprintBlocks(session.info.sizeBytes)),
    );
  };
  const link = new SourceLink(
    host,
    source,
    {
      validate,
      leasedEpoch: () => cache.leasedEpoch(),
      claim: (epoch) => (readOnly ? undefined : claimOf(epoch)),
      ioTimeoutMs: () => context.settings.ioTimeoutMs,
      changed: () => parts.changed(),
    },
    probed.facts,
    probed.info,
  );
  const received = folder.takeIndex();
  // This folder's last process may have left writes on their way to the source.
  if (folder.isDirty && (!received || (context.settings.standby && record.replicator?.id === folder.data.id)))
    link.pause();
  const wasLastHere = record.state === 'released' && record.replicator?.id === folder.data.id;
  const cache: Cache = await Cache.open({
    host,
    log,
    received,
    link,
    readOnly,
    tunables: () => context.settings,
    openCleanReader: (origin) =>
      parts.openCleanReader({
        ...readCacheOptions(context, origin),
        seal: keepWarm && wasLastHere ? warmSeal(record) : undefined,
      }),
  });
  return cache;
}
