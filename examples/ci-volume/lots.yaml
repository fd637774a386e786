# One volume for a CI system's runners. They mount the claim at /cache, and set:
#   GOMODCACHE=/cache/go  CARGO_HOME=/cache/cargo  UV_CACHE_DIR=/cache/uv
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: ci}
spec:
  volumes: {claimNames: [ci]}
  purge:
    keep: [/cargo/bin, /cargo/config.toml, /cargo/credentials.toml]  # Cargo's home is not only a cache
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: go}
spec:
  policy: ci
  paths: [{path: /go}]
  quota: {dedicated: 500Gi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: cargo}
spec:
  policy: ci
  paths: [{path: /cargo}]
  quota: {dedicated: 500Gi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: uv}
spec:
  policy: ci
  paths: [{path: /uv}]
  quota: {dedicated: 300Gi}
