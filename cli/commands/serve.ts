import { NbdDevices } from '../../daemon/attach/devices.js';
import { type Daemon, runDaemon } from '../../daemon/daemon.js';
import { Peering } from '../../daemon/peering.js';
import type { Configuration } from '../../daemon/reload.js';
import { Serving } from '../../daemon/serving.js';
import { CONFIG_SETTING, SERVE_SETTINGS, VOLUME_SETTINGS } from '../../settings/schema.js';
import { type CheckedServe, checkServe } from '../../settings/volumes.js';
import { BelayError, messageOf, rethrowBug } from '../../src/errors.js';
import { defineCommand } from '../support/command.js';

async function detachOrWait({ log, stops }: Daemon, serving: Serving): Promise<void> {
  const obstacle = await serving.detach();
  if (obstacle === undefined) return;
  log.error(
    `Not stopping. ${obstacle} Another signal stops all the same, and the device then waits for a restart.`,
  );
  await stops.next();
  if (await serving.detach()) log.warn('Stopping under a device that is in use.');
}

export default defineCommand({
  settings: { ...CONFIG_SETTING, ...SERVE_SETTINGS },
  section: 'serve',
  examples: [
    'belay serve --source nbd://san/db --cache /var/lib/belay/cache --replica peer1:10810 --secret-file peer-secret',
  ],
  run(values, invocation) {
    const check = (configuration: Configuration, defaultExport: string | undefined): CheckedServe => {
      const checked = checkServe({ ...values, 'default-export': defaultExport }, configuration);
      if (checked.volumes.some(({ attach }) => attach)) new NbdDevices().checkReady();
      return checked;
    };
    const { volumes, flaws } = check(invocation, values['default-export']);
    return runDaemon('serve', values, async (daemon) => {
      for (const flaw of flaws) daemon.log.warn(flaw);
      const peering = new Peering(daemon);
      const serving = new Serving(
        daemon,
        peering,
        volumes,
        daemon.trust.nbdTls(values),
        values['fence-command'],
      );
      serving.defaultExport = values['default-export'] ?? serving.defaultExport;
      try {
        await peering.open(values, volumes);
        await serving.open(values.listen);
        daemon.offerChanges({
          settings: SERVE_SETTINGS,
          values,
          reread: invocation.reread,
          ownKeys: [...Object.keys(VOLUME_SETTINGS), 'default-export'],
          plan: ({ 'default-export': name }, configuration) =>
            serving.plan(check(configuration, name).volumes, name),
        });
        const ready = await Promise.race([serving.ready().then(() => true), daemon.stops.first()]);
        if (ready) daemon.announce();
      } catch (error) {
        rethrowBug(error);
        await serving.detach();
        await daemon
          .stopUnlessSignalled(serving.stop())
          .catch((second: unknown) => daemon.log.error(messageOf(second)));
        throw error;
      }
      await daemon.stops.first();
      const { forRestart } = daemon.stops;
      if (!forRestart) await detachOrWait(daemon, serving);
      if (await daemon.stopUnlessSignalled(forRestart ? serving.stopForRestart() : serving.stop()))
        return peering.close();
      await serving.destroy();
      throw new BelayError(
        'CLOSED',
        'Stopped without draining. The dirty data is still in the cache: start again to write it back.',
      );
    });
  },
});
