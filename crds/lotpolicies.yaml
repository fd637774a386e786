# Generated from the models by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lotpolicies.lotkeeper.io
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false
spec:
  group: lotkeeper.io
  scope: Namespaced
  names:
    kind: LotPolicy
    plural: lotpolicies
    singular: lotpolicy
    categories:
    - lotkeeper
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Fill
      type: string
      jsonPath: .status.fill
    - name: Lots
      type: string
      jsonPath: .status.lots
    - name: Pressure
      type: string
      jsonPath: .status.conditions[?(@.type=="Pressure")].status
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Purges
      type: string
      jsonPath: .status.purges
    - name: Last purge
      type: string
      jsonPath: .status.lastPurge.time
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: 'One cache: its volumes, its watermarks, and the rules for its lots.'
        type: object
        required:
        - spec
        properties:
          spec:
            description: 'One cache: its volumes, its watermarks, and the rules for its lots.'
            properties:
              volumes:
                properties:
                  claimNames:
                    description: PersistentVolumeClaims in this namespace.
                    items:
                      type: string
                    type: array
                  selector:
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
                    description: Selects further claims by their labels, such as those of a StatefulSet.
                  buckets:
                    description: S3 buckets that are volumes too.
                    items:
                      properties:
                        name:
                          description: The name of the volume. No claim of the policy may have it.
                          type: string
                        url:
                          description: 's3://BUCKET, or s3://BUCKET/FOLDER: what the lot path / stands for.'
                          type: string
                        endpoint:
                          description: The server, such as https://s3.us-east-1.amazonaws.com.
                          type: string
                        region:
                          type: string
                          description: 'The bucket''s region. Omitted: us-east-1.'
                        secretName:
                          description: A Secret in this namespace with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may
                            have AWS_SESSION_TOKEN.
                          type: string
                        capacity:
                          description: The size that the watermarks are a part of.
                          x-kubernetes-int-or-string: true
                        labels:
                          description: What the volumeSelector of a lot's copies goes by.
                          type: object
                          additionalProperties:
                            type: string
                      required:
                      - name
                      - url
                      - endpoint
                      - secretName
                      - capacity
                      type: object
                    maxItems: 32
                    type: array
                  subPath:
                    default: ''
                    description: The folder of each claim that the lot path / stands for.
                    type: string
                  mountPath:
                    type: string
                    description: 'Where the cache mounts the claim, to follow its absolute symlinks. Omitted: as in the cache''s
                      pod.'
                  layout:
                    default: Files
                    description: Under XRootD, a file and its .cinfo file are one object.
                    enum:
                    - Files
                    - XRootD
                    type: string
                  capacity:
                    x-kubernetes-int-or-string: true
                    description: The size of each claim. If set, the fill is the files' bytes over it, not the filesystem's
                      figure.
                  url:
                    type: string
                    description: Where the cache itself serves each claim's files, such as https://{volume}.cache.example.
                      In a policy without claims it is for the buckets.
                type: object
                description: The claims and buckets that hold the cache. A policy with peers may have none.
              watermarks:
                properties:
                  high:
                    default: 90%
                    description: 'A purge starts at or above this fill: a percentage, or a size with a unit.'
                    x-kubernetes-int-or-string: true
                  low:
                    x-kubernetes-int-or-string: true
                    description: 'A purge stops at this fill. Omitted: 8/9 of high.'
                  inodesHigh:
                    default: 90%
                    description: A purge also starts when this percentage of the filesystem's inodes is in use.
                    x-kubernetes-int-or-string: true
                  inodesLow:
                    x-kubernetes-int-or-string: true
                    description: 'Such a purge stops at this percentage. Omitted: 8/9 of inodesHigh.'
                type: object
                default: {}
                description: When a purge starts and stops, on each volume.
              scan:
                properties:
                  interval:
                    description: 'The longest time between two scans of a volume, or auto, as when it is omitted: 5m, or ten
                      times the last scan''s length, and 1h while the watch sees nothing move. They come sooner as the high
                      mark nears.'
                    x-kubernetes-int-or-string: true
                  watch:
                    type: boolean
                    description: 'Whether a small Job beside the cache''s pod reads df every two seconds. Omitted: where the
                      interval is auto.'
                  shards:
                    default: 1
                    description: The number of pods that share each scan, purge and validation of one volume.
                    maximum: 64
                    minimum: 1
                    type: integer
                  concurrency:
                    maximum: 1024
                    minimum: 1
                    type: integer
                    description: 'The most requests that one pod has under way to the storage. Omitted: as many as help, up
                      to 128.'
                type: object
                default: {}
                description: How usage is measured.
              purge:
                properties:
                  order:
                    default:
                    - Deleted
                    - Expired
                    - OverOpportunistic
                    - OverObjects
                    - OverDedicated
                    description: The stages of a purge. It may end in WithinDedicated, which takes guaranteed files.
                    items:
                      enum:
                      - Deleted
                      - Expired
                      - OverOpportunistic
                      - OverObjects
                      - OverDedicated
                      - WithinDedicated
                      type: string
                    type: array
                  minAge:
                    default: 5m
                    description: Files that were written, or that arrived, more recently than this stay.
                    x-kubernetes-int-or-string: true
                  keep:
                    description: Globs of files and folders that are never deleted. One without a slash matches a name at
                      any depth.
                    items:
                      type: string
                    type: array
                  grace:
                    default: 15m
                    description: How long files stay after a new policy or an empty database, and under a Lot just deleted
                      or not yet accepted.
                    x-kubernetes-int-or-string: true
                  warnBefore:
                    x-kubernetes-int-or-string: true
                    description: 'How long before its expirationTime and its deletionTime a Lot warns of them. Omitted: 7d.'
                  enforceLimits:
                    default: false
                    description: Whether OverOpportunistic and OverObjects also run below the high mark.
                    type: boolean
                  dryRun:
                    default: false
                    description: Whether purges only record what they would take.
                    type: boolean
                  suspend:
                    default: false
                    description: Whether purges are stopped, those under way too. Scans go on.
                    type: boolean
                type: object
                default: {}
                description: What a purge takes.
              entries:
                properties:
                  detect:
                    default: true
                    description: Whether the caches of known tools are recognised, such as Hugging Face's, Go's, uv's and
                      Zarr stores.
                    type: boolean
                  folders:
                    description: Globs of folders that are entries, such as /datasets/*. A * does not match a slash.
                    items:
                      type: string
                    maxItems: 100
                    type: array
                  markers:
                    description: A folder that holds a file of one of these names is an entry. .lotkeeper-entry always counts.
                    items:
                      type: string
                    maxItems: 100
                    type: array
                type: object
                description: The folders that are of no use in part, and go whole or stay whole.
              rules:
                properties:
                  strictHierarchy:
                    default: true
                    description: 'Whether children must fit in their parents: the three axioms.'
                    type: boolean
                  contraction:
                    enum:
                    - None
                    - Strict
                    - Alive
                    - Always
                    type: string
                    default: None
                    description: 'What may not be lowered: nothing (None), what children hold (Strict), active lots (Alive),
                      any lot (Always).'
                  adminOverride:
                    default: false
                    description: Whether administrators pass the contraction rules.
                    type: boolean
                  enforceOwnership:
                    default: true
                    description: Whether only owners may change, pin and evict lots. If false, RBAC alone decides.
                    type: boolean
                  admission:
                    default: Deny
                    description: Under Warn, a Lot that clashes with others is admitted with a warning, and waits. Flux needs
                      this.
                    enum:
                    - Deny
                    - Warn
                    type: string
                type: object
                default: {}
                description: Which lots are accepted.
              defaultLot:
                default: default
                description: The lot of the files that no lot claims. Until it is applied, it has nothing dedicated.
                type: string
              job:
                properties:
                  resources:
                    properties:
                      requests:
                        description: 'What the pod is sure to get: cpu, memory and ephemeral-storage.'
                        type: object
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                      limits:
                        description: The most that the pod may use.
                        type: object
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                    type: object
                    description: The resources of each Job's container.
                  runAsUser:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: 'Omitted: the user of the pod that mounts the claim. A Job is root only where this is 0.'
                  runAsGroup:
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                    description: 'Omitted: the group of that pod.'
                  tolerations:
                    items:
                      properties:
                        key:
                          type: string
                          description: The taint's key.
                        operator:
                          enum:
                          - Equal
                          - Exists
                          type: string
                          description: Whether the taint's value must be equal, or may be anything.
                        value:
                          type: string
                          description: The taint's value.
                        effect:
                          enum:
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                          type: string
                          description: The taint's effect.
                        tolerationSeconds:
                          type: integer
                          description: How long a NoExecute taint is tolerated.
                      type: object
                    type: array
                    description: 'Omitted: those of that pod.'
                  nodeSelector:
                    type: object
                    description: 'Omitted: that pod''s node, for a ReadWriteOnce claim.'
                    additionalProperties:
                      type: string
                  priorityClassName:
                    type: string
                    description: The priority class of the Jobs' pods.
                  serviceAccountName:
                    type: string
                    description: 'The Jobs'' ServiceAccount, such as the cache''s on OpenShift. They get no token for it.
                      Omitted: default.'
                  labels:
                    description: Further labels of the Jobs and their pods.
                    type: object
                    additionalProperties:
                      type: string
                  annotations:
                    description: Annotations of the Jobs and their pods.
                    type: object
                    additionalProperties:
                      type: string
                type: object
                default: {}
                description: How the Jobs' pods run.
              inventory:
                properties:
                  enabled:
                    default: false
                    description: Whether scans keep each volume's files in SQL, for locate, du, validate, copies and Unique
                      counting.
                    type: boolean
                type: object
                default: {}
                description: The list of files in SQL.
              allowedSources:
                description: URL prefixes that files may be fetched from, redirects included. file:/// allows copies within
                  the volume.
                items:
                  type: string
                type: array
              origins:
                description: Where a pinned or locked file that is absent is fetched from.
                items:
                  properties:
                    path:
                      description: A folder of the cache.
                      type: string
                    url:
                      description: The URL that the folder stands for. It must match allowedSources.
                      type: string
                  required:
                  - path
                  - url
                  type: object
                type: array
              sources:
                properties:
                  credentials:
                    description: How buckets, and servers that want a token, are reached. The longest prefix that serves a
                      fetch counts.
                    items:
                      properties:
                        prefix:
                          description: The sources that it is for, such as s3://BUCKET/FOLDER or https://HOST/FOLDER.
                          type: string
                        paths:
                          description: The folders of the cache that it fetches into. Whoever may pin there can read all that
                            is under the prefix.
                          items:
                            type: string
                          maxItems: 100
                          minItems: 1
                          type: array
                        secretName:
                          type: string
                          description: A Secret in this namespace. For S3 it has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY,
                            and may have AWS_SESSION_TOKEN. For others it has token. It may be omitted for a public bucket.
                        endpoint:
                          type: string
                          description: 'For S3: the server, such as https://s3.us-east-1.amazonaws.com.'
                        region:
                          type: string
                          description: 'For S3: the bucket''s region. Omitted: us-east-1.'
                      required:
                      - prefix
                      - paths
                      type: object
                    maxItems: 100
                    type: array
                  connections:
                    maximum: 64
                    minimum: 1
                    type: integer
                    description: 'How many files one volume fetches at a time. Omitted: 16.'
                  proxy:
                    type: string
                    description: An HTTP proxy for http, https and s3 sources, as http://HOST:PORT.
                  noProxy:
                    description: Hosts and domains that are reached without the proxy, such as .svc.
                    items:
                      type: string
                    type: array
                  caConfigMap:
                    type: string
                    description: A ConfigMap in this namespace. Its certificates, in PEM, are trusted beside the public ones.
                type: object
                description: 'How sources are reached: credentials, a proxy, a private CA.'
              peers:
                description: The policies of other sites whose inventories are harvested, for locate and for the lots' copies.from.
                items:
                  properties:
                    name:
                      description: What it is called here, as in a lot's copies.from.
                      type: string
                    url:
                      description: Its operator's API, such as https://lotkeeper.west.example.
                      type: string
                    namespace:
                      description: The namespace of its policy, on its cluster.
                      type: string
                    policy:
                      description: The name of that policy. It must keep an inventory.
                      type: string
                    secretName:
                      description: A Secret in this namespace. Its token may list lots there, and its ca.crt, if it has one,
                        is trusted.
                      type: string
                    interval:
                      default: 5m
                      description: The time between two harvests.
                      x-kubernetes-int-or-string: true
                    maxFiles:
                      default: 5000000
                      description: The most files that are kept of it. It also bounds their paths, at 200 bytes each on average.
                      minimum: 1
                      type: integer
                    allowedUrls:
                      description: 'URL prefixes at which it may say that its volumes are served. Omitted: any.'
                      items:
                        type: string
                      maxItems: 100
                      type: array
                  required:
                  - name
                  - url
                  - namespace
                  - policy
                  - secretName
                  type: object
                maxItems: 64
                type: array
            type: object
          status:
            description: The state of the cache.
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
              fill:
                type: string
                description: The fill of the fullest volume.
              lots:
                type: integer
                description: The number of accepted lots.
              purges:
                type: string
                description: Enabled, or Paused with the reason of PurgePaused, such as Paused:DryRun.
              volumes:
                items:
                  properties:
                    name:
                      description: The claim or bucket.
                      type: string
                    fill:
                      type: string
                      description: Used bytes as a percentage of the capacity.
                    usedBytes:
                      type: integer
                      description: The bytes in use.
                    capacityBytes:
                      type: integer
                      description: The bytes that the watermarks are a part of.
                    lowBytes:
                      type: integer
                      description: The low mark.
                    inodeFill:
                      type: string
                      description: The percentage of the filesystem's inodes in use.
                    lastScanTime:
                      type: string
                      description: When the files were last counted.
                    activity:
                      type: string
                      description: What a Job is doing there now, and how far it is.
                    capabilities:
                      properties:
                        filesystem:
                          description: The type of the filesystem, as the mount table gives it, or s3.
                          type: string
                        reads:
                          description: Whether reading a file updates its access time. If it does not, the oldest files are
                            purged first.
                          enum:
                          - Recorded
                          - Unconfirmed
                          - NotRecorded
                          type: string
                        birthTimes:
                          description: Whether it records when each file was created.
                          type: boolean
                        openFiles:
                          description: The processes whose open files a Job can see, and leaves alone.
                          enum:
                          - None
                          - OwnFiles
                          - Node
                          - AllNodes
                          type: string
                        locks:
                          description: The processes whose file locks a Job can see, and respects.
                          enum:
                          - None
                          - OwnFiles
                          - Node
                          - AllNodes
                          type: string
                        attributes:
                          description: Whether a plain stat may return cached attributes.
                          enum:
                          - Fresh
                          - Cached
                          type: string
                        holes:
                          description: Whether the holes of a sparse file are left out of its size.
                          type: boolean
                      required:
                      - filesystem
                      - reads
                      - birthTimes
                      - openFiles
                      - locks
                      - attributes
                      - holes
                      type: object
                      description: What its storage can show about its files, as the last scan found.
                  required:
                  - name
                  type: object
                type: array
                description: Each volume's fill.
              defaultLotUsage:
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
                description: The files that no lot claims.
              lastPurge:
                properties:
                  run:
                    description: The number of the run, as in lotkeeper history.
                    type: integer
                  volume:
                    description: The claim or bucket.
                    type: string
                  time:
                    description: When it ended.
                    type: string
                  dryRun:
                    description: Whether it only recorded what it would take.
                    type: boolean
                  freedBytes:
                    description: The bytes that it freed.
                    type: integer
                  freedObjects:
                    description: The files that it deleted.
                    type: integer
                  shortfallBytes:
                    description: The bytes that it could not free.
                    type: integer
                  summary:
                    description: Which lots lost files, under which rule.
                    type: string
                required:
                - run
                - volume
                - time
                - dryRun
                - freedBytes
                - freedObjects
                - shortfallBytes
                - summary
                type: object
                description: The latest purge, on any volume.
              peers:
                items:
                  properties:
                    name:
                      description: The peer.
                      type: string
                    reason:
                      description: Harvested, Harvesting, or why its last harvest failed.
                      type: string
                    files:
                      description: The files that are known of it.
                      type: integer
                    lastHarvestTime:
                      type: string
                      description: When the last harvest that succeeded ended.
                  required:
                  - name
                  - reason
                  - files
                  type: object
                type: array
                description: What has been harvested from each peer.
              api:
                type: string
                description: The operator's Service, as NAMESPACE/NAME.
            type: object
            default:
              observedGeneration: -1
