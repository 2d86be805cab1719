import type { ReloadResult } from '../../admin/routes.js';
import { toggle } from '../../settings/kinds.js';
import { withDefault } from '../../settings/setting.js';
import { printable } from '../../src/util/redact.js';
import { ACCESS_SETTINGS, adminClientOf } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    'dry-run': withDefault(toggle, false, 'Show the difference, and change nothing'),
    ...ACCESS_SETTINGS,
  },
  async run(values) {
    const dryRun = values['dry-run'];
    const { changes, needsRestart } = await adminClientOf(values).run<ReloadResult>('reload', { dryRun });
    const lines = [
      ...changes.map((change) => `${dryRun ? 'To do' : 'Done'}: ${change}.`),
      ...needsRestart.map((change) => `Needs a restart: ${change}.`),
    ];
    console.log(lines.map((line) => printable(line)).join('\n') || 'Nothing has changed.');
  },
});
