# A global inventory: it has no volumes, and knows the files of both sites.
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: all}
spec:
  peers:
    - name: east
      url: https://lotkeeper.east.example
      namespace: physics
      policy: east
      secretName: east  # with token and ca.crt
      allowedUrls: [https://east-0.cache.east.example]
    - name: west
      url: https://lotkeeper.west.example
      namespace: physics
      policy: cache
      secretName: west
      interval: 1m
      maxFiles: 20000000
