# Sourced by hack/with-storage.sh and by the scripts here, which run only inside its namespaces.
source "$(dirname "${BASH_SOURCE[0]}")/../common.sh"
STORAGE=$ROOT/hack/storage
STATE=/run/storage # on a tmpfs that only those namespaces have
MOUNTS=$STATE/mounts
HOST_STATE=/run/host # where the guest finds the STATE of its host
SERVER=10.79.0.1 # GlusterFS refuses a loopback address, and the guest could not reach one
GUEST=10.79.0.2

# Retries a command for up to two minutes, until it succeeds.
await() {
  local deadline=$((SECONDS + 120))
  until "$@" &>/dev/null; do
    [ $SECONDS -lt $deadline ] || { echo "Gave up waiting for: $*" >&2 && return 1; }
    sleep 0.2
  done
}

# The scripts mount over system folders and configure the network, so they refuse to run anywhere else.
require_isolation() {
  [ -d "$STATE" ] || { echo "Run this through hack/with-storage.sh." >&2 && exit 2; }
}

require_guest() {
  grep -qw lotkeeper.guest /proc/cmdline || { echo "Run this through hack/with-storage.sh." >&2 && exit 2; }
}
