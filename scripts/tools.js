import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** The outside programs that tests and benchmarks drive, and the Debian package of each. */
export const TOOL_PACKAGES = {
  nbdkit: 'nbdkit',
  nbdinfo: 'libnbd-bin',
  nbdcopy: 'libnbd-bin',
  nbdsh: 'python3-libnbd',
  'nbd-server': 'nbd-server',
  'qemu-img': 'qemu-utils',
  'qemu-io': 'qemu-utils',
  'qemu-nbd': 'qemu-utils',
  'qemu-system-x86_64': 'qemu-system-x86',
  fio: 'fio',
  mke2fs: 'e2fsprogs',
  openssl: 'openssl',
  ip: 'iproute2',
  nft: 'nftables',
  losetup: 'mount',
  fincore: 'util-linux-extra',
  tgtd: 'tgt',
  'block-iscsi.so': 'qemu-block-extra',
  etcd: 'etcd-server',
  chromium: 'chromium',
};

const QEMU_MODULES = ['x86_64', 'aarch64'].map((machine) => `/usr/lib/${machine}-linux-gnu/qemu`);

export function hasTool(name) {
  const folders = [...(process.env.PATH ?? '').split(':'), '/usr/sbin', '/sbin', ...QEMU_MODULES];
  return folders.some((folder) => existsSync(join(folder, name)));
}
