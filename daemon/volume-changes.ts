// The steps from the volumes that a daemon serves to those that its configuration names.
import { setTimeout as delay } from 'node:timers/promises';
import { LIVE_SETTINGS, VOLUME_SETTINGS } from '../settings/schema.js';
import { checkDistinct, type VolumeValues } from '../settings/volumes.js';
import { allFinished, inParallel } from '../src/util/in-parallel.js';
import { changedKeys, type Plan, type Step } from './plan.js';
import type { VolumeSlot } from './volume-slot.js';

const LIVE_KEYS = [...Object.keys(LIVE_SETTINGS), 'on-promote', 'on-demote'];
const CIRCLE_KEYS = ['replica', 'witness'];
/** Many starts at once would hold up the volumes that serve, and each other. */
const MAX_STARTS = 2;
/** A start that takes longer is waiting for a peer or a source, and lets the next one begin. */
const TURN_MS = 3000;

export interface VolumeSet {
  readonly slots: readonly VolumeSlot[];
  /** False if it needs a port or a service that the daemon was started without. */
  canServe(values: VolumeValues): boolean;
  /** Resolves once it is served. It rejects if the first try fails, though the volume stays and tries again. */
  start(values: VolumeValues): Promise<void>;
  /** Drains it first. */
  remove(name: string): Promise<void>;
  /** Closes a volume that is not serving. */
  abandon(name: string): Promise<void>;
}

export function planVolumes(set: VolumeSet, wanted: readonly VolumeValues[]): Plan {
  const plan: Plan = { steps: [], needsRestart: [] };
  const slotOf = (name: string): VolumeSlot | undefined =>
    set.slots.find((slot) => slot.values.name === name);
  // Removals come first, and a failed one ends the reload: a new volume may take over a source or a folder.
  for (const { name } of set.slots.map(({ values }) => values))
    if (!wanted.some((values) => values.name === name))
      plan.steps.push({ change: `drain and remove the volume ${name}`, apply: () => set.remove(name) });
  const kept: VolumeValues[] = [];
  const starting: VolumeValues[] = [];
  for (const values of wanted) {
    const slot = slotOf(values.name);
    if (slot && !mayStartAnew(slot, values)) {
      kept.push(slot.values);
      planChange(plan, slot, values);
    } else if (set.canServe(values)) starting.push(values);
    else {
      kept.push(...(slot ? [slot.values] : []));
      plan.needsRestart.push(`the volume ${values.name}, for its peer port`);
    }
  }
  checkDistinct([...kept, ...starting]);
  if (starting.length > 0) plan.steps.push(startStep(set, starting));
  return plan;
}

/** One step, so that one whose source is down holds up no other. */
function startStep(set: VolumeSet, volumes: readonly VolumeValues[]): Step {
  const names = volumes.map(({ name }) => name);
  return {
    change: `start the volume${names.length > 1 ? 's' : ''} ${names.join(', ')}`,
    async apply() {
      await Promise.all(names.map((name) => set.abandon(name)));
      const starts: Promise<void>[] = [];
      await inParallel(MAX_STARTS, volumes.values(), async (values) => {
        const start = set.start(values);
        starts.push(start);
        await Promise.race([Promise.allSettled([start]), delay(TURN_MS, undefined, { ref: false })]);
      });
      await allFinished(starts);
    },
  };
}

/** Flags that speak for one start are no difference. */
function changedSettings(present: VolumeValues, wanted: VolumeValues): (keyof VolumeValues)[] {
  return changedKeys(present, wanted).filter((key) => !VOLUME_SETTINGS[key].flagOnly);
}

/** Dirty data ties a volume to its cache and its source. */
function mayStartAnew(slot: VolumeSlot, wanted: VolumeValues): boolean {
  const { is } = slot.state;
  const changed = changedSettings(slot.values, wanted);
  if (is === 'serving' || (changed.length === 0 && (is === 'opening' || is === 'starting'))) return false;
  return slot.status().dirtyBytes === 0 || !changed.some((key) => key === 'cache' || key === 'source');
}

function planChange(plan: Plan, slot: VolumeSlot, wanted: VolumeValues): void {
  const { name } = wanted;
  const volume = slot.state.is === 'serving' ? slot.state.volume : undefined;
  const present = volume?.values ?? slot.values;
  const changed = changedSettings(present, wanted);
  const isLive = (key: string): boolean =>
    volume !== undefined &&
    (CIRCLE_KEYS.includes(key) ? volume.isOwner : LIVE_KEYS.includes(key)) &&
    !(present.standby && key.endsWith('-size'));
  plan.needsRestart.push(...changed.filter((key) => !isLive(key)).map((key) => `${key} of ${name}`));
  const live = changed.filter(isLive);
  if (!volume || live.length === 0) return;
  const apply = async (): Promise<void> => {
    if (live.some((key) => CIRCLE_KEYS.includes(key))) {
      const { replicas, witnesses } = volume.status();
      const [isReplica, isWitness] = [replicas, witnesses].map(
        (peers) => (peer: string) => peers.some(({ address }) => address === peer),
      );
      const dropped = [...present.replica, ...present.witness].filter(
        (peer) => ![...wanted.replica, ...wanted.witness].includes(peer),
      );
      const change = {
        addReplicas: wanted.replica.filter((peer) => !isReplica(peer)),
        addWitnesses: wanted.witness.filter((peer) => !isWitness(peer)),
        remove: dropped.filter((peer) => isReplica(peer) || isWitness(peer)),
      };
      await volume.changeCircle(change).finally(() => slot.noteCircle());
    }
    await volume.set(Object.fromEntries(live.map((key) => [key, wanted[key]])));
  };
  plan.steps.push({ change: `change ${live.join(', ')} of ${name}`, apply });
}
