import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT, quote } from '../shell.js';
import type { Scenario } from './scenario.js';

/** One guest plays all three hosts. It has the package already, and no npm or ssh. */
const STAND_INS = `
  cd /root
  npm() { if [[ $1 == root ]]; then echo /usr/local/lib/node_modules; fi; }
  scp() { cp "\${@:1:$#-1}" /etc/belay/; }`;

const PREPARATION = `
  for host in 10 11 12; do ip address add 192.0.2.$host/32 dev lo; done
  mkdir -p /var/lib/belay /etc/bash_completion.d
  mount /dev/vdb /var/lib/belay
  mkdir /var/lib/belay/srv
  mount --bind /var/lib/belay/srv /srv
  systemctl set-environment BELAY_HEARTBEAT_TIMEOUT=10s BELAY_IO_TIMEOUT=40s`;

/** One guest has one `belay-serve`, so db2 is the guide's plain replica. */
function startDb2(): string {
  const guide = readFileSync(join(CHECKOUT, 'docs/guide/deploy.md'), 'utf8');
  const [, config] = /^## A plain replica\n[^]*?^```toml\n([^]*?)^```$/m.exec(guide)!;
  return `echo ${quote(config.replace('1G', '64M'))} >/etc/belay/belay.toml; systemctl start belay-replica`;
}

/** The guide's numbered steps, with sizes that fit a guest. The drill is timed, and so too slow under emulation. */
function stepsOfGuide(): { title: string; commands: string }[] {
  const guide = readFileSync(join(CHECKOUT, 'docs/guide/deploy.md'), 'utf8');
  return [...guide.matchAll(/^## (\d\. .*)\n[^]*?^```sh\n([^]*?)^```$/gm)].map(([, title, commands]) => ({
    title,
    commands: commands.replace(/\b\d+G\b/g, '64M').replace(/^belay drill\n/m, ''),
  }));
}

export const deployment: Scenario = {
  summary: 'The commands of docs/guide/deploy.md, and then a shutdown of its three units',
  runs: {
    async 'with TLS and systemd'(lab) {
      const guest = await lab.guest('client');
      await guest.run(PREPARATION);
      guest.followLogs();
      for (const { title, commands } of stepsOfGuide()) {
        lab.step(title);
        if (title.includes('db2')) await guest.run(startDb2());
        await guest.run(`${STAND_INS}\n${commands}`, (line) => lab.note(guest.name, line));
      }
      lab.check((await guest.volume()).fence === 'epoch', 'the store fences the volume');
      await guest.run(
        'timeout 60 sh -c "until mountpoint -q /srv/db; do sleep 1; done"; echo kept >/srv/db/file',
      );
      const units = 'belay-store.service belay-replica.service belay-serve.service';
      lab.step('stop them all at once, as a shutdown does');
      // `systemctl stop` would make a transaction for each, and so keep no order.
      await guest.run(`
        printf '[Unit]\\nConflicts=${units}\\nAfter=${units}\\n' >/run/systemd/system/lab-stop.target
        systemctl start lab-stop.target`);
      const states = await guest.run(`systemctl show --value --property ActiveState ${units} | grep .`);
      // One that ends with an error counts as `failed`.
      lab.check(states.join() === 'inactive,inactive,inactive', 'every unit stopped cleanly');
      const said = await guest.run(
        'e2fsck -fn /srv/db.img >/dev/null 2>&1; debugfs -R "cat file" /srv/db.img',
      );
      lab.check(said.includes('kept'), 'the bare disk holds a clean file system, with the file');
    },
  },
};
