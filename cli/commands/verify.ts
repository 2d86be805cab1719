import { withProgress } from '../../admin/progress.js';
import { counted } from '../../admin/wording.js';
import type { VerifyReport } from '../../src/control/status.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: CHANGE_SETTINGS,
  async run(values) {
    const reports = await withProgress('Verifying', (onProgress) =>
      adminClientOf(values).run<(VerifyReport & { name: string })[]>(
        'verify',
        { name: values.name },
        onProgress,
      ),
    );
    for (const { name, checkedBytes, repairedBlocks, problems } of reports) {
      const outcome = problems.length > 0 ? counted(problems.length, 'problem') : 'all copies agree';
      const repairs = repairedBlocks > 0 ? `, repaired ${counted(repairedBlocks, 'block')}` : '';
      console.log(`${printable(name)}: checked ${formatBytes(checkedBytes)}${repairs}; ${outcome}.`);
      for (const problem of problems) console.log(`  ${printable(problem)}`);
    }
    return reports.some(({ problems }) => problems.length > 0) ? 1 : 0;
  },
});
