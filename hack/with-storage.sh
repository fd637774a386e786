#!/usr/bin/env bash
# Runs a command beside real filesystems: with-storage.sh NAME[,NAME...] COMMAND...
#   On this machine's kernel:  cephfs (ceph-fuse), glusterfs
#   In a qemu guest:           nfs3, nfs4, kcephfs (the kernel's client), xfs (with project quotas)
# The two groups cannot be mixed, because the command runs where the mounts are. It finds two clients of each filesystem
# at $LOTKEEPER_TEST_STORAGE/NAME/a and b. All servers run in namespaces of their own, keep their data in memory, and end
# with the command. Exits with 77 if this machine lacks something that they need.
set -euo pipefail
source "$(dirname "$0")/storage/common.sh"
usage="usage: with-storage.sh NAME[,NAME...] COMMAND..."
: "${2:?$usage}"

needs() {
  for program; do has "$program" || { echo "Real storage needs $program; see hack/packages.sh." >&2 && exit 77; }; done
}

check_machine() {
  [ "$(id -u)" = 0 ] && [ -e /dev/fuse ] || { echo "Real storage needs root on Linux, with FUSE." >&2 && exit 77; }
  needs ip unshare setpriv
  [[ $1 != *cephfs* ]] || needs ceph ceph-{mon,mgr,osd,mds,fuse}
  [[ $1 != *glusterfs* ]] || needs glusterd glusterfs
  [[ $1 != *nfs* ]] || needs rpc.nfsd
  [[ $1 != *xfs* ]] || needs xfs_quota
  [ ${#in_guest[@]} = 0 ] || needs qemu-system-x86_64 busybox cpio depmod apt-get
}

isolate() {
  mount -t tmpfs tmpfs /run
  mkdir "$STATE"
  ip link set lo up
  ip address add $SERVER/32 dev lo
}

on_host=() in_guest=()
for name in ${1//,/ }; do
  case $name in
    cephfs | glusterfs) on_host+=("$name") ;;
    nfs3 | nfs4 | kcephfs | xfs) in_guest+=("$name") ;;
    *) echo "There is no filesystem named $name. $usage" >&2 && exit 2 ;;
  esac
done
if [ ${#on_host[@]} != 0 ] && [ ${#in_guest[@]} != 0 ]; then
  echo "Run ${in_guest[*]} apart from ${on_host[*]}: only the former are mounted in a guest." >&2
  exit 2
fi

if [ -z "${LOTKEEPER_STORAGE_ISOLATED:-}" ]; then
  check_machine "$1"
  [ ${#in_guest[@]} = 0 ] || "$STORAGE/vm.sh" fetch # there is no network in the namespaces
  # The parent-death signal ends the servers even if the caller is killed.
  LOTKEEPER_STORAGE_ISOLATED=1 exec setpriv --pdeathsig KILL \
    unshare --mount --net --uts --ipc --pid --fork --kill-child --mount-proc "$0" "$@"
fi

unset LOTKEEPER_STORAGE_ISOLATED
trap 'exit 130' INT # the first process of a PID namespace ignores signals that it does not handle
isolate
[[ $1 != *cephfs* ]] || "$STORAGE/cephfs.sh" start
export LOTKEEPER_TEST_STORAGE=$MOUNTS
for name in "${on_host[@]}"; do
  [ "$name" != glusterfs ] || "$STORAGE/glusterfs.sh" start
  for client in a b; do "$STORAGE/$name.sh" mount "$MOUNTS/$name/$client"; done
done
if [ ${#in_guest[@]} = 0 ]; then
  "${@:2}"
else
  "$STORAGE/vm.sh" run "$STORAGE/guest.sh" "$@"
fi
