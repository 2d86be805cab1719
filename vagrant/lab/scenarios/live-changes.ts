import { Rig } from '../rig.js';
import { quote } from '../shell.js';
import type { Scenario } from './scenario.js';

export const liveChanges: Scenario = {
  summary: 'Under load, the daemon is reloaded, ext4 is frozen for a snapshot, and the volume grows',
  runs: {
    async 'with no I/O error'(lab) {
      const rig = await Rig.start(lab);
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
