#!/usr/bin/env bash
# A GlusterFS volume of one brick.
#   glusterfs.sh start        starts the server
#   glusterfs.sh mount POINT  starts one more client
set -euo pipefail
source "$(dirname "$0")/common.sh"
require_isolation
dir=$STATE/gluster

start() {
  # glusterd keeps its state and its logs under fixed paths.
  mount -t tmpfs tmpfs /var/lib/glusterd
  mount -t tmpfs tmpfs /var/log/glusterfs
  mkdir -p "$dir/brick"
  glusterd --no-daemon </dev/null &>"$dir/log" &
  await gluster --mode=script volume list
  gluster --mode=script volume create cache "$SERVER:$dir/brick" force
  gluster --mode=script volume start cache
}

case ${1:-} in
  start) start >/dev/null ;;
  mount)
    mkdir -p "$2"
    glusterfs --no-daemon --volfile-server $SERVER --volfile-id cache "$2" </dev/null &>>"$dir/log" &
    await mountpoint -q "$2"
    ;;
  *) echo "usage: glusterfs.sh start | mount POINT" >&2 && exit 2 ;;
esac
