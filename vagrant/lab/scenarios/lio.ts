import { fillBlocks, isFilled, survivesLateWrite } from '../blocks.js';
import type { Guest } from '../guest.js';
import type { HostMachine } from '../host-machine.js';
import type { Lab } from '../lab.js';
import { NODES } from '../machine.js';
import { quote, until } from '../shell.js';
import type { Scenario } from './scenario.js';

const IQN = 'iqn.2003-01.org.linux-iscsi.storage:lab';

export const lio: Scenario = {
  summary: "Takeover over the kernel's iSCSI target, with PREEMPT AND ABORT",
  runs: {
    async 'a late write is refused'(lab) {
      const storage = await lab.guest('storage');
      await storage.run(`/opt/guest/export-lun.sh /dev/vdb ${IQN}`);
      const [client, ...peers] = await Promise.all(
        (['client', 'peer1', 'peer2'] as const).map((name) => lab.hostMachine(name)),
      );
      await Promise.all(peers.map((peer) => peer.startBelay()));
      await client.startBelay({ source: `iscsi://${NODES.storage.address}/${IQN}/0` });
      lab.check((await client.volume()).fence === 'reservation', 'the fence is a persistent reservation');

      await storage.run('dmesg --clear');
      const survived = await survivesLateWrite(lab, client, peers, { port: 3260, path: storage.disk });
      lab.check(survived, 'the source still holds the newer write');
      const log = await storage.run('dmesg --notime');
      for (const line of log) lab.note('storage', line);
      lab.check(
        log.some((line) => /LUN_RESET: Preempt .*Complete/.test(line)),
        'LIO carried out PREEMPT AND ABORT',
      );

      lab.step('let the replicator go on, write and drain');
      client.thaw();
      await fillBlocks(client, 0xcc);
      await client.drain();
      lab.check(await isFilled(storage.disk, 0xcc), 'it has won the LUN back, and its write has arrived');
    },
  },
};

const { address } = NODES.storage;
const TWO_PORTS = `iscsi://${address}/${IQN}/300?portal=${address}:3261`;
const BACKSTORE = '/sys/kernel/config/target/core/iblock_0/lab';
const ALUA = { active: 0, standby: 2, unavailable: 3, transitioning: 15 } as const;
type PortState = keyof typeof ALUA;

async function setPorts(lab: Lab, storage: Guest, ...states: [PortState, PortState]): Promise<void> {
  lab.step(`make the ports ${states.join(' and ')}`);
  for (const [at, state] of states.entries())
    await storage.run(`echo ${ALUA[state]} >${BACKSTORE}/alua/port${at + 1}/alua_access_state`);
}

async function expectZeroed(lab: Lab, client: HostMachine, storage: Guest): Promise<void> {
  const apply = async (command: string): Promise<void> => {
    await client.run(`qemu-io -f raw -d unmap -c '${command}' nbd://127.0.0.1`);
    await client.drain();
  };
  await apply('write -P 1 0 8M');
  await storage.run('blkdiscard --force --length 8M /dev/vdb');
  lab.check(await isFilled(storage.disk, 1), "LIO's disk ignores discards");
  lab.step('zero 8 MiB, with leave to unmap');
  await apply('write -z -u 0 8M');
  await client.run(`cmp --bytes 8M /dev/zero ${quote(storage.disk)}`);
  lab.note('ok', 'the source holds zeros');
}

/** Another volume takes the LUN by force, writes 0xee, and stops cleanly. */
async function seize(client: HostMachine): Promise<void> {
  await client.run(`
    cd ${quote(client.folder)}
    (belay serve --source ${quote(TWO_PORTS)} --name heir --cache heir --cache-size 64M --discard-dirty >heir.out) &
    until grep -qs ^ready heir.out; do kill -0 $!; sleep 0.2; done
    qemu-io -f raw -c 'write -P 0xee 0 64k' nbd://127.0.0.1
    kill $(cat /proc/$!/task/$!/children); wait $!`);
}

export const lioPorts: Scenario = {
  summary: "LUN 300 of the kernel's iSCSI target: two ALUA ports, ignored discards, and a seizure",
  runs: {
    async 'failover, zeros and a seizure'(lab) {
      const storage = await lab.guest('storage');
      await storage.ignoreDiscards();
      await storage.run(`/opt/guest/export-lun.sh /dev/vdb ${IQN} 300 2`);
      const [client, ...peers] = await Promise.all(
        (['client', 'peer1', 'peer2'] as const).map((name) => lab.hostMachine(name)),
      );
      const found = await client.run(`belay discover iscsi://${address}`);
      lab.check(found.join().includes(`${IQN}/300`), 'discover lists LUN 300');
      await setPorts(lab, storage, 'standby', 'active');
      await Promise.all(peers.map((peer) => peer.startBelay()));
      await client.startBelay({ source: TWO_PORTS });
      await expectZeroed(lab, client, storage);

      const moves: [PortState, PortState][] = [
        ['active', 'standby'],
        ['transitioning', 'active'],
        ['active', 'unavailable'],
      ];
      for (const [round, states] of moves.entries()) {
        await setPorts(lab, storage, ...states);
        await client.run(`qemu-io -f raw -c 'read ${100 * (round + 1)}M 4k' nbd://127.0.0.1`);
        await fillBlocks(client, 0x10 + round);
        await client.drain();
        lab.check(await isFilled(storage.disk, 0x10 + round), 'a read and a write followed the active port');
      }

      await fillBlocks(client, 0xaa);
      await setPorts(lab, storage, 'standby', 'active');
      await client.powerOff();
      await lab.untilTakenOver(peers);
      lab.check(await isFilled(storage.disk, 0xaa), 'the takeover went through the other port');

      await client.startBelay({ source: TWO_PORTS });
      await fillBlocks(client, 0xbb);
      lab.step('kill the whole circle, and let another volume seize the LUN and release it');
      await Promise.all([client, ...peers].map((machine) => machine.powerOff()));
      await seize(client);
      await Promise.all(peers.map((peer) => peer.startBelay()));
      await until('a replica to be refused', async () => {
        const held = await Promise.all(peers.map((peer) => peer.heldVolume()));
        return JSON.stringify(held).includes('was taken from this volume');
      });
      lab.check(await isFilled(storage.disk, 0xee), 'the discarded data stays discarded');
    },
  },
};
