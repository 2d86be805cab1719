// From the keys that users write to the settings that the replicator takes.
import { DEFAULT_COPIES } from '../fleet/limits.js';
import { MAX_VOTERS } from '../heartbeat/volume-record.js';
import { defaultVolumeName, locate } from '../sources/locate.js';
import type { Tunables, VolumeSettings } from '../src/control/settings.js';
import { refuse } from '../src/errors.js';
import { formatBytes } from '../src/util/units.js';
import { checkCaching, peerAddressOf, type PeeringValues } from './caching.js';
import { type Layer, resolveSettings } from './layers.js';
import { overlapsAmong, type Use } from './overlaps.js';
import { type SERVE_SETTINGS, VOLUME_SETTINGS } from './schema.js';
import type { Values } from './setting.js';

export type VolumeValues = Values<typeof VOLUME_SETTINGS> & {
  readonly source: string | readonly string[];
  readonly cache: string;
  readonly name: string;
};

export function tunablesOf(values: VolumeValues): Tunables {
  return {
    mode: values.mode,
    replication: values.replication,
    acks: values.acks,
    hotAcks: values['hot-acks'],
    copies: values.copies,
    maxLagBytes: values['max-lag'],
    onDegraded: values['on-degraded'],
    ioTimeoutMs: values['io-timeout'],
    writebackDelayMs: values['writeback-delay'],
    writebackRate: values['writeback-rate'],
    writebackOrder: values['writeback-order'],
  };
}

export function volumeSettingsOf(values: VolumeValues): VolumeSettings {
  return {
    name: values.name,
    cachePath: values.cache,
    cacheBytes: values['cache-size'],
    logBytes: values['log-size'],
    replicas: values.replica,
    witnesses: values.witness,
    ...tunablesOf(values),
    heartbeatTimeoutMs: values['heartbeat-timeout'],
    sequentialCutoffBytes: values['sequential-cutoff'],
    readOnly: values['read-only'],
    keepWarm: values['keep-warm'],
    standby: values.standby,
    takeOver: values['take-over'],
    discardDirty: values['discard-dirty'],
  };
}

function repeated<Item>(items: readonly Item[]): Item | undefined {
  return items.find((item, at) => items.indexOf(item) !== at);
}

export function checkVolume(values: VolumeValues): void {
  const { 'cache-size': cacheBytes, 'log-size': logBytes = 0 } = values;
  if (logBytes > cacheBytes) {
    refuse(
      `log-size (${formatBytes(logBytes)}) is a part of cache-size (${formatBytes(cacheBytes)}), and cannot be larger.`,
    );
  }
  if (values.standby && (values['read-only'] || values['cache-policy'] === 'c2p'))
    refuse('A standby may come to own the volume, so --standby goes with neither --read-only nor c2p.');
  const voters = [...values.replica, ...values.witness];
  if (repeated(voters))
    refuse(`${repeated(voters)} is in the circle twice. Name each peer once, as a replica or as a witness.`);
  if (voters.length > MAX_VOTERS)
    refuse(`A circle has ${MAX_VOTERS} replicas and witnesses at most, not ${voters.length}.`);
}

/** Either etcd picks a volume's circle, or the settings name it. */
export function checkFleetChoice({ copies, replica, witness }: VolumeValues, isInFleet: boolean): void {
  if (!isInFleet && copies !== undefined)
    refuse('--copies is for a fleet. Give --etcd, or name each replica with --replica.');
  if (isInFleet && replica.length + witness.length > 0)
    refuse(
      'With --etcd, replicas are picked for you, and etcd is the witness. Leave --replica and --witness out.',
    );
}

function volumeOf(layers: readonly Layer[], home: Layer): VolumeValues {
  const values = resolveSettings(VOLUME_SETTINGS, layers);
  const source =
    values.source ??
    refuse(`${home.spell('source')} is missing. Name the disk to cache, such as nbd://HOST/EXPORT.`);
  const cache = values.cache ?? refuse(`${home.spell('cache')} is missing. Name a folder on the local SSD.`);
  // A striped disk goes by its first member.
  const volume = { ...values, source, cache, name: values.name ?? defaultVolumeName([source].flat()[0]) };
  checkVolume(volume);
  return volume;
}

