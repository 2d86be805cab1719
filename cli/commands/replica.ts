import { runDaemon } from '../../daemon/daemon.js';
import { takeoverHooks } from '../../daemon/takeover.js';
import { startTarget } from '../../daemon/target.js';
import { CONFIG_SETTING, REPLICA_SETTINGS } from '../../settings/schema.js';
import { defineCommand } from '../support/command.js';

export default defineCommand({
  settings: { ...CONFIG_SETTING, ...REPLICA_SETTINGS },
  section: 'replica',
  examples: ['belay replica --dir /var/lib/belay/replica --listen 0.0.0.0:10810 --secret-file peer-secret'],
  run: (values, { reread }) =>
    runDaemon('replica', values, async (daemon) => {
      const settings = { path: values.dir, capacityBytes: values.capacity };
      const stop = await startTarget(daemon, values.listen, settings, takeoverHooks(daemon, values));
      daemon.offerChanges({ settings: REPLICA_SETTINGS, values, reread });
      daemon.announce();
      await daemon.stops.first();
      await stop();
    }),
});
