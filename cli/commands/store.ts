import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { runDaemon } from '../../daemon/daemon.js';
import { isSourceLate } from '../../daemon/retry.js';
import { storeFolderOf } from '../../daemon/store-folder.js';
import { startTarget } from '../../daemon/target.js';
import { CONFIG_SETTING, STORE_SETTINGS } from '../../settings/schema.js';
import { connectorOf } from '../../sources/connect.js';
import { BelayError } from '../../src/errors.js';
import { Store } from '../../store/store.js';
import { defineCommand } from '../support/command.js';

function noSource(): never {
  throw new BelayError('DENIED', 'The witness of a store holds no data, and writes to no source.');
}

export default defineCommand({
  settings: { ...CONFIG_SETTING, ...STORE_SETTINGS },
  positionals: ['disk'],
  section: 'store',
  examples: ['belay store /dev/vg0/db --dir /var/lib/belay/store'],
  run(values, { reread }) {
    const folder = storeFolderOf(values);
    return runDaemon('store', values, async (daemon) => {
      const { host, trust, log, addresses } = daemon;
      const tls = trust.nbdTls(values);
      const disk = connectorOf(values.disk, trust.sources, log);
      const witness = { path: join(folder, 'witness'), capacityBytes: 0 };
      const stopWitness = await startTarget(daemon, values['peer-listen'], witness, {
        resolveSource: noSource,
      });
      const { listen, name } = values;
      const settings = { statePath: join(folder, 'fence'), listen, name, witness: addresses.peer, tls };
      // A disk that has never been exported may be mistyped, and is not waited for.
      const hasExported = existsSync(join(settings.statePath, 'fence-a'));
      const store = await daemon.startWithRetries(
        () => Store.open(host, disk, settings),
        (error) => hasExported && isSourceLate(error),
      );
      addresses.nbd = store.address;
      daemon.store = store;
      daemon.offerChanges({ settings: STORE_SETTINGS, values, reread });
      daemon.announce();
      await daemon.stops.first();
      await stopWitness();
      await store.stop();
    });
  },
});
