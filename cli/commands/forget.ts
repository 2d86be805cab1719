import type { ResultOf } from '../../admin/routes.js';
import { address, list, text, toggle } from '../../settings/kinds.js';
import { required, withDefault } from '../../settings/setting.js';
import { printable } from '../../src/util/redact.js';
import { ACCESS_SETTINGS, adminClientOf } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: {
    name: required(text('NAME'), 'The volume, which has been released or taken over'),
    peer: withDefault(list(address), [], 'A member of its circle, if the daemon knows none'),
    force: withDefault(
      toggle,
      false,
      'Go on without a quorum of its voters. Only if the others are gone for good',
    ),
    ...ACCESS_SETTINGS,
  },
  positionals: ['name'],
  examples: ['belay forget db', 'belay forget db --admin 127.0.0.1:10812'],
  async run(values) {
    const { name, peer: peers, force } = values;
    const { forgotten, absent } = await adminClientOf(values).run<ResultOf<'forget'>>('forget', {
      name,
      peers,
      force,
    });
    const lines = [
      forgotten.length > 0
        ? `${name} is forgotten by ${forgotten.join(', ')}.`
        : `No peer that was asked knows ${name}.`,
      ...absent.map(
        (peer) =>
          `${peer} did not answer. If it lists ${name} a few minutes after its return, run this there.`,
      ),
    ];
    console.log(lines.map((line) => printable(line)).join('\n'));
  },
});
