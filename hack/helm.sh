#!/usr/bin/env bash
# Runs the Helm on PATH, or else the test cluster's, which is built first if need be.
set -euo pipefail
source "$(dirname "$0")/common.sh"
has helm && exec helm "$@"
"$ROOT/hack/cluster/build.sh" "$(cluster_programs)"
exec "$(cluster_programs)/helm" "$@"
