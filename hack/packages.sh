#!/usr/bin/env bash
# Installs the Debian packages that the tests use, and any that are named: what Docker needs, filesystems, Ceph,
# PostgreSQL, Prometheus, XRootD, a browser, and tools whose caches are purged. It starts none of their services.
set -euo pipefail
source "$(dirname "$0")/common.sh"
packages=(
  containerd runc iptables mmdebstrap dpkg-dev
  curl iproute2 e2fsprogs btrfs-progs xfsprogs openssl procps git lua5.4 postgresql pgbouncer prometheus
  ceph-mon ceph-mgr ceph-osd ceph-mds ceph-fuse
  xrootd-server xrootd-server-plugins xrootd-client chromium maven cargo-web "$@"
)
if [ "$(id -u)" != 0 ] || ! grep -qs '^ID=debian' /etc/os-release; then
  echo "Not root on Debian, so no packages are installed. Tests that lack a program say so."
  exit
fi
missing=()
for package in "${packages[@]}"; do
  # Docker brings its own containerd and runc, which Debian's would replace.
  if [[ $package =~ ^(containerd|runc)$ ]] && has "$package"; then continue; fi
  if [ "$package" = cargo-web ] && has cargo; then continue; fi
  dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
[ ${#missing[@]} = 0 ] && exit
echo "Installing ${missing[*]}"
apt-get update -qq || echo "Some package lists could not be updated; trying with the others."
# Debian asks this program before it starts a service. The tests start servers of their own.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
  trap 'rm -f $policy' EXIT
  printf '#!/bin/sh\nexit 101\n' >$policy
  chmod +x $policy
fi
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
