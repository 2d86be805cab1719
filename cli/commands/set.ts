import { CIRCLE_SETTINGS, SET_SETTINGS } from '../../settings/schema.js';
import { refuse } from '../../src/errors.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';
import { plainLogger } from '../terminal/output.js';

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
    const client = adminClientOf(values);
    await client.run('set', { name: values.name, ...Object.fromEntries(changes) });
    const passing = given.filter((key) => !(key in CIRCLE_SETTINGS));
    console.log(
      passing.length > 0
        ? `Changed. To keep ${passing.join(', ')} after a restart, change the daemon's settings too.`
        : 'Changed.',
    );
    // A newcomer may be named before it runs, so this is no failure. It may as well be mistyped.
    const added = [...(values['add-replica'] ?? []), ...(values['add-witness'] ?? [])];
    if (added.length === 0) return;
    const { volumes } = await client.status();
    const volume = volumes.find(({ name }) => name === (values.name ?? name));
    for (const { address, state } of [...(volume?.replicas ?? []), ...(volume?.witnesses ?? [])]) {
      if (!added.includes(address) || (state !== 'offline' && state !== 'refused')) continue;
      plainLogger.warn(
        `${address} is ${state}, and protects nothing yet. \`belay status\` follows it. If the address is wrong, run \`belay set --remove ${address}\`.`,
      );
    }
  },
});
