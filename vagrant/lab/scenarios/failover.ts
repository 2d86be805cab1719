import { peerAddress } from '../lab.js';
import { type Machine, NODES, type Settings } from '../machine.js';
import { EXT4_FILES, SQLITE_ROWS, Writer } from '../workloads.js';
import type { Scenario } from './scenario.js';

/** Starts one command on both hosts. Returns the owner and the standby. */
async function startPair<Host extends Machine>(hosts: Host[], settings: Settings): Promise<Host[]> {
  const replica = hosts.map(({ name }) => peerAddress(name));
  const common = { standby: true, replica, 'peer-listen': '0.0.0.0:10810', ...settings };
  await Promise.all(hosts.map((host) => host.actAs('serve').startBelay(common)));
  await hosts[0].untilVolume('a failover would work', ({ failover }) => failover?.ready === true);
  return (await hosts[0].volume()).state === 'standby' ? hosts.toReversed() : hosts;
}

const START_DATABASE = `set -e
  blkid "$HOOK_DEVICE" || mkfs.ext4 -q "$HOOK_DEVICE"
  mount "$HOOK_DEVICE" /mnt
  sqlite3 /mnt/lab.db 'SELECT count(*) FROM sqlite_master'
  touch /run/database-is-up`;
const UNTIL_STARTED = 'timeout 300 sh -c "until test -e /run/database-is-up; do sleep 0.5; done"';

export const failover: Scenario = {
  summary: "A database's host loses power, and a hook starts the database on the standby",
  runs: {
    async 'under SQLite'(lab) {
      await (await lab.hostMachine('storage')).startBelay();
      const guests = [await lab.guest('client'), await lab.guest('peer1')];
      const [owner, standby] = await startPair(guests, { 'on-promote': START_DATABASE });
      await owner.run(UNTIL_STARTED);
      const writer = new Writer(owner, SQLITE_ROWS);
      await writer.advance(50);
      lab.check((await owner.volume()).dirtyBytes > 0, 'the source lacks committed rows');
      lab.step(`cut the power of ${owner.name}`);
      await owner.powerOff();
      await standby.run(UNTIL_STARTED);
      lab.note('ok', `the hook has started the database on ${standby.name}`);
      const found = new Set(await standby.run(SQLITE_ROWS.list));
      lab.check(
        writer.durable.every((row) => found.has(row)),
        `it holds all ${writer.durable.length} ${SQLITE_ROWS.items}`,
      );
    },
  },
};

/** Under emulation the background process starts slowly. Its connection to port 10809 comes beside the kernel's two. */
const UNTIL_KEEPER_WATCHES = `until [ "$(grep -c ':2A39 01' /proc/net/tcp)" -ge 3 ]; do sleep 1; done`;

export const remoteFailover: Scenario = {
  summary: 'A remote client keeps its file system mounted through a restart, a handover and a failover',
  runs: {
    async 'under ext4'(lab) {
      await (await lab.hostMachine('storage')).startBelay();
      const hosts = [await lab.hostMachine('peer1'), await lab.hostMachine('peer2')];
      const [first, second] = await startPair(hosts, { attach: undefined, listen: '0.0.0.0:10809' });
      const client = await lab.guest('client');
      const servers = hosts.map(({ name }) => `--server ${NODES[name].address}:10809`).join(' ');
      await client.run(
        `modprobe nbd; belay attach /dev/nbd0 ${servers}; mkfs.ext4 -q /dev/nbd0; mount /dev/nbd0 /mnt`,
      );
      await client.run(UNTIL_KEEPER_WATCHES);
      const writer = new Writer(client, EXT4_FILES);
      await writer.advance(50);
      writer.takeLongestPause();
      lab.step(`restart ${first.name}`);
      await first.restartBelay();
      await writer.advance();
      lab.note('ok', `writing goes on, after a pause of ${writer.takeLongestPause()}`);
      await first.untilVolume('a failover would work', ({ failover }) => failover?.ready === true);
      lab.step(`hand over to ${second.name}`);
      await first.handOver();
      await writer.advance();
      lab.note('ok', `writing goes on, after a pause of ${writer.takeLongestPause()}`);
      await first.untilVolume('a failover would work', ({ failover }) => failover?.ready === true);
      lab.step(`kill ${second.name}`);
      await second.powerOff();
      await writer.advance();
      lab.note('ok', `writing goes on, after a pause of ${writer.takeLongestPause()}`);
      await writer.stop();
      await client.run(
        'umount /mnt; blockdev --flushbufs /dev/nbd0; e2fsck -fn /dev/nbd0; mount /dev/nbd0 /mnt',
      );
      const found = new Set(await client.run(EXT4_FILES.list));
      lab.check(
        writer.durable.every((file) => found.has(file)),
        `/dev/nbd0 holds all ${writer.durable.length} ${EXT4_FILES.items}`,
      );
      lab.check(
        !(await client.run('dmesg')).some((line) => line.includes('I/O error')),
        'the kernel logged no I/O error',
      );
    },
  },
};
