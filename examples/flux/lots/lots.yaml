apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: models}
spec:
  volumes: {claimNames: [models]}
  # Flux dry-runs each object against the old state, so under Deny a parent and its child could never grow together.
  rules: {admission: Warn}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: research}
spec:
  policy: models
  owner: group:research
  paths: [{path: /research}]
  quota: {dedicated: 800Gi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: language}
spec:
  policy: models
  owner: group:language
  parents: [research]
  paths: [{path: /research/language}]
  quota: {dedicated: 500Gi}
