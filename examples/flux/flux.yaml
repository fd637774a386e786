# Assumes a GitRepository named lotkeeper in flux-system, which holds this repository or a copy of it.
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: lotkeeper, namespace: flux-system}
spec:
  interval: 1h
  releaseName: lotkeeper
  targetNamespace: lotkeeper
  install: {createNamespace: true}
  chart:
    spec:
      chart: ./charts/lotkeeper
      sourceRef: {kind: GitRepository, name: lotkeeper}
  values:
    image: {repository: registry.example/lotkeeper}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: model-cache-lots, namespace: flux-system}
spec:
  interval: 10m
  retryInterval: 1m
  sourceRef: {kind: GitRepository, name: lotkeeper}
  path: ./examples/flux/lots
  targetNamespace: models
  prune: true
  # Waits for each resource's Ready condition, so a Lot that is refused fails the Kustomization.
  wait: true
  # Until this is over, Flux applies no later commit, such as the one that corrects a refused Lot.
  timeout: 1m
  # A LotPin is no longer Ready once it has expired, and that is no fault.
  healthCheckExprs:
    - apiVersion: lotkeeper.io/v1alpha1
      kind: LotPin
      current: >-
        status.observedGeneration == metadata.generation &&
        status.conditions.exists(c, c.type == 'Ready' && (c.status == 'True' || c.reason == 'Expired'))
