# A Hugging Face cache that several teams share. Their pods mount the claim, and set HF_HOME to its top.
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: hub}
spec:
  volumes:
    claimNames: [models]
    subPath: hub  # so that the token and the logs beside it are left alone
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: speech}
spec:
  policy: hub
  owner: group:speech
  paths:  # an organisation has no folder of its own
    - {path: /models--speech--, prefix: true}
    - {path: /datasets--speech--, prefix: true}
  quota: {dedicated: 450Gi}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata: {name: vision}
spec:
  policy: hub
  owner: group:vision
  paths:
    - {path: /models--vision--, prefix: true}
    - {path: /datasets--vision--, prefix: true}
  quota: {dedicated: 450Gi}
