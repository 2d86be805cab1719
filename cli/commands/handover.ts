import { withProgress } from '../../admin/progress.js';
import { text } from '../../settings/kinds.js';
import { required } from '../../settings/setting.js';
import { printable } from '../../src/util/redact.js';
import { formatBytes } from '../../src/util/units.js';
import type { HandoverReport } from '../../volume/sharing.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    to: required(
      text('ADDR'),
      "The new owner: a sharer's peer address or host name, as the owner's status lists it",
    ),
    ...CHANGE_SETTINGS,
  },
  examples: ['belay handover --to host2:10810'],
  async run(values) {
    const { owner, movedBytes, pausedMs } = await withProgress('Copying the log', (onProgress) =>
      adminClientOf(values).run<HandoverReport>('handover', { name: values.name, to: values.to }, onProgress),
    );
    console.log(
      `${printable(owner)} owns the volume now, and this host shares it. ${formatBytes(movedBytes)} of log moved, ` +
        `and this host's clients waited ${pausedMs} ms.`,
    );
  },
});
