# A site that others may harvest, and that mirrors a folder of the site west.
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: east}
spec:
  volumes:
    claimNames: [east-0]
    url: https://{volume}.cache.east.example
  inventory: {enabled: true}
  peers:
    - {name: west, url: "https://lotkeeper.west.example", namespace: physics, policy: cache, secretName: west}
  allowedSources: [https://cache-0.cache.west.example/calibration]
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: from-west}
spec:
  policy: east
  paths: [{path: /calibration}]
  quota: {dedicated: 2Ti}
  copies: {from: [west]}
