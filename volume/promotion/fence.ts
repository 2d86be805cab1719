import type { Lease } from '../../heartbeat/lease.js';
import type { FenceCommand } from '../../sources/fence-command.js';
import { BelayError } from '../../src/errors.js';

/** Comes before anyone else writes to the source. A fence command that any member has binds them all. */
export async function fenceFormerOwner(lease: Lease, command: FenceCommand | undefined): Promise<void> {
  const { record, epoch } = lease;
  const owner = record.replicator?.host ?? '';
  if (command) return command({ source: record.source.uri, owner, volumeId: record.volumeId, epoch });
  const requiring = lease.nodesWithFenceCommand().map(({ address }) => address);
  if (requiring.length === 0) return;
  throw new BelayError(
    'UNREACHABLE',
    `${requiring.join(', ')} requires a fence command before anyone follows the replicator on ${owner}, and this ` +
      'host has none. Start it with --fence-command too, or fix that command there.',
  );
}
