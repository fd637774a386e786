# Lotkeeper's image. It runs the sidecar, and has the Python that the little server needs.
image: lotkeeper:0.2.0
replicas: 3
size: 10Gi
storageClassName: ""
lotkeeper:
  url: https://lotkeeper.lotkeeper.svc:8443
  reporterRole: lotkeeper-reporter
# Merged into the LotPolicy's spec.
policy: {}
