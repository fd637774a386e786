# Three claims and a bucket under one set of lots. The Secret s3 has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: site}
spec:
  volumes:
    claimNames: [site-0, site-1, site-2]
    buckets:
      - {name: cold, url: s3://cold/site, endpoint: "https://s3.example", secretName: s3, capacity: 1Pi, labels: {tier: cold}}
  inventory: {enabled: true}
---
# 1Ti of files, each on two claims.
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: calibration}
spec:
  policy: site
  paths: [{path: /calibration}]
  quota: {dedicated: 2Ti}
  copies:
    min: 2
    volumeSelector: {matchExpressions: [{key: tier, operator: NotIn, values: [cold]}]}
---
# A much-read model comes to all three, for as long as there is room.
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: models}
spec:
  policy: site
  paths: [{path: /models}]
  quota: {dedicated: 1Ti}
  copies:
    max: 3
    volumeSelector: {matchExpressions: [{key: tier, operator: NotIn, values: [cold]}]}
---
# An upload cache: a file leaves the claims only once the bucket has it, and a pin brings it back.
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: results}
spec:
  policy: site
  paths: [{path: /results}]
  quota: {dedicated: 500Gi, opportunistic: 2Ti}
  copies:
    archive: {volume: cold, quota: 50Ti}
