import { CIRCLE_SETTINGS, SET_SETTINGS } from '../../settings/schema.js';
import { refuse } from '../../src/errors.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: { ...CHANGE_SETTINGS, ...SET_SETTINGS },
  examples: ['belay set --mode write-through', 'belay set --add-replica peer2:10810 --remove peer1:10810'],
  async run(values, { layers: [flags] }) {
    const given = (Object.keys(SET_SETTINGS) as (keyof typeof SET_SETTINGS)[]).filter(
      (key) => flags.values[key] !== undefined,
    );
    if (given.length === 0)
      refuse('Say what to change, as in `belay set --mode write-through`. See `belay set --help`.');
    // Addresses go as they were resolved here: the daemon has another working folder.
    const changes = given.map(
      (key) => [key, key in CIRCLE_SETTINGS ? values[key] : flags.values[key]] as const,
    );
    await adminClientOf(values).run('set', { name: values.name, ...Object.fromEntries(changes) });
    const passing = given.filter((key) => !(key in CIRCLE_SETTINGS));
    console.log(
      passing.length > 0
        ? `Changed. To keep ${passing.join(', ')} after a restart, change the daemon's settings too.`
        : 'Changed.',
    );
  },
});
