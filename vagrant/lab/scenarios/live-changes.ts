import { Rig } from '../rig.js';
import { quote } from '../shell.js';
import { SQLITE_ROWS } from '../workloads.js';
import type { Scenario } from './scenario.js';

/** A second node in an emulated guest can stall the first, and a snapshot ends with the lease. */
const PATIENT = { 'heartbeat-timeout': '1m', 'io-timeout': '3m' };

export const liveChanges: Scenario = {
  summary: 'Under load, the daemon is reloaded, ext4 is frozen for a snapshot, and the volume grows',
  runs: {
    async 'with no I/O error'(lab) {
      const rig = await Rig.start(lab, { settings: PATIENT });
      const blocks = async (): Promise<number> => Number((await rig.client.run('stat -f -c %b /mnt'))[0]);
      const before = await blocks();
      await rig.storage.run(`truncate --size +512M ${quote(rig.storage.sourcePath)}`);
      for (const command of [
        'systemctl reload belay-serve',
        'belay snapshot --freeze /mnt -- true',
        'belay grow && resize2fs /dev/nbd0',
      ]) {
        lab.step(command);
        await rig.client.run(command);
        await rig.writer.advance();
      }
      const after = await blocks();
      lab.check(after > before, `the file system has grown from ${before} to ${after} blocks`);
      await rig.writer.stop();
      await rig.verifyAndStop();
      // A resumed guest keeps the size that its disk had when it was saved, so the host checks this one.
      await rig.storage.run(`e2fsck -fn ${quote(rig.storage.sourcePath)}`);
      lab.note('ok', 'the source passes e2fsck -fn');
    },
  },
};

const COPY = '/var/lib/belay/backup.img';

export const backup: Scenario = {
  summary: 'nbdcopy copies a snapshot of a busy SQLite database',
  runs: {
    async 'with --freeze'(lab) {
      const { client, writer } = await Rig.start(lab, { workload: SQLITE_ROWS, settings: PATIENT });
      const committed = [...writer.durable];
      const command = `belay snapshot --freeze /mnt -- nbdcopy {uri} ${COPY}`;
      lab.step(command);
      await client.run(command);
      await writer.advance();
      await writer.stop();
      await client.run(`umount /mnt; e2fsck -fn ${COPY}; mount -o loop ${COPY} /mnt`);
      lab.note('ok', 'the copy passes e2fsck -fn');
      const found = new Set(await client.run(SQLITE_ROWS.list));
      lab.check(
        committed.every((row) => found.has(row)),
        `it holds all ${committed.length} earlier ${SQLITE_ROWS.items}`,
      );
      lab.check(
        !found.has(writer.durable.at(-1)!),
        `it has ${found.size} of the ${writer.durable.length} rows that there are now`,
      );
    },
  },
};
