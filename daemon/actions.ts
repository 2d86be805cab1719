// What the commands that act on a volume do inside the daemon.
import type { DrainResult } from '../admin/action.js';
import type { Handlers } from '../admin/routes.js';
import { resolveSettings } from '../settings/layers.js';
import { CIRCLE_SETTINGS, SET_SETTINGS } from '../settings/schema.js';
import type { Progress, VerifyReport } from '../src/control/status.js';
import { BelayError, refuse } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';
import { allFinished } from '../src/util/in-parallel.js';
import { didYouMean } from '../src/util/suggest.js';
import type { ServedVolume } from './served-volume.js';
import type { Snapshots } from './snapshots.js';
import type { VolumeFront } from './volume-front.js';
import type { VolumeSlot } from './volume-slot.js';

const PROGRESS_PERIOD_MS = 250;

const namesOf = (volumes: readonly VolumeSlot[]): string =>
  volumes.map(({ values }) => values.name).join(', ');

function select(volumes: readonly VolumeSlot[] | undefined, name: unknown): readonly VolumeSlot[] {
  if (!volumes)
    throw new BelayError('NOT_FOUND', 'The daemon is still opening its cache. Try again in a moment.');
  const named = volumes.filter(({ values }) => name === undefined || values.name === name);
  if (named.length > 0 || name === undefined) return named;
  throw new BelayError(
    'NOT_FOUND',
    `No volume is named ${JSON.stringify(name)}. This daemon serves ${namesOf(volumes) || 'none'}.`,
  );
}

function selectOne(all: readonly VolumeSlot[] | undefined, name: unknown, verb: string): VolumeSlot {
  const volumes = select(all, name);
  if (volumes.length === 0) throw new BelayError('NOT_FOUND', `This daemon has no volume to ${verb}.`);
  if (volumes.length > 1) refuse(`Say which volume to ${verb}, with --name: ${namesOf(volumes)}.`);
  return volumes[0];
}

/** Reports how much of what is dirty now has gone, until `work` settles. */
export async function watchDrain(
  volumes: readonly ServedVolume[],
  work: () => Promise<unknown>,
  onProgress: (progress: Progress) => void,
): Promise<DrainResult> {
  const starts = volumes.map((volume) => {
    const { dirtyBytes, counters } = volume.status();
    return { volume, dirtyBytes, backBytes: counters.writtenBackBytes };
  });
  const totalBytes = starts.reduce((sum, { dirtyBytes }) => sum + dirtyBytes, 0);
  // Clients that go on writing keep the dirty count up, so what was written back counts too.
  const doneOf = ({ volume, dirtyBytes, backBytes }: (typeof starts)[number]): number => {
    const now = volume.status();
    return Math.min(
      dirtyBytes,
      Math.max(0, dirtyBytes - now.dirtyBytes, now.counters.writtenBackBytes - backBytes),
    );
  };
  const ticker = setInterval(
    () => onProgress({ doneBytes: starts.reduce((sum, start) => sum + doneOf(start), 0), totalBytes }),
    PROGRESS_PERIOD_MS,
  );
  try {
    await work();
  } finally {
    clearInterval(ticker);
  }
  return { drainedBytes: totalBytes };
}

async function set(slot: VolumeSlot, request: Record<string, unknown>, logger: Logger): Promise<void> {
  const { volume } = slot;
  const known = Object.keys(SET_SETTINGS);
  for (const key of Object.keys(request)) {
    if (!known.includes(key)) refuse(`"${key}" cannot be changed while serving.${didYouMean(key, known)}`);
  }
  const values = resolveSettings(SET_SETTINGS, [
    { origin: 'flag', values: request, folder: '/', spell: (key) => `--${key}` },
  ]);
  const { 'add-replica': addReplicas, 'add-witness': addWitnesses, remove, force } = values;
  if (force && !remove) refuse('--force goes with --remove.');
  const changes = Object.entries(values).filter(([key]) => key in request && !(key in CIRCLE_SETTINGS));
  if (addReplicas || addWitnesses || remove)
    await volume.changeCircle({ addReplicas, addWitnesses, remove, force }).finally(() => slot.noteCircle());
  if (changes.length > 0) await volume.set(Object.fromEntries(changes));
  logger.info(
    `Changed ${volume.values.name}: ${Object.entries(request)
      .map(([key, value]) => `${key} ${String(value)}`)
      .join(', ')}.`,
  );
}

export function volumeActions(
  /** Undefined until the daemon has begun to open them. */
  all: () => readonly VolumeSlot[] | undefined,
  fronts: ReadonlyMap<string, VolumeFront>,
  snapshots: Snapshots,
  logger: Logger,
): Handlers {
  return {
    drain({ name }, onProgress) {
      const slots = select(all(), name);
      const volumes = slots.flatMap(({ state }) => ('volume' in state ? state.volume : []));
      // One that cannot be drained fails the action, but only once the others are clean.
      const drainAll = (): Promise<void> => allFinished(slots.map(async (slot) => slot.volume.drain()));
      return watchDrain(volumes, drainAll, onProgress);
    },
    set: ({ name, ...request }) => set(selectOne(all(), name, 'change'), request, logger).then(() => null),
    async handover({ name, to }, onProgress) {
      const { volume } = selectOne(all(), name, 'hand over');
      return (fronts.get(volume.values.name) ?? volume.serving).handOver(to, onProgress);
    },
    async grow({ name, sizeBytes }) {
      const { volume } = selectOne(all(), name, 'grow');
      const formerBytes = volume.status().sizeBytes;
      await volume.grow(sizeBytes);
      await fronts.get(volume.values.name)?.attachment?.keeper?.followSize();
      return { formerBytes, sizeBytes: volume.status().sizeBytes };
    },
    'snapshot-begin'({ id, names = [] }) {
      const given = [...new Set([names].flat())];
      const slots = (given.length > 0 ? given : [undefined]).map((name) => selectOne(all(), name, 'cut'));
      const volumes = slots.map(({ volume }) => volume);
      return snapshots.begin(id, volumes);
    },
    'snapshot-renew': ({ id }) => snapshots.renew(id),
    'snapshot-end': ({ id }) => snapshots.end(id),
    async verify({ name }, onProgress) {
      const reports: (VerifyReport & { name: string })[] = [];
      for (const { volume } of select(all(), name))
        reports.push({ name: volume.values.name, ...(await volume.serving.verify(onProgress)) });
      return reports;
    },
  };
}
