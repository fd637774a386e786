apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: datasets}
spec:
  volumes: {claimNames: [datasets]}
  # Argo CD applies Lots concurrently. Under Warn, their order never fails a sync.
  rules: {admission: Warn}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: climate}
spec:
  policy: datasets
  owner: group:climate
  paths: [{path: /climate}]
  quota: {dedicated: 2Ti}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: reanalysis}
spec:
  policy: datasets
  owner: group:reanalysis
  parents: [climate]
  paths: [{path: /climate/reanalysis}]
  quota: {dedicated: 1Ti}
