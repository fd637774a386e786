# Generated from the models by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lots.lotkeeper.io
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false
spec:
  group: lotkeeper.io
  scope: Namespaced
  names:
    kind: Lot
    plural: lots
    singular: lot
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
    - name: Dedicated
      type: string
      jsonPath: .status.quota.dedicated
    - name: Opportunistic
      type: string
      jsonPath: .status.quota.opportunistic
    - name: Used
      type: string
      jsonPath: .status.used
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Warnings
      type: string
      jsonPath: .status.warnings
    - name: Owner
      type: string
      jsonPath: .spec.owner
      priority: 1
    - name: Parents
      type: string
      jsonPath: .spec.parents
      priority: 1
    - name: Expires
      type: string
      jsonPath: .spec.lifetime.expirationTime
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Who may keep how much, where, and until when.
        type: object
        required:
        - spec
        properties:
          spec:
            description: Who may keep how much, where, and until when.
            properties:
              policy:
                description: The LotPolicy, in this namespace, whose tree the lot belongs to. It cannot change.
                type: string
                x-kubernetes-validations:
                - message: the policy cannot change; make a new Lot instead
                  rule: self == oldSelf
              owner:
                description: A Kubernetes user name, or group:NAME. The owner manages the lot's descendants.
                x-kubernetes-int-or-string: true
              parents:
                description: 'The lots that it takes its quota from. Omitted: a root. Naming itself lets its owner change
                  it.'
                items:
                  type: string
                maxItems: 32
                type: array
              paths:
                description: Where its files are.
                items:
                  properties:
                    path:
                      description: A folder or file, from the root of the cache. It matches whole segments.
                      type: string
                    recursive:
                      default: true
                      description: Whether it takes in all folders below. If false, it holds only the files directly in it.
                      type: boolean
                    exclude:
                      default: false
                      description: Whether it is left out of the lot's other paths.
                      type: boolean
                    prefix:
                      description: 'Whether it stands for every name in its folder that starts so, as /hub/models--org-- does.
                        Omitted: false.'
                      type: boolean
                  required:
                  - path
                  type: object
                maxItems: 1000
                type: array
              quota:
                properties:
                  dedicated:
                    x-kubernetes-int-or-string: true
                    description: 'Bytes that no purge takes, such as 2Ti, 500GB or unlimited. Omitted: 0.'
                  opportunistic:
                    x-kubernetes-int-or-string: true
                    description: 'Further bytes, kept while there is room. Omitted: unlimited for a root or where dedicated
                      is, otherwise 0.'
                  maxObjects:
                    x-kubernetes-int-or-string: true
                    description: 'The most files. Omitted: unlimited, or if an ancestor has a limit, its files count as its
                      parents'' own.'
                type: object
                description: How much it may keep, summed over the policy's volumes.
              lifetime:
                properties:
                  creationTime:
                    x-kubernetes-int-or-string: true
                    description: 'When the lot becomes active. Omitted: it has always been.'
                  expirationTime:
                    description: 'When its guarantee ends, and its files are the first to go from a full volume: RFC 3339,
                      a date (in UTC), or Unix milliseconds.'
                    x-kubernetes-int-or-string: true
                  deletionTime:
                    x-kubernetes-int-or-string: true
                    description: 'When its files are deleted, however full the volume is. Omitted: they go only from a full
                      volume.'
                required:
                - expirationTime
                type: object
                description: 'Omitted: it never expires.'
              parentAttributions:
                description: How the quota is divided among the parents. What is left open is split equally.
                type: object
                additionalProperties:
                  properties:
                    dedicated:
                      x-kubernetes-int-or-string: true
                      description: The dedicated bytes that come from this parent.
                    opportunistic:
                      x-kubernetes-int-or-string: true
                      description: The opportunistic bytes that come from this parent.
                    maxObjects:
                      x-kubernetes-int-or-string: true
                      description: The objects that come from this parent.
                  type: object
              volumeQuotas:
                description: By the name of a volume, the share that stays on that volume when a purge takes files of the
                  lot.
                type: object
                additionalProperties:
                  properties:
                    dedicated:
                      default: 0
                      description: The part of the lot's dedicated bytes that is kept on this volume.
                      x-kubernetes-int-or-string: true
                    opportunistic:
                      default: 0
                      description: The part of the lot's opportunistic bytes that is kept on this volume.
                      x-kubernetes-int-or-string: true
                  type: object
              counting:
                default: Copies
                description: Under Unique, a path on several volumes counts once, and spare copies go first. It needs the
                  inventory.
                enum:
                - Copies
                - Unique
                type: string
              copies:
                properties:
                  min:
                    x-kubernetes-int-or-string: true
                    description: 'How many volumes are to hold each file: a number, or all. Omitted: 1.'
                  max:
                    x-kubernetes-int-or-string: true
                    description: 'How many may hold a file that is much used: a number, or all. Omitted: min.'
                  volumeSelector:
                    properties:
                      matchLabels:
                        description: Labels that a volume must all have.
                        type: object
                        additionalProperties:
                          type: string
                      matchExpressions:
                        description: Requirements that a volume must all meet.
                        items:
                          properties:
                            key:
                              description: The label.
                              type: string
                            operator:
                              description: How the label relates to the values.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values, for In and NotIn.
                              items:
                                type: string
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                    type: object
                    description: 'The volumes that get copies, and count for min. Omitted: all but the archive.'
                  archive:
                    properties:
                      volume:
                        description: A claim or a bucket of the policy.
                        type: string
                      quota:
                        description: The most that is copied there, such as 50Ti or unlimited. It counts against no other
                          quota.
                        x-kubernetes-int-or-string: true
                    required:
                    - volume
                    - quota
                    type: object
                    description: Where each file is copied before a purge may take it elsewhere. Only an administrator sets
                      or raises it.
                  from:
                    description: Peers of the policy. Their files under the lot's paths are fetched, where no volume has that
                      path. Only an administrator adds one, or then adds to the paths.
                    items:
                      type: string
                    maxItems: 64
                    type: array
                type: object
                description: 'On how many volumes its own files are kept. It needs the inventory. Omitted: none is copied.'
            required:
            - policy
            type: object
          status:
            description: What the operator has made of the lot.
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
              phase:
                enum:
                - Pending
                - Scheduled
                - Active
                - Expired
                - Reclaimed
                type: string
                description: Where the lot is in its life.
              quota:
                properties:
                  dedicated:
                    description: Dedicated bytes.
                    type: string
                  opportunistic:
                    description: Opportunistic bytes.
                    type: string
                  maxObjects:
                    description: Objects.
                    type: string
                required:
                - dedicated
                - opportunistic
                - maxObjects
                type: object
                description: The quota in force, with defaults filled in.
              usage:
                properties:
                  self:
                    properties:
                      bytes:
                        description: Allocated bytes.
                        type: integer
                      objects:
                        description: Files.
                        type: integer
                      bytesBeingWritten:
                        description: Bytes of the files that are being written.
                        type: integer
                      objectsBeingWritten:
                        description: Files that are being written.
                        type: integer
                    required:
                    - bytes
                    - objects
                    - bytesBeingWritten
                    - objectsBeingWritten
                    type: object
                    description: The lot's own files.
                  children:
                    properties:
                      bytes:
                        description: Allocated bytes.
                        type: integer
                      objects:
                        description: Files.
                        type: integer
                      bytesBeingWritten:
                        description: Bytes of the files that are being written.
                        type: integer
                      objectsBeingWritten:
                        description: Files that are being written.
                        type: integer
                    required:
                    - bytes
                    - objects
                    - bytesBeingWritten
                    - objectsBeingWritten
                    type: object
                    description: The files of its descendants, each counted once.
                required:
                - self
                - children
                type: object
                description: 'Usage over all volumes: the last scans, and reports since.'
              used:
                type: string
                description: The bytes of the lot and its descendants, rounded.
              warnings:
                type: string
                description: 'Why its files may soon go: the reasons of OverQuota and Expiring where those are true, or else
                  None.'
              available:
                properties:
                  dedicated:
                    description: Dedicated bytes.
                    type: string
                  opportunistic:
                    description: Opportunistic bytes.
                    type: string
                  maxObjects:
                    description: Objects.
                    type: string
                required:
                - dedicated
                - opportunistic
                - maxObjects
                type: object
                description: What it has left for children, at their peak.
              copies:
                properties:
                  shortFiles:
                    description: The files and entries that lack a copy, or whose copies differ.
                    type: integer
                  archivedBytes:
                    type: integer
                    description: The bytes in its archive, which are no part of its usage.
                required:
                - shortFiles
                type: object
                description: How far its files have the copies that it asks for.
              acceptedSpec:
                type: object
                description: The spec now in force.
                x-kubernetes-preserve-unknown-fields: true
              acceptedGeneration:
                type: integer
                description: The generation of that spec.
            type: object
            default:
              observedGeneration: -1
