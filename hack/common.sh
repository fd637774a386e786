# Sourced by the other scripts here.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/lotkeeper

RELEASED=4bb6916 # the last release, which the tests upgrade from

digest() { cat "$@" | sha256sum | cut -c1-12; }
has() { command -v "$1" >/dev/null; }

unpack_released() { mkdir -p "$1" && git -C "$ROOT" archive $RELEASED | tar -x -C "$1"; }

# Builds hack/quirkfs if need be, and prints where it is.
quirkfs_program() {
  local program
  program=$CACHE/quirkfs-$(digest "$ROOT"/hack/quirkfs/*)
  [ -x "$program" ] || (cd "$ROOT/hack/quirkfs" && CGO_ENABLED=0 go build -o "$program.$$" . && mv "$program.$$" "$program")
  echo "$program"
}

# Where the test cluster's programs are, once built.
cluster_programs() { echo "$CACHE/bin-$(digest "$ROOT/hack/cluster/go.sum")"; }
