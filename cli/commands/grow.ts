import type { GrowResult } from '../../admin/routes.js';
import { formatBytes } from '../../src/util/units.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: CHANGE_SETTINGS,
  async run(values) {
    const { formerBytes, sizeBytes } = await adminClientOf(values).run<GrowResult>('grow', {
      name: values.name,
    });
    console.log(
      sizeBytes > formerBytes
        ? `Grown from ${formatBytes(formerBytes)} to ${formatBytes(sizeBytes)}.`
        : `The volume has its source's size, ${formatBytes(sizeBytes)}.`,
    );
  },
});
