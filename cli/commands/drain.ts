import type { DrainResult } from '../../admin/action.js';
import { withProgress } from '../../admin/progress.js';
import { formatBytes } from '../../src/util/units.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: CHANGE_SETTINGS,
  async run(values) {
    const { drainedBytes } = await withProgress('Draining', (onProgress) =>
      adminClientOf(values).run<DrainResult>('drain', { name: values.name }, onProgress),
    );
    console.log(
      drainedBytes > 0 ? `Drained: ${formatBytes(drainedBytes)} is now on the source.` : 'Nothing was dirty.',
    );
  },
});
