#!/usr/bin/env bash
# Runs the Helm on PATH, or else the test cluster's, which is built first if need be.
# With --is-there, and no Helm on PATH, it only tells whether that one is built.
set -euo pipefail
source "$(dirname "$0")/common.sh"
has helm && exec helm "$@"
[ "${1:-}" != --is-there ] || exec test -f "$(cluster_programs)/complete"
"$ROOT/hack/cluster/build.sh" "$(cluster_programs)"
exec "$(cluster_programs)/helm" "$@"
