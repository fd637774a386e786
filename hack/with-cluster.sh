#!/usr/bin/env bash
# Runs a command against a cluster that has the project's images, and removes a cluster that it made. In this order:
#   1. LOTKEEPER_TEST_KUBECONFIG, with LOTKEEPER_TEST_IMAGE: a cluster of yours that holds nothing you need
#   2. kind with its stock image, where a Docker engine reaches a registry
#   3. kind with a node image and an engine that hack/kind/offline makes
# Exits with 77 where none can be had.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"
build_options=(--quiet)
node_options=(--wait 180s)
configuration=(hack/kind/cluster.yaml)

on_given_cluster() {
  : "${LOTKEEPER_TEST_IMAGE:?name an image of this checkout that the cluster can pull}"
  tools=$(hack/tools.sh)
  PATH=$tools:$PATH KUBECONFIG=$LOTKEEPER_TEST_KUBECONFIG "$@"
}

build_images() {
  docker build "${build_options[@]}" --tag "$LOTKEEPER_TEST_IMAGE" .
  for version in $(released_versions); do
    unpack_release "$version" "$state/$version"
    docker build "${build_options[@]}" --tag "$LOTKEEPER_TEST_RELEASES:$version" "$state/$version"
  done
  docker build "${build_options[@]}" --tag "$LOTKEEPER_TEST_XROOTD_IMAGE" examples/xrootd
  docker build "${build_options[@]}" --tag "$LOTKEEPER_TEST_POSTGRESQL_IMAGE" hack/kind/postgresql
}

on_kind() {
  name=lotkeeper-$$
  tools=$(hack/tools.sh)
  state=$(mktemp -d)
  export PATH=$tools:$PATH KUBECONFIG=$state/kubeconfig LOTKEEPER_TEST_KIND=$name LOTKEEPER_TEST_SHARED=$state/shared
  export LOTKEEPER_TEST_IMAGE=localhost/lotkeeper:test LOTKEEPER_TEST_RELEASES=localhost/lotkeeper-release
  export LOTKEEPER_TEST_XROOTD_IMAGE=localhost/lotkeeper-xrootd:test
  export LOTKEEPER_TEST_POSTGRESQL_IMAGE=localhost/lotkeeper-postgresql:test
  trap 'kind delete cluster --quiet --name "$name"; chmod -R u+w "$state"; rm -rf "$state"' EXIT
  mkdir "$LOTKEEPER_TEST_SHARED"
  echo "Building the images, and starting kind." >&2
  build_images >/dev/null 2>"$state/build.log" &
  cat "${configuration[@]}" | sed "s|@SHARED@|$LOTKEEPER_TEST_SHARED|" | kind create cluster --name "$name" --config - "${node_options[@]}"
  wait $! || { cat "$state/build.log" >&2 && exit 1; }
  kind load docker-image --quiet --name "$name" --nodes "$name-control-plane" "$LOTKEEPER_TEST_POSTGRESQL_IMAGE"
  kind load docker-image --quiet --name "$name" --nodes "$name-worker,$name-worker2" \
    "$LOTKEEPER_TEST_IMAGE" "$LOTKEEPER_TEST_XROOTD_IMAGE" $(released_versions | sed "s|^|$LOTKEEPER_TEST_RELEASES:|")
  "$@"
}

in_offline_engine() {
  source "$OFFLINE/common.sh"
  "$OFFLINE/images.sh"
  build_options+=(--network host --build-arg "BASE=$BASE_IMAGE")
  build_options+=(--build-arg "PIP_OPTIONS=--no-index --find-links $MIRROR/wheels/")
  node_options+=(--image "$NODE_IMAGE")
  configuration+=("$OFFLINE/cluster.yaml")
  on_kind "$@"
}

if [ "${1:-}" = --in-offline-engine ]; then
  in_offline_engine "${@:2}"
elif [ -n "${LOTKEEPER_TEST_KUBECONFIG:-}" ]; then
  on_given_cluster "$@"
elif docker info >/dev/null 2>&1 && docker pull --quiet "$(sed -n 's/^ARG BASE=//p' Dockerfile)" >/dev/null; then
  on_kind "$@"
elif lacking=$(offline_lacks) && [ -z "$lacking" ]; then
  hack/packages.sh
  "$OFFLINE/programs.sh"
  for version in $(released_versions); do RELEASE=$version "$OFFLINE/debian.sh"; done
  quirkfs_program >/dev/null # there is no network in there to build it with
  exec "$OFFLINE/engine.sh" hack/with-cluster.sh --in-offline-engine "$@"
else
  cat >&2 <<END

################################################################################
NO CLUSTER CAN BE HAD HERE, so nothing was run on one. Any of these would do:
  - a Docker engine that reaches a registry
  - LOTKEEPER_TEST_KUBECONFIG and LOTKEEPER_TEST_IMAGE, for a cluster of yours
  - root on Debian 12, with Go and cgroup v1 (this machine lacks: $lacking)
################################################################################

END
  exit 77
fi
