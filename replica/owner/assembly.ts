import { isSettled, type VolumeRecord } from '../../heartbeat/volume-record.js';
import type { DeviceInfo } from '../../src/block-device.js';
import { Cache } from '../../src/dirty/cache.js';
import type { Protection } from '../../src/dirty/protection.js';
import { BelayError } from '../../src/errors.js';
import type { Host } from '../../src/host.js';
import type { OpenCleanReader } from '../../src/read-cache/open.js';
import type { Claim, SourceConnector, SourceFacts, SourceSession } from '../../src/source/connector.js';
import { SourceLink } from '../../src/source/link.js';
import { checkSamples, firstSampleBlocks, readSamples } from '../../src/source/samples.js';
import type { VolumeSettings } from '../settings.js';
import type { CacheFolder } from './cache-folder.js';

export interface SourceLook {
  readonly facts: SourceFacts;
  readonly info: DeviceInfo;
}

/** Looks at the source, and changes nothing there. */
export async function lookAtSource(
  source: SourceConnector,
  { readOnly }: VolumeSettings,
  { record }: CacheFolder,
): Promise<SourceLook> {
  const session = await source.open({ isFirstLook: true });
  const { facts, info } = session;
  await session.close();
  // A volume that has been written to may have dirty data, which must be served until the source takes it.
  if (info.readOnly && !readOnly && (!record || isSettled(record))) throw readOnlySource(source);
  return { facts, info };
}

function readOnlySource({ uri }: SourceConnector): BelayError {
  return new BelayError(
    'BAD_SETTING',
    `${uri} is read-only. Serve it with --read-only, or make it writable.`,
  );
}

export interface CacheAssembly {
  readonly host: Host;
  readonly folder: CacheFolder;
  readonly source: SourceConnector;
  readonly look: SourceLook;
  readonly protection: Protection;
  /** The record as it was found. */
  readonly record: VolumeRecord;
  readonly openCleanReader: OpenCleanReader;
  settings(): VolumeSettings;
  changed(): void;
}

/** A read cache that was saved under this is good until someone else serves the volume. */
export function warmSeal({ volumeId, replicator }: VolumeRecord): string {
  return `${volumeId}/${replicator?.epoch}`;
}

/** Joins the folder's log, a read cache and the source into a block device. */
export async function assembleCache(parts: CacheAssembly): Promise<{ cache: Cache; link: SourceLink }> {
  const { host, folder, source, look, protection, record } = parts;
  const { readOnly, discardDirty, keepWarm, cacheBytes, sequentialCutoffBytes } = parts.settings();
  const log = folder.log!;
  let hasClaimed = false;

  const claimOf = (epoch: number): Claim => ({
    volumeId: log.volumeId,
    epoch,
    seize: discardDirty && !hasClaimed,
    fresh: !hasClaimed && !folder.isDirty,
  });
  const vet = async (session: SourceSession): Promise<void> => {
    hasClaimed = true;
    await cache.writeBack.idle();
    await checkSamples(
      session,
      source.uri,
      log.samples.filter(({ block }) => cache.dirty.index.find(block) < 0),
    );
    if (log.samples.length > 0) return;
    // What an earlier user left unflushed could vanish, and make the disk look like another.
    if (!readOnly && !session.info.readOnly) await session.flush();
    await log.advanceMark(log.mark, await readSamples(session, firstSampleBlocks(session.info.sizeBytes)));
  };
  const link = new SourceLink(
    host,
    source,
    {
      vet,
      leasedEpoch: () => protection.leasedEpoch(),
      claim: (epoch) => (readOnly ? undefined : claimOf(epoch)),
      ioTimeoutMs: () => parts.settings().ioTimeoutMs,
      changed: () => parts.changed(),
    },
    look.facts,
    look.info,
  );
  const received = folder.takeReceived();
  // A handover leaves no write on its way to the source.
  if (folder.isDirty && !received) link.pause();
  const wasLastHere = record.state === 'released' && record.replicator?.id === folder.data.id;
  const cache = await Cache.open({
    host,
    log,
    received,
    link,
    protection,
    readOnly,
    tunables: () => parts.settings(),
    openCleanReader: (origin) =>
      parts.openCleanReader({
        host,
        origin,
        sequentialCutoffBytes,
        folder: folder.data.folder,
        capacityBytes: Math.max(0, cacheBytes - folder.logBytes),
        room: folder.room,
        sourceKey: look.facts.identity ?? source.uri,
        seal: keepWarm && wasLastHere ? warmSeal(record) : undefined,
      }),
  });
  return { cache, link };
}
