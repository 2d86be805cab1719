import { BelayError } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import { ASIDE_PREFIX, removeOrphans } from '../../src/log/state.js';
import { describeLog, type LogReport } from './inspect.js';
import { StoredFolder } from './stored-folder.js';

export interface DiscardOptions {
  /** One log's id. Without it, all go. */
  readonly name?: string;
  readonly dryRun: boolean;
}

/** Deletes logs that were set aside, and never a volume's own. */
export function discardSetAside(host: Host, path: string, options: DiscardOptions): Promise<LogReport[]> {
  return StoredFolder.with(host, path, async (stored) => {
    const logs = stored.logs.filter((log) => log.isSetAside && (options.name ?? log.salt) === log.salt);
    if (logs.length === 0) {
      const which = options.name === undefined ? 'no log' : `no log with the id ${options.name}`;
      throw new BelayError(
        'NOT_FOUND',
        `${path} has ${which} that was set aside, so nothing was deleted. \`belay inspect\` lists the logs, and \`belay recover\` without --discard-dirty writes one to its source.`,
      );
    }
    const reports: LogReport[] = [];
    for (const log of logs) reports.push(await describeLog(stored, log));
    if (options.dryRun) return reports;
    const { catalog, folder } = stored.data!;
    await Promise.all(logs.map(({ salt }) => catalog.put(ASIDE_PREFIX + salt, undefined)));
    removeOrphans(folder, catalog);
    return reports;
  });
}
