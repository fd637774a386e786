apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: cache}
spec:
  volumes:
    claimNames: [cache-0]
    # Small, so that the demos can fill it. Omit it on a volume of its own, and the filesystem's figures count.
    capacity: 100Mi
  watermarks: {high: 90%, low: 70%}
