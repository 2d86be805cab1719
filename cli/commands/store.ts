import { join } from 'node:path';
import { runDaemon } from '../../daemon/daemon.js';
import { StoreDisks } from '../../daemon/store-disks.js';
import { storeFolderOf } from '../../daemon/store-folder.js';
import { runTarget } from '../../daemon/target.js';
import { CONFIG_SETTING, STORE_SETTINGS } from '../../settings/schema.js';
import { BelayError, refuse } from '../../src/errors.js';
import { Store } from '../../store/store.js';
import { defineCommand } from '../support/command.js';

function noSource(): never {
  throw new BelayError('DENIED', 'The witness of a store holds no data, and writes to no source.');
}

function onlyExportOf({ disks }: Store): string {
  if (disks.length !== 1) refuse('Say which export to grow, with --name. `belay status` lists them.');
  return disks[0].name;
}

export default defineCommand({
  settings: { ...CONFIG_SETTING, ...STORE_SETTINGS },
  positionals: ['disk'],
  section: 'store',
  examples: [
    'belay store /dev/vg0/db --dir /var/lib/belay/store',
    'belay store --export db=/dev/vg0/db --export web=/srv/web.img --dir /var/lib/belay/store',
  ],
  run(values, { reread }) {
    const folder = storeFolderOf(values);
    return runDaemon('store', values, async (daemon) => {
      const { host, trust, addresses } = daemon;
      const tls = trust.nbdTls(values);
      const store = new Store(host, {
        listen: values.listen,
        tls,
        get witness() {
          return addresses.peer;
        },
      });
      const disks = new StoreDisks(daemon, store, folder);
      const first = disks.wanted(values);
      const witness = { path: join(folder, 'witness'), capacityBytes: 0 };
      const peerPort = await daemon.openPeerPort(values['peer-listen']);
      const stopWitness = await runTarget(daemon, peerPort, witness, { resolveSource: noSource });
      daemon.target!.onForgetting = async (volumeId, epoch) => {
        if (!daemon.store) throw new BelayError('LOCKED', 'the store is still opening its disks');
        await store.unbind(volumeId, epoch);
      };
      await disks.start(first);
      if (first.length === 0) daemon.log.warn('No disk is configured. Name one, and run `belay reload`.');
      await store.listen();
      addresses.nbd = store.address;
      daemon.store = store;
      daemon.offer({ grow: ({ name, sizeBytes }) => store.grow(name ?? onlyExportOf(store), sizeBytes) });
      daemon.offerChanges({
        settings: STORE_SETTINGS,
        values,
        reread,
        ownKeys: ['disk', 'name', 'export'],
        plan(wanted) {
          // The next start would look for the fences and the votes elsewhere.
          if (wanted.dir === undefined && storeFolderOf(wanted) !== folder)
            refuse(`The store keeps its state in ${folder}. Name that with dir, before you change disk.`);
          return disks.plan(wanted);
        },
      });
      daemon.announce();
      await daemon.stops.first();
      await stopWitness();
      await store.stop();
    });
  },
});
