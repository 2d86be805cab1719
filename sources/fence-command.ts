import { BelayError } from '../src/errors.js';
import type { Logger } from '../src/host/host.js';
import { runShell } from '../src/system/shell.js';

const FENCE_TIMEOUT_MS = 60_000;

export interface FenceTarget {
  readonly source: string;
  /** The host name of the last replicator. */
  readonly owner: string;
  readonly volumeId: string;
  readonly epoch: number;
}

/** The operator's way to cut a former owner off from the source. It rejects unless that has worked. */
export type FenceCommand = (target: FenceTarget) => Promise<void>;

/** `--fence-command`, if it was given. */
export function fenceCommandOf(
  command: string | undefined,
  logger: Logger,
  timeoutMs = FENCE_TIMEOUT_MS,
): FenceCommand | undefined {
  if (command === undefined) return undefined;
  return async ({ source, owner, volumeId, epoch }) => {
    logger.info(`Running the fence command for ${source}.`);
    const facts = {
      FENCE_SOURCE: source,
      FENCE_OWNER: owner,
      FENCE_VOLUME_ID: volumeId,
      FENCE_EPOCH: String(epoch),
    };
    const failure = await runShell(command, facts, timeoutMs);
    if (failure)
      throw new BelayError(
        'UNREACHABLE',
        `The fence command ${failure}, so ${source} is left alone until it succeeds.`,
      );
  };
}
