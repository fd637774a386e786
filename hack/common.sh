# Sourced by the other scripts here. What an ordinary machine runs must suit macOS's bash 3.2.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/lotkeeper
OFFLINE=$ROOT/hack/kind/offline

# The releases that the tests upgrade from, oldest first, each as VERSION=COMMIT.
RELEASES="0.1.0=4bb6916 0.2.0=ddc1a16"

has() { command -v "$1" >/dev/null; }
sha256() { if has sha256sum; then sha256sum; else shasum -a 256; fi | cut -c1-64; }
digest() { find "$@" -type f | LC_ALL=C sort | while read -r file; do cat "$file"; done | sha256 | cut -c1-12; }

released_versions() { for release in $RELEASES; do echo "${release%=*}"; done; }

unpack_release() { # VERSION FOLDER
  local release
  for release in $RELEASES; do
    [ "${release%=*}" != "$1" ] || { mkdir -p "$2" && git -C "$ROOT" archive "${release#*=}" | tar -x -C "$2"; return; }
  done
  return 1
}

# The same flags everywhere, so that the builds share Go's cache.
go_build() { CGO_ENABLED=0 go build -trimpath -gcflags=all=-dwarf=false "$@"; }

# Builds hack/quirkfs for Linux if need be, and prints where it is.
quirkfs_program() {
  local program
  program=$CACHE/quirkfs-$(digest "$ROOT/hack/quirkfs")
  if [ ! -x "$program" ]; then
    mkdir -p "$CACHE"
    if has go; then
      (cd "$ROOT/hack/quirkfs" && GOOS=linux go_build -o "$program.$$" .)
    else
      docker run --rm --volume "$ROOT/hack/quirkfs:/source:ro" --workdir /source --env CGO_ENABLED=0 golang:1 \
        sh -c 'go build -buildvcs=false -o /quirkfs . >&2 && cat /quirkfs' >"$program.$$"
    fi && chmod +x "$program.$$" && mv "$program.$$" "$program"
  fi
  echo "$program"
}

# Prints the first thing that this machine lacks for hack/kind/offline.
offline_lacks() {
  if [ "$(id -u)" != 0 ]; then
    echo root
  elif ! grep -qs '^VERSION_CODENAME=bookworm' /etc/os-release; then
    echo Debian 12
  elif [ -f /sys/fs/cgroup/cgroup.controllers ]; then
    echo cgroup v1
  elif ! has go; then
    echo Go
  fi
}

# Where hack/tools.sh puts kind, kubectl and Helm.
tools_folder() { echo "$CACHE/tools-$(digest "$OFFLINE/programs")"; }
