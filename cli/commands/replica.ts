import { runDaemon } from '../../daemon/daemon.js';
import { Takeovers } from '../../daemon/takeover.js';
import { runTarget } from '../../daemon/target.js';
import { CONFIG_SETTING, REPLICA_SETTINGS } from '../../settings/schema.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: { ...CONFIG_SETTING, ...REPLICA_SETTINGS },
  section: 'replica',
  examples: ['belay replica --dir /var/lib/belay/replica --listen 0.0.0.0:10810 --secret-file peer-secret'],
  run: (values, { reread }) =>
    runDaemon('replica', values, async (daemon) => {
      const settings = { path: values.dir, capacityBytes: values.capacity };
      const takeovers = new Takeovers(daemon, values);
      const stop = await runTarget(daemon, await daemon.openPeerPort(values.listen), settings, takeovers);
      daemon.offerChanges({
        settings: REPLICA_SETTINGS,
        values,
        reread,
        ownKeys: ['capacity', 'allow-source', 'fence-command'],
        plan: (wanted) => takeovers.plan(wanted),
      });
      daemon.announce();
      await daemon.stops.first();
      await stop();
    }),
});
