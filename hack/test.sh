#!/usr/bin/env bash
# Runs every test. Without a cluster it runs the rest and says so, or with CI=true fails.
set -uo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT" || exit

if [ "${1:-}" = --on-cluster ]; then
  # Each of the second group has a namespace of its own.
  .venv/bin/pytest tests/e2e -m disruptive && .venv/bin/pytest tests/e2e -m "not disruptive" -n 3
  exit
fi

on_cephfs() {
  hack/with-storage.sh cephfs .venv/bin/pytest tests/storage
  local status=$?
  [ $status = 77 ] && [ "${CI:-}" != true ] || return $status
  echo "THE TESTS ON CEPHFS DID NOT RUN."
}

without_cluster() {
  local status=0
  on_cephfs || status=$?
  nice -n 5 .venv/bin/pytest -n 2 tests/simulator tests/unit || status=$?
  return $status
}

hack/packages.sh || exit
hack/tools.sh >/dev/null || exit

# The cluster's tests mostly wait, so the others run meanwhile.
log=$(mktemp)
trap 'rm "$log"' EXIT
without_cluster >"$log" 2>&1 &
hack/with-cluster.sh hack/test.sh --on-cluster
on_cluster=$?
wait $!
others=$?
cat "$log"
[ $others = 0 ] || exit $others
if [ $on_cluster = 77 ] && [ "${CI:-}" != true ]; then
  echo "The unit tests passed. THE CLUSTER TESTS DID NOT RUN." >&2
  exit 0
fi
[ $on_cluster = 0 ] || echo "The cluster tests failed; see above." >&2
exit $on_cluster