function checkDefaultExport(wanted: string | undefined, volumes: readonly VolumeValues[]): void {
  if (wanted !== undefined && !volumes.some(({ name }) => name === wanted))
    refuse(`default-export names "${wanted}", but no volume has that name.`);
}

export function checkDistinct(volumes: readonly VolumeValues[]): void {
  const own = {
    source: volumes.flatMap(({ source }) => source).map((uri) => JSON.stringify(locate(uri))),
    name: volumes.map(({ name }) => name),
    cache: volumes.map(({ cache }) => cache),
    attach: volumes.flatMap(({ attach }) => (attach && attach !== 'auto' ? attach : [])),
  };
  for (const [key, values] of Object.entries(own)) {
    if (repeated(values))
      refuse(`Two volumes have the same ${key}. Give each its own, in its [[volume]] table.`);
  }
}

/** One for each `[[volume]]` table, which stands between the variables and `[serve]`; with no table, one or none. */
export function volumesOf({
  layers,
  volumeTables,
}: Record<'layers' | 'volumeTables', readonly Layer[]>): VolumeValues[] {
  const isUnset = (key: string): boolean => layers.every(({ values }) => values[key] === undefined);
  const mayBeEmpty = layers.some(({ origin }) => origin === 'file') && isUnset('source') && isUnset('cache');
  if (volumeTables.length === 0) return mayBeEmpty ? [] : [volumeOf(layers, layers[0])];
  const given = layers.filter(({ origin }) => origin !== 'file');
  const volumes = volumeTables.map((table) =>
    volumeOf([...given, table, ...layers.slice(given.length)], table),
  );
  checkDistinct(volumes);
  if (volumes.length > 1 && volumes[0]['discard-dirty']) {
    refuse(
      '--discard-dirty would apply to every volume. Start the one that it is meant for by itself, from a file with only its [[volume]] table.',
    );
  }
  return volumes;
}

/** Where a `belay serve` with --capacity keeps other hosts' copies. */
export function replicaFolderOf(values: PeeringValues, volumes: readonly VolumeValues[]): string | undefined {
  if (values.capacity === undefined) return undefined;
  return values['replica-dir'] ?? (volumes.length > 0 ? `${volumes[0].cache}.replica` : undefined);
}

/** Standbys add themselves to a circle, so their number is not known. */
function unmetAcks({ name, acks = 0, replica, standby, copies }: VolumeValues, isInFleet: boolean): string[] {
  const replicas = isInFleet ? (copies ?? DEFAULT_COPIES) : replica.length;
  if (acks <= replicas || standby) return [];
  const [has, wayOut] = isInFleet
    ? ['copies is', 'Raise copies']
    : ['its replicas number', 'Name more replicas'];
  return [
    `${name} has acks = ${acks}, but ${has} ${replicas}, so it would always be degraded. ${wayOut}, or lower acks.`,
  ];
}

export interface CheckedServe {
  readonly volumes: VolumeValues[];
  readonly uses: readonly Use[];
  /** What keeps a volume from working as it is set, but not from starting: its stored circle may be larger. */
  readonly flaws: readonly string[];
}

/** The checks of `belay serve`, at a start, at a reload and for `belay config check`. They open nothing. */
export function checkServe(
  values: Values<typeof SERVE_SETTINGS>,
  configuration: Parameters<typeof volumesOf>[0],
): CheckedServe {
  const volumes = volumesOf(configuration);
  const isInFleet = values.etcd.length > 0;
  for (const volume of volumes) {
    checkFleetChoice(volume, isInFleet);
    checkCaching(volume, values);
  }
  checkDefaultExport(values['default-export'], volumes);
  const [peerAddress, replicaFolder] = [peerAddressOf(values, volumes), replicaFolderOf(values, volumes)];
  const uses: Use[] = [
    { by: 'listen', address: values.listen },
    { by: 'admin', address: values.admin },
    ...(peerAddress ? [{ by: 'peer-listen', address: peerAddress }] : []),
    ...volumes.map(({ name, cache }) => ({ by: `cache of ${name}`, folder: cache })),
    ...(replicaFolder ? [{ by: 'replica-dir', folder: replicaFolder }] : []),
  ];
  const overlaps = overlapsAmong(uses);
  if (overlaps.length > 0) refuse(overlaps.join('\n'));
  return { volumes, uses, flaws: volumes.flatMap((volume) => unmetAcks(volume, isInFleet)) };
}
