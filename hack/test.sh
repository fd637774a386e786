#!/usr/bin/env bash
# Runs every test. Without a cluster it runs the rest and says so, or with CI=true fails.
set -uo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

if [ "${1:-}" = --on-cluster ]; then
  # The first group mostly waits for pods, each test in a namespace of its own.
  .venv/bin/pytest tests/e2e -m "not disruptive" -n 3 && .venv/bin/pytest tests/e2e -m disruptive
  exit
fi

hack/packages.sh || exit
hack/tools.sh >/dev/null || exit
.venv/bin/pytest -n 2 tests/simulator tests/unit || exit
hack/with-cluster.sh hack/test.sh --on-cluster
status=$?
if [ $status = 77 ] && [ "${CI:-}" != true ]; then
  echo "The unit tests passed. THE CLUSTER TESTS DID NOT RUN." >&2
  exit 0
fi
exit $status
