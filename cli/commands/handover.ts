import { withProgress } from '../../admin/progress.js';
import { text } from '../../settings/kinds.js';
import { optional } from '../../settings/setting.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import type { HandoverReport } from '../../volume/sharing.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    to: optional(
      text('ADDR'),
      "The new owner: a standby or sharer, as the owner's status lists it; unset, the only standby",
    ),
    ...CHANGE_SETTINGS,
  },
  examples: ['belay handover --to host2:10810'],
  async run(values) {
    const { owner, movedBytes, pausedMs, standby } = await withProgress('Copying the log', (onProgress) =>
      adminClientOf(values).run<HandoverReport>('handover', { name: values.name, to: values.to }, onProgress),
    );
    if (standby)
      return console.log(
        `${printable(owner)} owns the volume now, and this host is its standby. The switch took ${pausedMs} ms.`,
      );
    console.log(
      `${printable(owner)} owns the volume now, and this host shares it. ${formatBytes(movedBytes)} of log moved, ` +
        `and this host's clients waited ${pausedMs} ms.`,
    );
  },
});
