apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: xcache}
spec:
  volumes:
    selector:
      matchLabels: {app: xcache}
    layout: XRootD
    mountPath: /cache
    subPath: namespace  # oss.localroot
  watermarks: {high: 90%, low: 80%}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: telescope}
spec:
  policy: xcache
  owner: group:telescope
  paths: [{path: /telescope}]
  quota: {dedicated: 4Ti, opportunistic: 2Ti}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: campaign}
spec:
  policy: xcache
  owner: group:campaign
  parents: [telescope]
  paths:
    - {path: /telescope/campaign}
    - {path: /telescope/campaign/tmp, exclude: true}
  quota: {dedicated: 2Ti, opportunistic: 500Gi, maxObjects: 1M}
  lifetime: {creationTime: 2027-01-01, expirationTime: 2034-07-01, deletionTime: 2034-08-01}
