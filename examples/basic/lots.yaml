apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: astro}
spec:
  policy: cache
  owner: group:astro
  paths: [{path: /astro}]
  quota: {dedicated: 40Mi, opportunistic: 30Mi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: survey}
spec:
  policy: cache
  owner: group:survey
  parents: [astro]
  paths: [{path: /astro/survey}]
  quota: {dedicated: 30Mi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: simulations}
spec:
  policy: cache
  owner: group:theory
  parents: [astro]
  paths: [{path: /astro/simulations}]
  quota: {dedicated: 10Mi, opportunistic: 20Mi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: genomes}
spec:
  policy: cache
  owner: group:bio
  paths: [{path: /genomes}]
  quota: {dedicated: 15Mi}
---
# Expired: its files stay while there is room, and are the first to go.
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: workshop}
spec:
  policy: cache
  owner: group:outreach
  paths: [{path: /workshop}]
  quota: {dedicated: 10Mi}
  lifetime: {creationTime: 2025-03-01, expirationTime: 2025-09-01, deletionTime: 2035-01-01}
