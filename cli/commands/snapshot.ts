import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import type { SnapshotState } from '../../admin/routes.js';
import { existingFolder, list, text } from '../../settings/kinds.js';
import { withDefault } from '../../settings/setting.js';
import { BelayError, messageOf, refuse, rethrowBug } from '../../src/errors.js';
import { adminClientOf, CHANGE_SETTINGS } from '../support/admin-access.js';
import { defineCommand } from '../support/command.js';
import { whileFrozen } from '../support/freeze.js';

const POLL_MS = 100;

/** Resolves to how the command failed, if it did. */
async function runCommand(words: readonly string[], uris: readonly string[]): Promise<string | undefined> {
  const [program, ...rest] = words.map((word) => word.replaceAll('{uri}', uris[0]));
  const env = { ...process.env, SNAPSHOT_URI: uris[0], SNAPSHOT_URIS: uris.join(' ') };
  try {
    const [code, signal] = (await once(spawn(program, rest, { env, stdio: 'inherit' }), 'exit')) as unknown[];
    return code === 0 ? undefined : signal ? 'was killed' : `exited ${Number(code)}`;
  } catch (error) {
    return `could not start (${messageOf(error)})`;
  }
}

export default defineCommand({
  settings: {
    ...CHANGE_SETTINGS,
    name: withDefault(list(text('NAME')), [], 'A volume to cut; unset, the only one'),
    freeze: withDefault(
      list({ ...existingFolder, placeholder: 'MOUNT' }),
      [],
      'A file system to freeze for the moment of the cut',
    ),
  },
  takesCommand: true,
  examples: [
    'belay snapshot --freeze /srv/db -- nbdcopy {uri} db.img',
    'belay snapshot --name data --name wal -- ssh san take-snapshots',
  ],
  async run(values, { command }) {
    if (command.length === 0)
      refuse('Give the command to run after --, as in `-- nbdcopy {uri} backup.img`.');
    const admin = adminClientOf(values);
    const id = randomUUID();
    const ask = (step: string): Promise<SnapshotState> =>
      admin.run(`snapshot-${step}`, { id, names: values.name });
    let isThawed = false;
    const reach = async (state: SnapshotState): Promise<SnapshotState> => {
      while (!state.isReached || !isThawed) state = await delay(POLL_MS).then(() => ask('renew'));
      return state;
    };
    // A thaw waits for the disk, and may take longer than the daemon waits for a renewal.
    const [reaching] = await whileFrozen(values.freeze, async () => {
      const begun = reach(await ask('begin'));
      begun.catch(rethrowBug);
      return [begun];
    });
    isThawed = true;
    const state = await reaching;

    let isRunning = true;
    const renew = async (): Promise<void> => {
      while (await delay(POLL_MS).then(() => isRunning)) await ask('renew');
      await ask('end');
    };
    const uris = state.volumes.map(({ uri }) => uri);
    const running = runCommand(command, uris).finally(() => (isRunning = false));
    const [held] = await Promise.allSettled([renew()]);
    const failure = await running;
    if (held.status === 'rejected')
      throw new BelayError('IO', `${messageOf(held.reason)} Do not use what the command made.`);
    if (failure) throw new BelayError('IO', `The command ${failure}.`);
  },
});
