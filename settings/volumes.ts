// From the keys that users write to the settings that the replicator takes.
import { MAX_VOTERS } from '../heartbeat/volume-record.js';
import { defaultVolumeName, locate } from '../sources/locate.js';
import type { Tunables, VolumeSettings } from '../src/control/settings.js';
import { refuse } from '../src/errors.js';
import { formatBytes } from '../src/util/units.js';
import { type Layer, resolveSettings } from './layers.js';
import { VOLUME_SETTINGS } from './schema.js';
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

export function checkDefaultExport(wanted: string | undefined, volumes: readonly VolumeValues[]): void {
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

/** One for each `[[volume]]` table, which stands between the variables and `[serve]`; with no table, one. */
export function volumesOf({
  layers,
  volumeTables,
}: Record<'layers' | 'volumeTables', readonly Layer[]>): VolumeValues[] {
  if (volumeTables.length === 0) return [volumeOf(layers, layers[0])];
  const given = layers.filter(({ origin }) => origin !== 'file');
  const volumes = volumeTables.map((table) =>
    volumeOf([...given, table, ...layers.slice(given.length)], table),
  );
  checkDistinct(volumes);
  if (volumes.length > 1 && volumes[0]['discard-dirty']) {
    refuse('--discard-dirty would apply to every volume. Start the one that it is meant for by itself.');
  }
  return volumes;
}
