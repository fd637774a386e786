# The administrator's part: a cache on the claim `inputs`, where its data may come from, and a lot for one team.
# It needs two Secrets:
#   kubectl create secret generic cold-storage --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl create secret generic origin-token --from-file=token=...
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: inputs}
spec:
  volumes: {claimNames: [inputs]}
  allowedSources:
    - s3://cold/sky
    - root://xrootd.example//calibration
    - https://origin.example/sky
  sources:
    credentials:
      - {prefix: "s3://cold/sky", endpoint: "https://s3.example", secretName: cold-storage, paths: [/sky]}
      - {prefix: "https://origin.example/sky", secretName: origin-token, paths: [/sky]}
    caConfigMap: site-ca  # only if a server's certificate is from a private CA
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: sky}
spec:
  policy: inputs
  owner: group:sky
  paths: [{path: /sky}]
  quota: {dedicated: 2Ti, opportunistic: 8Ti}  # its pins together hold at most the sum
