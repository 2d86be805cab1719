import type { GrowResult } from '../../admin/routes.js';
import { size } from '../../settings/kinds.js';
import { optional } from '../../settings/setting.js';
import { formatBytes } from '../../src/util/units.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    ...CHANGE_SETTINGS,
    size: optional(size(1), 'First grow the file behind `belay store` to this size'),
  },
  examples: ['belay grow --size 200G && resize2fs /dev/nbd0'],
  async run(values) {
    const { formerBytes, sizeBytes } = await adminClientOf(values).run<GrowResult>('grow', {
      name: values.name,
      sizeBytes: values.size,
    });
    console.log(
      sizeBytes > formerBytes
        ? `Grown from ${formatBytes(formerBytes)} to ${formatBytes(sizeBytes)}.`
        : `The volume has its source's size, ${formatBytes(sizeBytes)}.`,
    );
  },
});
