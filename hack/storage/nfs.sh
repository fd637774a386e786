#!/usr/bin/env bash
# Linux's NFS server and two clients. It runs only in the guest, because it takes over the kernel's NFS server.
#   nfs.sh start                    starts the server, on the ext4 disk /dev/vda
#   nfs.sh mount a|b POINT VERSION  mounts the export as one of two nodes, each with its own caches and lock state
set -euo pipefail
source "$(dirname "$0")/common.sh"
require_guest
exported=$STATE/export

start_lock_services() {
  mkdir -p /run/rpcbind /run/sendsigs.omit.d
  rpcbind
  rpc.statd --no-notify
}

start_server() {
  # The lock service of node b registers with this node's rpcbind too, which is harmless only if both use one port.
  modprobe lockd nlm_tcpport=4045 nlm_udpport=4045 nlm_grace_period=10
  modprobe -a nfsd nfsv3 nfsv4 veth ext4 crc32c_generic
  mkdir "$exported"
  mkfs.ext4 -q /dev/vda
  mount /dev/vda "$exported"
  mountpoint -q /proc/fs/nfsd || mount -t nfsd nfsd /proc/fs/nfsd
  echo "$exported 10.78.0.0/24(rw,async,no_root_squash,no_subtree_check,fsid=0)" >/etc/exports
  start_lock_services
  exportfs -r
  rpc.mountd
  rpc.nfsd --grace-time 10 4
}

# Node b has a network namespace and a host name of its own, or Linux would take both mounts for one client.
start_second_node() {
  ip netns add b
  ip link add to-b type veth peer name to-server netns b
  ip address add 10.78.0.1/24 dev to-b
  ip link set to-b up
  ip -n b address add 10.78.0.2/24 dev to-server
  ip -n b link set to-server up
  ip -n b link set lo up
  export -f start_lock_services
  as_node_b unshare --mount bash -ec 'mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/lib/nfs
    mkdir /var/lib/nfs/sm{,.bak}; start_lock_services'
}

as_node_b() { nsenter --net=/run/netns/b unshare --uts bash -ec 'hostname b; exec "$@"' sh "$@"; }

mount_as() {
  local path=/ node=()
  [ "$3" != 3 ] || path=$exported
  [ "$1" = a ] || node=(as_node_b)
  mkdir -p "$2"
  # Attributes are cached for 3 to 60 s by default. Under emulation, 3 s would expire before a purge could rely on them.
  "${node[@]}" mount -t nfs -o "vers=$3,actimeo=60" "10.78.0.1:$path" "$2"
}

case ${1:-} in
  start) start_server; start_second_node ;;
  mount) mount_as "${@:2}" ;;
  *) echo "usage: nfs.sh start | mount a|b POINT VERSION" >&2 && exit 2 ;;
esac
