#!/usr/bin/env bash
# Builds kind, Helm and all that a node runs, at the versions in programs/go.mod.
set -euo pipefail
source "$(dirname "$0")/common.sh"
[ ! -f "$PROGRAMS/built" ] || exit 0
echo "Building Kubernetes, etcd, CoreDNS, kind and Helm into $PROGRAMS. This takes about 15 minutes, once."
cd "$OFFLINE/programs"
release=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
IFS=. read -r major minor _ <<<"${release#v}"
stamp=k8s.io/component-base/version
go_build -o "$PROGRAMS/" \
  -ldflags "-s -w -X $stamp.gitVersion=$release -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor" tool ./coredns
touch "$PROGRAMS/built"
