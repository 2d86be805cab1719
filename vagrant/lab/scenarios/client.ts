import { MIB } from '../../../src/util/units.js';
import { GUEST_MEMORY_MIB } from '../qemu.js';
import { Rig } from '../rig.js';
import type { Scenario } from './scenario.js';

export const restart: Scenario = {
  summary: 'The replicator is killed, and restarted, under a mounted file system',
  runs: {
    async 'kill -9, then systemctl restart'(lab) {
      const rig = await Rig.start(lab);
      for (const command of ['kill --kill-whom main --signal KILL', 'restart']) {
        await rig.writeDirtyData();
        const before = await rig.client.volume();
        lab.step(`systemctl ${command} belay-serve`);
        await rig.client.run(`systemctl ${command} belay-serve`);
        await rig.writer.advance();
        const { epoch } = await rig.client.volume();
        const pause = rig.writer.takeLongestPause();
        lab.check(
          epoch > before.epoch,
          `a new replicator serves, in epoch ${epoch}, after a pause of ${pause}`,
        );
      }
      await rig.expectNoErrors();
    },
  },
};

export const freeze: Scenario = {
  summary: 'The client VM is paused for longer than its lease, and goes on',
  runs: {
    async 'through a takeover'(lab) {
      const rig = await Rig.start(lab);
      await rig.writeDirtyData();
      lab.step('pause the client VM, and its clocks');
      await rig.client.freeze();
      await lab.untilTakenOver(rig.peers);
      lab.step('let it go on');
      await rig.client.thaw();
      await rig.writer.advance();
      await lab.untilInSync(rig.client, rig.peers);
      await rig.expectNoErrors();
    },
  },
};

export const cacheDiskFailure: Scenario = {
  summary: "The client's SSD fails while its host lives",
  runs: {
    async 'every request fails'(lab) {
      const rig = await Rig.start(lab);
      await rig.writeDirtyData();
      lab.step('break the cache disk');
      await rig.client.breakDisk();
      await lab.untilTakenOver(rig.peers);
      await rig.expectSourceComplete();
    },
  },
};

const FLOOD_FILE_BYTES = 1.5 * GUEST_MEMORY_MIB * MIB;

export const memoryPressure: Scenario = {
  summary: "Three times the client's memory is written through its page cache",
  runs: {
    async 'no deadlock'(lab) {
      const rig = await Rig.start(lab);
      const { epoch } = await rig.client.volume();
      await rig.writer.stop();
      const [flags] = await rig.client.run(
        `cut -d' ' -f9 /proc/$(systemctl show --value --property MainPID belay-serve)/stat`,
      );
      // PF_MEMALLOC_NOIO, which PR_SET_IO_FLUSHER sets.
      lab.check((Number(flags) & 0x80000) !== 0, 'the kernel treats the replicator as an I/O flusher');
      for (const word of ['first', 'second']) {
        lab.step(`write ${FLOOD_FILE_BYTES / MIB} MiB, with no sync until the end`);
        const content = `head -c ${FLOOD_FILE_BYTES} <(yes ${word})`;
        await rig.client.run(`${content} | dd of=/mnt/flood bs=1M iflag=fullblock conv=fsync status=none`);
        if (word === 'second') await rig.client.run(`cmp /mnt/flood <(${content})`);
      }
      lab.note('ok', 'it reads back the same');
      lab.check((await rig.client.volume()).epoch === epoch, 'the replicator kept the volume throughout');
      await rig.expectCleanStop();
    },
  },
};

export const container: Scenario = {
  summary: '`belay attach` runs in a network namespace of its own, and its server restarts',
  runs: {
    async 'it reconnects'(lab) {
      const client = await lab.guest('client');
      const serve = `
        belay serve --source /dev/vdb --cache /root/cache --cache-size 64M --listen unix:/run/lab.sock >/run/out 2>&1 &
        echo $! >/run/pid
        until grep -qs ^ready /run/out; do kill -0 $! || { cat /run/out; exit 1; }; sleep 1; done`;
      await client.run(`modprobe nbd; ${serve}`);
      const said = await client.run(
        'unshare --net belay attach /dev/nbd0 --server unix:/run/lab.sock || true',
      );
      const [major, minor] = (await client.run('uname -r'))[0].split('.').map(Number);
      if (major * 100 + minor < 604)
        return lab.check(said.join().includes("the host's network"), `this kernel cannot: ${said.join()}`);
      await client.run('echo before | dd of=/dev/nbd0 bs=4k conv=sync,nocreat oflag=direct status=none');
      // The first restart may be repaired by the offer that the background process makes as it starts.
      for (const round of [1, 2]) {
        lab.step(`kill the server, and start it again (${round} of 2)`);
        await client.run(`kill -9 $(cat /run/pid); rm /run/out; ${serve}`);
        const [first] = await client.run(
          'timeout 60 dd if=/dev/nbd0 bs=4k count=1 iflag=direct status=none | tr -d "\\0"',
        );
        lab.check(first === 'before', 'the device reads again');
      }
    },
  },
};
