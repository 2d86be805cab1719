#!/usr/bin/env bash
# Builds the guests' Debian system: vmlinuz, initrd and root.img in FOLDER. Usage: build-image.sh FOLDER NODE
set -euo pipefail
here=$(dirname "$0")
root=$1/root

# The host's release, so that the host's node finds the libraries that it was built for.
suite=$(. /etc/os-release && [[ $ID == debian ]] && echo "$VERSION_CODENAME" || echo stable)
base=systemd-sysv,udev,mount,iproute2,procps,libstdc++6,libatomic1,tiny-initramfs,linux-image-amd64
# Newer kernels ship compressed modules, which tiny-initramfs may not load.
# In a mount namespace, so that an interrupted build leaves no /proc or /sys in a folder that will be deleted.
unshare --mount mmdebstrap --variant=essential --dpkgopt=force-unsafe-io \
  --include="$base,$(paste -sd, "$here/../provision/packages.txt")" \
  --customize-hook='find "$1/lib/modules/" -name "*.ko.xz" -exec unxz {} + && chroot "$1" depmod "$(ls "$1/lib/modules")"' \
  --customize-hook='chroot "$1" mktirfs -o /initrd -m no -M no \
    --include-modules=virtio_pci,virtio_blk,crc32c_generic,ext4 "$(ls "$1/lib/modules")"' \
  "$suite" "$root"

install "$2" "$root/usr/local/bin/node"
ldd "$2" | grep -o '=> /[^ ]*' | cut -c4- | while read -r library; do
  [[ -e $root$library ]] || install -D "$library" "$root$library"
done

install "$here/agent.sh" "$root/usr/local/sbin/lab-agent"
cat >"$root/etc/systemd/system/lab-agent.service" <<'UNIT'
[Unit]
Requires=dev-virtio\x2dports-lab.device
After=dev-virtio\x2dports-lab.device multi-user.target
[Service]
ExecStart=/usr/local/sbin/lab-agent
OOMPolicy=continue
[Install]
WantedBy=multi-user.target
UNIT
# Under emulation on a busy host, udev can take longer than the usual 90 s to name the port.
echo DefaultDeviceTimeoutSec=20min >>"$root/etc/systemd/system.conf"
chroot "$root" systemctl --quiet enable lab-agent
chroot "$root" systemctl --quiet mask getty.target timers.target e2scrub_reap.service
: >"$root/etc/resolv.conf"

cp -L "$root/vmlinuz" "$root/initrd" "$1"
mke2fs -q -t ext4 -d "$root" "$1/root.img" 2G >/dev/null
rm -rf --one-file-system "$root"
