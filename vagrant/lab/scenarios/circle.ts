import { Rig } from '../rig.js';
import type { Scenario } from './scenario.js';

export const replicaLoss: Scenario = {
  summary: 'A replica dies and returns; then the other dies together with the client',
  runs: {
    async 'degraded, and back'(lab) {
      const rig = await Rig.start(lab, { settings: { acks: 2 } });
      const [peer1, peer2] = rig.peers;
      lab.step('kill peer1');
      await peer1.powerOff();
      await rig.client.untilVolume('a degraded volume', ({ state }) => state === 'degraded');
      await rig.writer.advance();
      lab.note('ok', 'the volume is degraded, and writing goes on');
      lab.step('start peer1 again');
      await peer1.startBelay();
      await lab.untilInSync(rig.client, rig.peers);
      await rig.writeDirtyData();
      lab.step('kill peer2');
      await Promise.all([peer2.powerOff(), rig.destroyClient()]);
      await lab.untilTakenOver([peer1]);
      await rig.expectSourceComplete();
    },
  },
};

export const partition: Scenario = {
  summary: 'The client is cut from one replica, then from everything',
  runs: {
    async 'through a takeover'(lab) {
      const rig = await Rig.start(lab);
      lab.step('cut the client from peer1');
      await lab.network.cut(['client'], ['peer1']);
      await lab.untilInSync(rig.client, [rig.peers[1]]);
      await rig.writeDirtyData();
      lab.step('cut it from peer2 and the storage server too');
      await lab.network.cut(['client'], ['peer2', 'storage']);
      await lab.untilTakenOver(rig.peers);
      lab.check((await rig.client.volume()).state === 'holding', 'the replicator holds its requests');
      lab.step('heal the network');
      await lab.network.heal();
      await lab.untilInSync(rig.client, rig.peers);
      await rig.expectNoErrors();
    },
  },
};

export const sourceOutage: Scenario = {
  summary: 'The storage server loses power while the client writes',
  runs: {
    async 'during write-back'(lab) {
      const rig = await Rig.start(lab, { volatileDisks: true, settings: { 'writeback-delay': '1s' } });
      await rig.client.untilVolume('write-back', ({ counters }) => counters.writtenBackBytes > 0);
      lab.step("cut the storage server's power");
      await rig.storage.powerOff();
      await rig.client.untilVolume('the outage to show', ({ sourceConnected }) => !sourceConnected);
      await rig.writeDirtyData();
      lab.step('power it on');
      await rig.storage.startBelay();
      await rig.drain();
      await rig.expectNoErrors();
    },
  },
};
