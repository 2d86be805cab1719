import type { ReloadResult } from '../../admin/routes.js';
import { layersOfSection, readConfigFile } from '../../settings/file.js';
import { choice, path, toggle } from '../../settings/kinds.js';
import { resolveSettings } from '../../settings/layers.js';
import { SECTIONS } from '../../settings/schema.js';
import { optional, withDefault } from '../../settings/setting.js';
import { printable } from '../../src/util/redact.js';
import { ACCESS_SETTINGS, adminClientOf } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    'dry-run': withDefault(toggle, false, 'Show the difference, and change nothing'),
    ...ACCESS_SETTINGS,
    config: optional(path('FILE'), "Take the admin port and its token from the daemon's file"),
    daemon: withDefault(choice('serve', 'replica', 'store'), 'serve', 'With --config: the table to read'),
  },
  async run(values, { layers }) {
    const { config, daemon } = values;
    const inFile = config === undefined ? [] : layersOfSection(readConfigFile(config), daemon).layers;
    const access = resolveSettings({ ...ACCESS_SETTINGS, admin: SECTIONS[daemon].admin }, [
      ...layers,
      ...inFile,
    ]);
    const dryRun = values['dry-run'];
    const { changes, needsRestart } = await adminClientOf(access).run<ReloadResult>('reload', { dryRun });
    const lines = [
      ...changes.map((change) => `${dryRun ? 'To do' : 'Done'}: ${change}.`),
      ...needsRestart.map((change) => `Needs a restart: ${change}.`),
    ];
    console.log(lines.map((line) => printable(line)).join('\n') || 'Nothing has changed.');
  },
});
