# The team's part: the data that a Job needs, and the Job. Its pod waits, on no node, until all of it is there.
apiVersion: lotkeeper.io/v1alpha1
kind: LotPin
metadata: {name: night-12}
spec:
  policy: inputs
  ttl: 1h  # and longer, for as long as one of its pods lives
  paths:
    - {path: /sky/night-12, source: "s3://cold/sky/night-12", mountPath: /data/raw}
    - {path: /sky/calibration, source: "root://xrootd.example//calibration", mountPath: /data/calibration}
    # A Hugging Face repository that is in the cache already.
    - {path: /sky/hub/models--sky--detector, mountPath: /models/models--sky--detector}
  files:
    - {path: /sky/catalogue.csv, source: "https://origin.example/sky/catalogue.csv", mountPath: /data/catalogue.csv}
---
apiVersion: batch/v1
kind: Job
metadata: {name: reduce}
spec:
  template:
    metadata:
      labels: {lotkeeper.io/pin: night-12}
    spec:
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: reduce
          image: python:3.12-slim
          command: [sh, -c, "find /data -type f -exec sha256sum {} +"]
          env:
            - {name: HF_HUB_CACHE, value: /models}
            - {name: HF_HUB_OFFLINE, value: "1"}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
