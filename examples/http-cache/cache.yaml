apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: builds}
spec:
  volumes:
    selector:
      matchLabels: {app: http-cache}
  purge:
    minAge: 1m
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: releases}
spec:
  policy: builds
  owner: group:release-engineering
  paths: [{path: /releases}]
  quota: {dedicated: 12Gi}
---
# Nothing dedicated: branches use what is free, and give it back first.
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: branches}
spec:
  policy: builds
  owner: group:developers
  paths: [{path: /branches}]
  quota: {maxObjects: 1M}
