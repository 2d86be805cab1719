#!/usr/bin/env bash
# Exports a disk through the kernel's iSCSI target, to any initiator. Usage: export-lun.sh DEVICE IQN [LUN [PORTS]]
# The ports listen from 3260 up, each in an ALUA group of its own.
set -euo pipefail

modprobe -a configfs target_core_iblock iscsi_target_mod
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
# Makes the kernel log name each reservation command that it carries out, and each abort.
echo 'file target_core_pr.c format "Service Action" +p' >/proc/dynamic_debug/control
echo 'file target_core_tmr.c format "LUN_RESET" +p' >/proc/dynamic_debug/control

# LIO keeps reservations across a power cut in this folder, and fails the command if it is missing.
mkdir -p "$(cat /sys/kernel/config/target/dbroot)/pr"

disk=/sys/kernel/config/target/core/iblock_0/lab
mkdir -p "$disk"
echo "udev_path=$1" >"$disk/control"
echo 1 >"$disk/enable"
cat /proc/sys/kernel/random/uuid >"$disk/wwn/vpd_unit_serial"

# Thin provisioning. LIO turns unmap_zeroes_data on by itself for many disks.
for name in emulate_tpu emulate_tpws unmap_zeroes_data; do echo 1 >"$disk/attrib/$name"; done

for ((port = 1; port <= ${4:-1}; port++)); do
  mkdir "$disk/alua/port$port"
  echo "$port" >"$disk/alua/port$port/tg_pt_gp_id"
  group=/sys/kernel/config/target/iscsi/$2/tpgt_$port
  lun=$group/lun/lun_${3:-0}
  mkdir -p "$lun" "$group/np/0.0.0.0:$((3259 + port))"
  ln -s "$disk" "$lun/disk"
  echo "port$port" >"$lun/alua_tg_pt_gp"
  echo 0 >"$group/attrib/authentication"
  echo 0 >"$group/attrib/demo_mode_write_protect"
  echo 1 >"$group/attrib/generate_node_acls"
  echo 1 >"$group/attrib/cache_dynamic_acls"
  echo 1 >"$group/enable"
done
