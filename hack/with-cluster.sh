#!/usr/bin/env bash
# Runs a command against a cluster that has the project's image, and removes a cluster that it made. In this order:
#   1. LOTKEEPER_TEST_KUBECONFIG, with LOTKEEPER_TEST_IMAGE: a cluster of yours that holds nothing you need
#   2. kind, where it and a Docker engine are there
#   3. the one-node cluster of hack/cluster, as root
# Exits with 77 where none can be had.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"
image=localhost/lotkeeper:test
released_image=localhost/lotkeeper:released

on_given_cluster() {
  : "${LOTKEEPER_TEST_IMAGE:?name an image of this checkout that the cluster can pull}"
  KUBECONFIG=$LOTKEEPER_TEST_KUBECONFIG "$@"
}

on_kind() {
  state=$(mktemp -d)
  trap 'kind delete cluster --name "lotkeeper-$$"; rm -rf "$state"' EXIT
  export KUBECONFIG=$state/kubeconfig
  docker build --tag $image .
  kind create cluster --name "lotkeeper-$$" --wait 120s
  kind load docker-image --name "lotkeeper-$$" $image
  LOTKEEPER_TEST_IMAGE=$image "$@"
}

on_own_node() {
  programs=$(cluster_programs)
  hack/cluster/build.sh "$programs"
  state=$(mktemp -d /var/tmp/lotkeeper-cluster.XXXXXX)
  chmod 755 "$state"
  hack/cluster/node.sh "$programs" "$state" >"$state/node.log" 2>&1 &
  node=$!
  trap 'kill $node 2>/dev/null; wait $node || true; rm -rf --one-file-system "$state"' EXIT
  quirkfs_program >/dev/null # the node has no network to build it with
  hack/image.sh $image "$state/image.tar"
  unpack_released "$state/released"
  hack/image.sh $released_image "$state/released.tar" "$state/released"
  until [ -f "$state/ready" ]; do
    if ! kill -0 $node 2>/dev/null || ((++waited > 180)); then
      tail -n 20 "$state"/*.log >&2
      echo "The test cluster did not start." >&2
      exit 1
    fi
    sleep 1
  done
  inside=(nsenter --all --target "$(pgrep -P "$(cat "$state/pid")")" --wdns="$ROOT")
  for archive in image released; do "${inside[@]}" ctr -n k8s.io images import "$state/$archive.tar" >/dev/null; done
  "${inside[@]}" env PATH="$programs:$PATH" KUBECONFIG="$state/kubeconfig" \
    LOTKEEPER_TEST_IMAGE=$image LOTKEEPER_TEST_RELEASED_IMAGE=$released_image LOTKEEPER_TEST_NODE="$state" "$@"
}

own_node_lacks() {
  [ "$(id -u)" = 0 ] || { echo "root"; return; }
  [ ! -f /sys/fs/cgroup/cgroup.controllers ] || { echo "cgroup v1"; return; }
  hack/packages.sh >&2
  for program in containerd runc buildah mmdebstrap nft; do has $program || { echo $program; return; }; done
  has go || echo "Go"
}

waited=0
if [ -n "${LOTKEEPER_TEST_KUBECONFIG:-}" ]; then
  on_given_cluster "$@"
elif has kind && has helm && has kubectl && docker info >/dev/null 2>&1; then
  on_kind "$@"
elif lacking=$(own_node_lacks) && [ -z "$lacking" ]; then
  on_own_node "$@"
else
  cat >&2 <<END

################################################################################
NO CLUSTER CAN BE HAD HERE, so nothing was run on one. Any of these would do:
  - Docker, kind, kubectl and helm
  - LOTKEEPER_TEST_KUBECONFIG and LOTKEEPER_TEST_IMAGE, for a cluster of yours
  - root on Debian, with Go and cgroup v1 (this machine lacks: ${lacking:-its packages})
################################################################################

END
  exit 77
fi
