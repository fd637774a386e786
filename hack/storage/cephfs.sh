#!/usr/bin/env bash
# A one-node CephFS that keeps its data in memory.
#   cephfs.sh start                   starts the servers; port 16790 then answers with the MDS's performance counters
#   cephfs.sh mount POINT [OPTION...] starts one more ceph-fuse client, with options such as `-r /folder`
set -euo pipefail
source "$(dirname "$0")/common.sh"
require_isolation
dir=$STATE/ceph
export CEPH_CONF=$dir/ceph.conf

daemon() { "$@" -f </dev/null &>>"$dir/log/daemons" & }
keyring() { mkdir -p "$dir/$1" && ceph auth get-or-create "$@" >"$dir/$1/keyring"; }
uuid() { cat /proc/sys/kernel/random/uuid; }

configure() {
  cat >"$CEPH_CONF" <<END
[global]
fsid = $1
mon host = v2:$SERVER:3300
public addr = $SERVER
cluster addr = $SERVER
ms bind msgr1 = false
run dir = $dir/run
crash dir = $dir/log
log file = $dir/log/\$name.log
mon cluster log file = $dir/log/cluster.log
keyring = $dir/\$name/keyring
mon data = $dir/\$name/data
osd data = $dir/\$name
mds data = $dir/\$name
mgr data = $dir/\$name
osd objectstore = memstore
memstore device bytes = $((2 << 30))
osd pool default size = 1
osd pool default pg num = 4
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
mon warn on pool no redundancy = false
mon data avail warn = 1
auth allow insecure global id reclaim = false
paxos propose interval = 0.05
mgr initial modules = status
mgr disabled modules = telemetry
mds cache memory limit = 536870912
# On a busy machine, a daemon or a client that answers late has not failed.
mds beacon grace = 600
osd heartbeat grace = 600
[client]
admin socket = $dir/run/\$name.\$pid.asok
END
}

start_monitor() {
  local admin=$dir/client.admin/keyring
  ceph-authtool -C "$admin" -g -n client.admin --cap mon 'allow *' --cap osd 'allow *' --cap mds 'allow *' --cap mgr 'allow *'
  ceph-authtool -C "$dir/mon.a/keyring" -g -n mon. --cap mon 'allow *' --import-keyring "$admin"
  monmaptool --create --fsid "$1" --addv a "[v2:$SERVER:3300]" "$dir/monmap"
  ceph-mon --mkfs -i a --monmap "$dir/monmap"
  daemon ceph-mon -i a --public-addr "v2:$SERVER:3300"
  keyring mgr.a mon 'allow profile mgr' osd 'allow *' mds 'allow *'
  daemon ceph-mgr -i a # without it, df shows nothing
}

start_filesystem() {
  local osd
  osd=$(uuid)
  ceph osd new "$osd"
  keyring osd.0 mon 'allow profile osd' mgr 'allow profile osd' osd 'allow *'
  ceph-osd -i 0 --mkfs --osd-uuid "$osd"
  daemon ceph-osd -i 0
  ceph osd pool create meta
  ceph osd pool create data
  ceph fs new cache meta data
  keyring mds.a mon 'allow profile mds' mgr 'allow profile mds' osd 'allow *' mds 'allow *'
  daemon ceph-mds -i a
  await sh -c 'ceph mds stat | grep -q up:active'
  await sh -c 'ceph df | grep -q "data.*[MG]iB"'
}

start() {
  local fsid
  fsid=$(uuid)
  configure "$fsid"
  start_monitor "$fsid"
  start_filesystem
  # The guest cannot reach the MDS's admin socket, and Ceph's CLI is slow under emulation.
  python3 "$STORAGE/mds_counters.py" "$dir/run/ceph-mds.a.asok" $SERVER 16790 </dev/null &
}

case ${1:-} in
  start)
    mkdir -p "$dir"/{log,run,client.admin,mon.a}
    trap '[ $? = 0 ] || tail "$dir"/log/{start,daemons} >&2' EXIT
    (start) &>"$dir/log/start"
    ;;
  mount)
    mkdir -p "$2"
    daemon ceph-fuse "${@:2}"
    await mountpoint -q "$2"
    ;;
  *) echo "usage: cephfs.sh start | mount POINT [OPTION...]" >&2 && exit 2 ;;
esac
