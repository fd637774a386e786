#!/usr/bin/env bash
# Gets kind, kubectl and Helm if need be, and prints the folder that has them.
# They are downloaded from their makers, unless this machine builds the whole cluster anyway.
set -euo pipefail
source "$(dirname "$0")/common.sh"
tools=$(tools_folder)

version_of() { awk -v module="$1" '$1 == module { print $2; exit }' "$OFFLINE/programs/go.mod"; }

download() { # URL, the suffix of its checksum's URL, FILE
  curl --fail --silent --show-error --location --output "$3" "$1"
  if [ "$(sha256 <"$3")" != "$(curl --fail --silent --show-error --location "$1$2" | cut -c1-64)" ]; then
    echo "$1 does not match the checksum beside it." >&2
    exit 1
  fi
}

download_all() {
  local system processor
  system=$(uname -s | tr '[:upper:]' '[:lower:]')
  processor=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
  echo "Downloading kind, kubectl and Helm into $tools." >&2
  mkdir -p "$tools"
  cd "$tools"
  download "https://github.com/kubernetes-sigs/kind/releases/download/$(version_of sigs.k8s.io/kind)/kind-$system-$processor" .sha256sum kind
  download "https://dl.k8s.io/release/$(version_of k8s.io/kubernetes)/bin/$system/$processor/kubectl" .sha256 kubectl
  download "https://get.helm.sh/helm-$(version_of helm.sh/helm/v4)-$system-$processor.tar.gz" .sha256sum helm.tar.gz
  tar -xzf helm.tar.gz --strip-components 1 "$system-$processor/helm"
  rm helm.tar.gz
  chmod +x kind kubectl helm
}

if [ ! -f "$tools/complete" ]; then
  if [ -z "$(offline_lacks)" ]; then "$OFFLINE/programs.sh" >&2; else download_all; fi
  touch "$tools/complete"
fi
echo "$tools"
