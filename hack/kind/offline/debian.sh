#!/usr/bin/env bash
# Fetches what the engine cannot, since it has no network: Docker itself, the root filesystems of the node and of the
# base image, and the packages and wheels that the Dockerfiles install. Installs nothing on this machine.
set -euo pipefail
source "$(dirname "$0")/common.sh"
sources=/etc/apt/sources.list.d/debian.sources
mkdir -p "$WORK"
find "$CACHE" -maxdepth 1 -name 'offline-*' ! -path "$WORK" -exec rm -rf --one-file-system {} +
cd "$WORK"

apt_with() { # SOURCES ARGUMENT...: with lists of its own
  mkdir -p apt/lists/partial
  apt-get -qq -o Dir::Etc::SourceList="$1" -o Dir::Etc::SourceParts=/dev/null -o Dir::State::Lists="$WORK/apt/lists" \
    -o Dir::Cache="$WORK/apt" -o APT::Sandbox::User=root -o APT::Update::Post-Invoke::=true "${@:2}"
}

# Debian 13's Docker runs on Debian 12 too, and asks only for the capabilities that it has.
unpack_docker() {
  sed -n '1,/^$/{s/^Suites:.*/Suites: trixie/;p}' $sources >trixie.sources
  apt_with "$WORK/trixie.sources" update
  apt_with "$WORK/trixie.sources" download docker.io docker-cli
  for package in *.deb; do dpkg-deb --extract "$package" docker; done
  rm ./*.deb
}

bootstrap() { # FOLDER VARIANT PACKAGES
  rm -rf --one-file-system "$1"
  mmdebstrap --quiet --variant="$2" --include="$3" --dpkgopt=force-unsafe-io \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' bookworm "$1" $sources
}

mirror_packages() {
  mkdir -p mirror/debian/partial
  apt_with $sources update
  apt_with $sources -o Dir::State::status="$WORK/base/var/lib/dpkg/status" -o Dir::Cache::archives="$WORK/mirror/debian" \
    install --download-only --no-install-recommends "$@"
  # In a URL, the % of a file's name would be read as an escape.
  for file in mirror/debian/*%*; do mv "$file" "${file//%/_}"; done
  (cd mirror/debian && dpkg-scanpackages . >Packages 2>/dev/null)
  rm -f base/etc/apt/sources.list.d/*
  echo "deb [trusted=yes] $MIRROR/debian ./" >base/etc/apt/sources.list
}

mirror_wheels() { # CHECKOUT
  local stamp
  stamp=mirror/wheels-$(digest "$1"/requirements/{build,runtime}.txt)
  [ -f "$stamp" ] || "$ROOT/.tools/bin/pip" download --quiet --disable-pip-version-check --only-binary :all: \
    --python-version 3.11 --dest mirror/wheels -r "$1/requirements/build.txt" -r "$1/requirements/runtime.txt"
  touch "$stamp"
}

if [ ! -f complete ]; then
  echo "Fetching Docker and two root filesystems into $WORK. This takes a few minutes, once."
  unpack_docker
  bootstrap node essential systemd,containerd,runc,containernetworking-plugins,iproute2,iptables,nftables,mount,procps,busybox-static
  bootstrap base apt python3,python3-venv,ca-certificates
  mirror_packages postgresql xrootd-server xrootd-server-plugins xrootd-client
  touch complete
fi
mirror_wheels "$ROOT"
rm -rf released
unpack_released released
mirror_wheels released
