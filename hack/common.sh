# Sourced by the other scripts here.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/lotkeeper

digest() { cat "$@" | sha256sum | cut -c1-12; }
has() { command -v "$1" >/dev/null; }

# Where the test cluster's programs are, once built.
cluster_programs() { echo "$CACHE/bin-$(digest "$ROOT/hack/cluster/go.sum")"; }
