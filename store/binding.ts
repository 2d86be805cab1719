// The epoch fence's decisions, with no I/O.
import { BelayError } from '../src/errors.js';
import type { Claim } from '../src/source/connector.js';

/** Apart, so that no number of passing volumes pushes out one that was seized from. Both fit in a state file. */
const MAX_PLAIN_VOLUMES = 32;
const MAX_SEIZED_VOLUMES = 64;

export interface KnownVolume {
  readonly volumeId: string;
  /** The highest that it has claimed. */
  readonly epoch: number;
  /** The disk was taken from it, so its dirty data counts as discarded. */
  readonly seized?: true;
}

export interface Binding {
  /** Whether the first of `volumes` has the disk. */
  readonly bound: boolean;
  /** The volumes that have had it, latest first. A release does not forget one. */
  readonly volumes: readonly KnownVolume[];
  /** A volume that was seized from has left the list, so any unknown volume may be that one. */
  readonly forgotSeized?: true;
}

export const UNBOUND: Binding = { bound: false, volumes: [] };

export function holderOf(binding: Binding): KnownVolume | undefined {
  return binding.bound ? binding.volumes[0] : undefined;
}

/** Throws FOREIGN or FENCED if the claim is refused. */
export function afterClaim(binding: Binding, claim: Claim): Binding {
  const { volumeId, epoch } = claim;
  const holder = holderOf(binding);
  checkNotDiscarded(binding, claim);
  if (holder && holder.volumeId !== volumeId && !claim.seize) {
    throw new BelayError(
      'FOREIGN',
      `The store is bound to another volume (${holder.volumeId}), which may have dirty data for it. Serve that volume and stop it cleanly, which frees the store. If a takeover or \`belay recover\` has flushed its data, or that is gone for good, --discard-dirty takes the store from it.`,
    );
  }
  checkEpoch(binding, claim);
  const others = binding.volumes
    .filter((volume) => volume.volumeId !== volumeId)
    .map((volume): KnownVolume => (volume === holder ? { ...volume, seized: true } : volume));
  const volumes: KnownVolume[] = [{ volumeId, epoch }, ...others];
  const seized = volumes.filter((volume) => volume.seized);
  const plain = volumes.filter((volume) => !volume.seized);
  const forgotten = new Set([...seized.slice(MAX_SEIZED_VOLUMES), ...plain.slice(MAX_PLAIN_VOLUMES)]);
  return {
    ...binding,
    ...(seized.length > MAX_SEIZED_VOLUMES && { forgotSeized: true }),
    bound: true,
    volumes: volumes.filter((volume) => !forgotten.has(volume)),
  };
}

/** Throws FENCED for an old epoch. A volume that does not have the disk changes nothing, so it can be repeated. */
export function afterRelease(binding: Binding, claim: Claim): Binding {
  checkEpoch(binding, claim);
  return holderOf(binding)?.volumeId === claim.volumeId ? { ...binding, bound: false } : binding;
}

function checkEpoch(binding: Binding, { volumeId, epoch }: Claim): void {
  const highest = binding.volumes.find((volume) => volume.volumeId === volumeId)?.epoch ?? epoch;
  if (epoch < highest) {
    throw new BelayError(
      'FENCED',
      `The store has seen epoch ${highest} of this volume, so it refuses epoch ${epoch}.`,
    );
  }
}

/** No epoch and no seizing brings discarded data back: --discard-dirty keeps a log that is otherwise usable. */
function checkNotDiscarded(binding: Binding, { volumeId, epoch, fresh }: Claim): void {
  const known = binding.volumes.find((volume) => volume.volumeId === volumeId);
  // `recover --force`, and a new volume of an older release, claim epoch 1 and say nothing of their logs.
  const mayBeForgotten = binding.forgotSeized && (fresh === false || epoch > 1);
  if (fresh || !(known ? known.seized : mayBeForgotten)) return;
  throw new BelayError(
    'FOREIGN',
    `The store ${known ? 'was' : 'may have been'} seized from this volume (${volumeId}), so its dirty data counts as discarded. ` +
      'To go on with the disk as it is now, serve it under a new --name with an empty --cache. ' +
      'Only `belay recover --force` writes the old data over it.',
  );
}
