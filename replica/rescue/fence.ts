import type { Tenure } from '../../heartbeat/tenure.js';
import { BelayError } from '../../src/errors.js';

export interface FenceTarget {
  readonly source: string;
  /** The host name of the last replicator. */
  readonly owner: string;
  readonly volumeId: string;
  readonly epoch: number;
}

/** The operator's way to cut a former owner off from the source. It rejects unless that has worked. */
export type FenceCommand = (target: FenceTarget) => Promise<void>;

/** Comes before anyone else writes to the source. A fence command that any member has binds them all. */
export async function fenceFormerOwner(tenure: Tenure, command: FenceCommand | undefined): Promise<void> {
  const { record, epoch } = tenure;
  const owner = record.replicator?.host ?? '';
  if (command) return command({ source: record.source.uri, owner, volumeId: record.volumeId, epoch });
  const requiring = tenure.seatsWithFenceCommand().map(({ address }) => address);
  if (requiring.length === 0) return;
  throw new BelayError(
    'UNREACHABLE',
    `${requiring.join(', ')} requires a fence command before anyone follows the replicator on ${owner}, and this ` +
      'host has none. Start it with --fence-command too, or mend that command there.',
  );
}
