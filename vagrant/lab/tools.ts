import { existsSync } from 'node:fs';
import { type OnLine, shell } from './shell.js';

/** The host's programs that the lab drives, and the Debian package of each. */
const PACKAGES = {
  'qemu-system-x86_64': 'qemu-system-x86',
  'qemu-io': 'qemu-utils',
  nbdkit: 'nbdkit',
  mmdebstrap: 'mmdebstrap',
  mke2fs: 'e2fsprogs',
  xfs_io: 'xfsprogs',
  ip: 'iproute2',
  nft: 'nftables',
};

export async function ensureTools(say: OnLine): Promise<void> {
  if (process.platform !== 'linux' || process.arch !== 'x64' || process.getuid?.() !== 0) {
    throw new Error(
      'it needs root on x86-64 Linux, to make its own network. Elsewhere, use vagrant/Vagrantfile.',
    );
  }
  const probes = Object.entries(PACKAGES).map(([tool, name]) => `hash ${tool} 2>/dev/null || echo ${name}`);
  const missing = (await shell(probes.join('\n'))).join(' ');
  if (missing === '') return;
  if (!existsSync('/etc/debian_version')) throw new Error(`install what Debian calls ${missing}.`);
  say(`Installing ${missing}.`);
  await shell(`
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends ${missing}`);
}
