#!/usr/bin/env bash
# Mounts filesystems in the guest of vm.sh, and then runs a command: guest.sh NAME[,NAME...] COMMAND...
set -euo pipefail
source "$(dirname "$0")/common.sh"
require_guest

mount_nfs3() { "$STORAGE/nfs.sh" mount "$1" "$2" 3; }
mount_nfs4() { "$STORAGE/nfs.sh" mount "$1" "$2" 4.2; }

# With `noshare`, each mount is a client of its own.
mount_kcephfs() {
  local secret
  secret=$(awk '$1 == "key" {print $3}' "$HOST_STATE/ceph/client.admin/keyring")
  modprobe -a ceph aes_generic cbc gcm ctr ghash_generic hmac sha256_generic
  mount --internal-only -t ceph -o "name=admin,secret=$secret,ms_mode=crc,noshare" "$SERVER:3300:/" "$2"
}

# XFS is local, so its two mounts stand for two pods on one node.
mount_xfs() {
  [ "$1" = b ] || mkfs.xfs -q /dev/vdb
  mount -o prjquota /dev/vdb "$2"
}

mkdir -p "$MOUNTS"
[[ $1 != *nfs* ]] || "$STORAGE/nfs.sh" start
for name in ${1//,/ }; do
  for client in a b; do
    mkdir -p "$MOUNTS/$name/$client"
    "mount_$name" $client "$MOUNTS/$name/$client"
  done
done
LOTKEEPER_TEST_STORAGE=$MOUNTS exec "${@:2}"
