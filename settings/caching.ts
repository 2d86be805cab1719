// The settings of the read cache's policies, and of caching with other hosts.
import { isTicoli, POLICY_NAMES } from '../coop/policies.js';
import { checkStripeSize } from '../sources/striped.js';
import { refuse } from '../src/errors.js';
import { DEFAULT_POLICY } from '../src/read-cache/policy/local-policies.js';
import { address, choice, type Kind, list, path, size, text, toggle } from './kinds.js';
import { optional, type Values, withDefault } from './setting.js';

export const DEFAULT_PEER_ADDRESS = '127.0.0.1:10810';
const MAX_LABEL_CHARACTERS = 256;

const label: Kind<string> = {
  ...text('NAME'),
  parse(input, folder) {
    const name = text('NAME').parse(input, folder);
    return name.length > MAX_LABEL_CHARACTERS
      ? refuse(`it holds ${MAX_LABEL_CHARACTERS} characters at most.`)
      : name;
  },
};

/** For each volume. */
// prettier-ignore
export const CACHING_SETTINGS = {
  'cache-policy': withDefault({ ...choice(...POLICY_NAMES), placeholder: 'POLICY' }, DEFAULT_POLICY, `What leaves a full read cache: ${POLICY_NAMES.join(', ')}`),
  dedup: withDefault(toggle, false, 'Store equal clean content once'),
  'image-id': optional(label, 'Share chunks with read-only peers that give the same name, whatever their URI. A changed image needs a new name'),
  'stripe-size': optional(size(), 'How much goes to each --source in turn; for c2p, the stripe size of the disk that this one is a member of'),
  'stripe-set': withDefault(label, 'default', 'For c2p: the same name on all nodes of one striped disk'),
};

/** For a `belay serve` as a whole. */
// prettier-ignore
export const PEERING_SETTINGS = {
  peer: withDefault(list(address), [], "Another serving host, to cache with. The list may hold this host's own address"),
  'peer-listen': optional(address, `Where peers connect; unset, ${DEFAULT_PEER_ADDRESS} if --peer, --share, --standby or --capacity is given`),
  capacity: optional(size(), 'Be a replica target for other hosts too, with this much room; 0 makes a witness'),
  'replica-dir': optional(path('DIR'), "With --capacity: a folder for other hosts' dirty data and votes; unset, CACHE.replica"),
};

export type PeeringValues = Values<typeof PEERING_SETTINGS>;

type CachingValues = Values<typeof CACHING_SETTINGS> & {
  readonly source: string | readonly string[];
  readonly 'read-only': boolean;
  readonly share: boolean;
  readonly standby: boolean;
};

/** Undefined if no role needs the port. */
export function peerAddressOf(
  { peer, capacity, 'peer-listen': given }: PeeringValues,
  volumes: readonly CachingValues[],
): string | undefined {
  const isNeeded =
    peer.length > 0 || capacity !== undefined || volumes.some(({ share, standby }) => share || standby);
  return given ?? (isNeeded ? DEFAULT_PEER_ADDRESS : undefined);
}

/** Refuses settings that would have no effect, since they show a misunderstanding. */
export function checkCaching(
  volume: CachingValues,
  values: PeeringValues & { readonly etcd?: readonly string[] },
): void {
  const hasPeers = values.peer.length > 0 || Boolean(values.etcd?.length && peerAddressOf(values, [volume]));
  const { 'cache-policy': policy, 'stripe-size': stripeBytes } = volume;
  const isStriped = typeof volume.source !== 'string';
  if (isStriped && stripeBytes === undefined)
    refuse('Several sources make one striped disk. Give --stripe-size, or one --source.');
  if (stripeBytes !== undefined) checkStripeSize(stripeBytes);
  if (policy === 'c2p' && (isStriped || stripeBytes === undefined || !hasPeers)) {
    refuse(
      'c2p is for the nodes that each cache one member of a striped disk. Give each one --source, --stripe-size, and the others as --peer.',
    );
  }
  if (policy !== 'c2p' && !isStriped && stripeBytes !== undefined) {
    refuse('--stripe-size needs several --source, or --cache-policy c2p.');
  }
  const forSharing = isTicoli(policy) ? `--cache-policy ${policy}` : volume['image-id'] && '--image-id';
  const unlocked = policy === 'c2p' ? '--cache-policy c2p' : forSharing;
  if (unlocked && volume.share)
    refuse(`${unlocked} caches chunks without a lock, so it cannot go with --share.`);
  if (forSharing && !(volume['read-only'] && hasPeers)) {
    refuse(
      `${forSharing} is for hosts that share a golden image. Add --read-only and --peer, or in a fleet --peer-listen.`,
    );
  }
}
