import { MIB } from '../../../src/util/units.js';
import { Rig } from '../rig.js';
import type { Workload } from '../workloads.js';
import type { Scenario } from './scenario.js';

export function powerCut(summary: string, workload: Workload): Scenario {
  return {
    summary,
    runs: {
      async 'with two replicas'(lab) {
        const rig = await Rig.start(lab, { workload });
        await rig.drain();
        await rig.expectToSurvivePowerCut();
      },

      async 'control, with no replica'(lab) {
        const rig = await Rig.start(lab, { workload, settings: { replica: [] } });
        const drained = new Set(rig.writer.durable);
        await rig.drain();
        await rig.writeDirtyData();
        await rig.destroyClient();
        const lost = await rig.inspectSource();
        lab.check(
          lost.length > 0,
          `${lost.length} of ${rig.writer.durable.length} ${workload.items} are lost`,
        );
        lab.check(
          !lost.some((item) => drained.has(item)),
          `the ${drained.size} from before the drain are not`,
        );
      },
    },
  };
}

export const slowTrim: Scenario = {
  summary: "fstrim under load over a source with a hard disk's speed, and then a power cut",
  runs: {
    async 'under ext4'(lab) {
      const rig = await Rig.start(lab, { slowSource: true, settings: { 'writeback-delay': '1s' } });
      const trim = async (): Promise<void> => {
        const [said] = await rig.client.run('rm /mnt/ballast; sync; fstrim --verbose /mnt');
        lab.check(Number(/(\d+) bytes/.exec(said)?.[1]) >= 32 * MIB, `fstrim says: ${said}`);
      };
      const addBallast = 'dd if=/dev/urandom of=/mnt/ballast bs=1M count=32 conv=fsync status=none';
      lab.step('write a large file, delete it, and fstrim, while the writer goes on');
      await rig.client.run(addBallast);
      await trim();
      await rig.drain();
      lab.check((await rig.client.volume()).sourceConnected, 'the source has taken the whole trim');
      lab.step('do so again, and do not wait for the source');
      await rig.client.run(addBallast);
      await trim();
      await rig.expectToSurvivePowerCut();
    },
  },
};

async function blackOut(rig: Rig): Promise<void> {
  await rig.drain();
  await rig.writeDirtyData();
  await Promise.all([rig.client, rig.storage, ...rig.peers].map((machine) => machine.powerOff()));
}

export const blackout: Scenario = {
  summary: 'Every machine loses power at once, and with it all that it had not synced',
  runs: {
    async 'the client never returns'(lab) {
      const rig = await Rig.start(lab, { volatileDisks: true });
      await blackOut(rig);
      lab.step('all power was cut; power on all but the client');
      await Promise.all([rig.storage, ...rig.peers].map((machine) => machine.startBelay()));
      await lab.untilTakenOver(rig.peers);
      await rig.expectSourceComplete();
    },

    async 'the client returns first'(lab) {
      const rig = await Rig.start(lab, { volatileDisks: true });
      await blackOut(rig);
      lab.step('all power was cut; power on the client, then the rest');
      await rig.client.powerOn();
      const asking = rig.client.run('until (: </dev/tcp/127.0.0.1/10811) 2>/dev/null; do sleep 1; done');
      await Promise.all([
        rig.client.startBelay(),
        ...[rig.storage, ...rig.peers].map((machine) => asking.then(() => machine.startBelay())),
      ]);
      await lab.untilInSync(rig.client, rig.peers);
      await rig.drain();
      await rig.expectSourceComplete();
    },
  },
};
