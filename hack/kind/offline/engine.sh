#!/usr/bin/env bash
# Runs a command beside a Docker engine, in namespaces and cgroups of their own with no link to the outside.
# Whatever runs in there ends with the command. The engine's images are kept for the next time.
set -euo pipefail
source "$(dirname "$0")/common.sh"

enter_namespaces() {
  exec {lock}>"$WORK/lock"
  flock --nonblock $lock || { echo "Waiting for the test cluster that is running to end." >&2 && flock $lock; }
  groups=()
  while IFS=: read -r _ controller path; do
    controller=${controller#name=}
    parent=/sys/fs/cgroup/${controller:-unified}$path
    mkdir "$parent/lotkeeper-$$"
    groups+=("$parent/lotkeeper-$$")
    [ "$controller" != cpuset ] || for file in cpuset.{cpus,mems}; do cat "$parent/$file" >"$parent/lotkeeper-$$/$file"; done
  done </proc/self/cgroup
  (
    for group in "${groups[@]}"; do echo $BASHPID >"$group/cgroup.procs"; done
    exec unshare --cgroup --mount --net --uts --ipc --pid --fork --kill-child --mount-proc "$0" "$@"
  ) <&0 &
  inside=$!
  trap exit TERM INT
  trap leave_namespaces EXIT
  wait $inside
}

leave_namespaces() {
  kill -KILL $inside 2>/dev/null || true
  for _ in {1..30}; do # a cgroup can go only once its processes have
    find "${groups[@]}" -depth -type d -exec rmdir {} + 2>/dev/null || true
    [ -n "$(ls -d "${groups[@]}" 2>/dev/null)" ] || return 0
    sleep 1
  done
}

isolate() {
  mount --make-rshared /
  mount -t tmpfs tmpfs /run
  mount -t sysfs sysfs /sys
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ controller _; do
    dir=/sys/fs/cgroup/${controller#name=}
    case $controller in
      "") mkdir "$dir/unified" && mount -t cgroup2 none "$dir/unified" ;;
      name=*) mkdir "$dir" && mount -t cgroup -o "none,$controller" none "$dir" ;;
      *) mkdir "$dir" && mount -t cgroup -o "$controller" none "$dir" ;;
    esac
  done </proc/self/cgroup
  "$OFFLINE/node/usr/local/bin/guard"
  # Docker would create /lib/modules and /opt/containerd on the machine.
  for dir in /usr/lib /opt; do
    mkdir -p /run/{upper,work}$dir
    mount -t overlay overlay -o lowerdir=$dir,upperdir=/run/upper$dir,workdir=/run/work$dir $dir
  done
  echo nameserver 127.0.0.1 >/run/resolv.conf
  mount --bind /run/resolv.conf /etc/resolv.conf
  ip link set lo up
}

start_engine() {
  export PATH=$WORK/docker/usr/sbin:$WORK/docker/usr/bin:$PATH DOCKER_CONFIG=/run/docker-client
  unset DOCKER_HOST DOCKER_CONTEXT
  python3 -m http.server --bind 127.0.0.1 --directory "$WORK/mirror" $MIRROR_PORT &>/dev/null &
  rm -rf "$WORK"/engine/{network,volumes,containers} # what is left of a run that was killed
  # Privileged containers get no capability that the engine lacks.
  setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio dockerd --data-root "$WORK/engine" &>"$WORK/engine.log" &
  until docker info &>/dev/null; do
    kill -0 $! 2>/dev/null || { tail "$WORK/engine.log" >&2 && exit 1; }
    sleep 0.5
  done
  docker image prune --force --filter until=168h >/dev/null
}

if [ $$ != 1 ]; then
  enter_namespaces "$@"
else
  isolate
  start_engine
  "$@"
fi
