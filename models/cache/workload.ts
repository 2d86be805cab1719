import type { StripeContext } from '../../coop/c2p/c2p-policy.js';
import type { PolicyName } from '../../coop/policies.js';
import { BLOCK_BYTES } from '../../src/block-device.js';
import { CHUNK_BYTES } from '../../src/util/chunks.js';

/** `c2p-alone` is c2p with no events between the nodes: the baseline of its paper. */
export type SimulatedPolicy = PolicyName | 'c2p-alone';

/** The blocks [block, end) of one host's volume. */
export interface Extent {
  readonly host: number;
  readonly block: number;
  end: number;
}

/** Part of a request. Steps of different clients may interleave. */
export interface Step extends Extent {
  readonly client: number;
  readonly atMs: number;
  readonly isWrite?: boolean;
  /** The client's next step belongs to the same request. */
  readonly continues?: boolean;
}

/** Where the segments of striped objects lie. Each host caches a disk of its own. */
export interface Striping {
  readonly segmentChunks: number;
  /** The host of each segment. */
  hostsOf(object: number): readonly number[];
  viewOf(host: number): Pick<StripeContext, 'objectOf' | 'segmentsOf'>;
}

export interface Workload {
  readonly hosts: number;
  /** What to compare, unless the user says. Sizes are for each host. */
  readonly suggested: { readonly policies: readonly SimulatedPolicy[]; readonly sizes: readonly number[] };
  /** Without it, all hosts read one disk. */
  readonly striping?: Striping;
  /** Equal for two blocks exactly when the data from there on is equal. Traces do not record it. */
  contentAt?(block: number): number;
  /** The same steps at every call. */
  play(visit: (step: Step) => void): void;
}

/** Deals the requests of a workload for one host to several in turn. */
export function dealt(workload: Workload, hosts: number): Workload {
  const play: Workload['play'] = (visit) => {
    let turn = 0;
    workload.play((step) => {
      const host = turn++ % hosts;
      visit({ ...step, host, client: host });
    });
  };
  return { ...workload, hosts, play, suggested: { ...workload.suggested, policies: SHARING_POLICIES } };
}

/** Lays the disk of a workload for one host over several, as `--stripe-size` does. */
export function striped(workload: Workload, hosts: number, stripeBytes: number): Workload {
  const segmentBlocks = stripeBytes / BLOCK_BYTES;
  const everyHost = Array.from({ length: hosts }, (_, host) => host);
  const striping: Striping = {
    segmentChunks: stripeBytes / CHUNK_BYTES,
    hostsOf: () => everyHost,
    viewOf: () => ({ objectOf: (segment) => segment, segmentsOf: (object) => [object] }),
  };
  const play: Workload['play'] = (visit) =>
    workload.play((step) => {
      for (let at = step.block, stop; at < step.end; at = stop) {
        const segment = Math.floor(at / segmentBlocks);
        stop = Math.min(step.end, (segment + 1) * segmentBlocks);
        const block = Math.floor(segment / hosts) * segmentBlocks + (at % segmentBlocks);
        visit({ ...step, host: segment % hosts, block, end: block + stop - at, continues: stop < step.end });
      }
    });
  return { hosts, striping, play, suggested: { ...workload.suggested, policies: STRIPE_POLICIES } };
}

export const SHARING_POLICIES: readonly SimulatedPolicy[] = ['d-lru', 'c-lru', 'n-chance', 'robinhood'];
export const STRIPE_POLICIES: readonly SimulatedPolicy[] = ['lru', 'c2p-alone', 'c2p'];
export const SINGLE_HOST_POLICIES: readonly SimulatedPolicy[] = ['adaptive', 's3-fifo', 'lru', 'hccache'];
