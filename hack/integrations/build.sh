#!/usr/bin/env bash
# Builds Flux, Argo CD, cert-manager and Helm 3 if need be, and prints the folder that has them and their CRDs.
# To change Flux's go.mod, use `go mod tidy -e`: a module that only its own tests import may not be had.
set -euo pipefail
source "$(dirname "$0")/../common.sh"
cd "$(dirname "$0")"
out=$CACHE/integrations-$(digest .)

build() { # FOLDER OUTPUT PACKAGE
  (cd "$1" && go_build -ldflags "-s -w" -o "$out/$2" "$3")
}

copy_crds() { # FOLDER MODULE FILES
  mkdir -p "$out/$1-crds"
  install -m 644 "$(cd "$1" && go list -m -f '{{.Dir}}' "$2")"/$3 "$out/$1-crds"
}

if [ ! -f "$out/complete" ]; then
  echo "Building into $out. This takes about 15 minutes, once." >&2
  build flux "" tool
  copy_crds flux github.com/fluxcd/source-controller 'config/crd/bases/*.yaml'
  copy_crds flux github.com/fluxcd/kustomize-controller 'config/crd/bases/*.yaml'
  build argocd argocd .
  copy_crds argocd github.com/argoproj/argo-cd/v3 'manifests/crds/app*-crd.yaml'
  build cert-manager cert-manager .
  copy_crds cert-manager github.com/cert-manager/cert-manager 'deploy/crds/*.yaml'
  build helm3 helm3 helm.sh/helm/v3/cmd/helm
  touch "$out/complete"
fi
echo "$out"
