# Generated from the models by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lotpins.lotkeeper.io
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false
spec:
  group: lotkeeper.io
  scope: Namespaced
  names:
    kind: LotPin
    plural: lotpins
    singular: lotpin
    categories:
    - lotkeeper
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Policy
      type: string
      jsonPath: .spec.policy
    - name: Held bytes
      type: string
      jsonPath: .status.heldBytes
    - name: Expires
      type: string
      jsonPath: .status.expirationTime
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Pods
      type: string
      jsonPath: .status.pods
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Keeps files in the cache while work needs them.
        type: object
        required:
        - spec
        properties:
          spec:
            description: Keeps files in the cache while work needs them.
            properties:
              policy:
                description: The LotPolicy, in this namespace, of the cache. It cannot change.
                type: string
                x-kubernetes-validations:
                - message: the policy cannot change; make a new LotPin instead
                  rule: self == oldSelf
              paths:
                description: Folders or files to keep. A folder with a source is fetched too.
                items:
                  properties:
                    path:
                      description: A file, or a folder with all that is below it.
                      type: string
                    source:
                      type: string
                      description: 'A folder to fetch the absent files from: an s3 or root(s) URL, or file:///PATH for a copy
                        within the volume.'
                    mountPath:
                      type: string
                      description: Where the pin's pods see it, read-only.
                  required:
                  - path
                  type: object
                maxItems: 1000
                type: array
              files:
                description: Files to keep, and to fetch if they are absent.
                items:
                  properties:
                    path:
                      description: Where the file belongs in the cache.
                      type: string
                    source:
                      type: string
                      description: 'An http(s), s3 or root(s) URL, or file:///PATH for a copy within the volume. Omitted:
                        by the policy''s origins.'
                    checksum:
                      type: string
                      description: What the content must match, such as sha256:HEX.
                    size:
                      x-kubernetes-int-or-string: true
                      description: The size that the file must have.
                    mountPath:
                      type: string
                      description: Where the pin's pods see it, read-only.
                  required:
                  - path
                  type: object
                maxItems: 1000
                type: array
              volume:
                type: string
                description: 'The claim that files are fetched to, and that pods mount. Omitted: the first of the policy''s
                  claims, by name.'
              ttl:
                default: 24h
                description: How long the pin lasts, from its creation, and longer while one of its pods lives. It never outlasts
                  the lot's deletionTime.
                x-kubernetes-int-or-string: true
            required:
            - policy
            type: object
          status:
            description: Whether the files are there, and safe.
            properties:
              observedGeneration:
                default: -1
                description: The generation that the operator last looked at.
                type: integer
              conditions:
                description: The conditions, for kubectl wait, Flux and Argo CD.
                items:
                  properties:
                    type:
                      description: What the condition is about.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: Why, in one word.
                      type: string
                    message:
                      description: Why, in full.
                      type: string
                    observedGeneration:
                      type: integer
                      description: The generation that it was judged on.
                    lastTransitionTime:
                      type: string
                      description: When its status last changed.
                  required:
                  - type
                  - status
                  - reason
                  - message
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expirationTime:
                type: string
                description: When the pin ends. While it has pods, that is only at its lot's deletionTime.
              pods:
                type: integer
                description: How many pods wait for it or use it.
              heldBytes:
                type: integer
                description: The bytes that it holds beyond older pins and locks, at the last scan.
              files:
                items:
                  properties:
                    path:
                      description: The file, or the folder.
                      type: string
                    state:
                      description: How far its fetch is.
                      enum:
                      - Initializing
                      - Queued
                      - Transferring
                      - Done
                      - Failed
                      type: string
                    bytesDone:
                      description: The bytes fetched so far.
                      type: integer
                    message:
                      type: string
                      description: What it waits for, or why it failed.
                  required:
                  - path
                  - state
                  - bytesDone
                  type: object
                type: array
                description: The files and folders that are fetched or mounted.
            type: object
            default:
              observedGeneration: -1
