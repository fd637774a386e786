image:
  # The operator's image, which its Jobs run too. Build it from the Dockerfile, and push it where your nodes can pull.
  repository: lotkeeper
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. The Jobs name the same ones, so each must also exist in the caches' namespaces.
  pullSecrets: []

# More than 1 needs PostgreSQL. All replicas serve admission and the API; one leads. Set it here, not by
# `kubectl scale`: a lone replica does not tell others what it has admitted.
replicas: 1

# The namespaces to serve. Empty: all. With a list, the operator gets rights in those alone.
namespaces: []

database:
  postgresql:
    # A Secret, in the release's namespace, that holds postgresql://USER:PASSWORD@HOST/DATABASE. Empty: SQLite.
    secretName: ""
    secretKey: url
  sqlite:
    # The claim of the SQLite file. It is kept on uninstall.
    size: 2Gi
    # Empty: the cluster's default.
    storageClassName: ""

history:
  # How long runs, deleted files and usage samples stay on record.
  days: 30
  # The most rows in each of those tables.
  rows: 2000000

certificate:
  # The operator renews its certificate after two thirds of this. cert-manager ignores it.
  lifetime: 90d
  # Further DNS names for the certificate, under which other sites reach the API.
  hosts: []
  certManager:
    # Let cert-manager issue the certificate, and inject its CA into the webhook configurations.
    enabled: false
    # An issuer that fills ca.crt, such as {kind: ClusterIssuer, name: internal-ca}. Empty: the chart makes a CA.
    issuerRef: {}

# Let `kubectl lots` reach the API through the API server's proxy. The API still checks each caller's token and rights.
kubectlPlugin:
  enabled: true

# Applies with more than one replica.
podDisruptionBudget:
  enabled: true

networkPolicy:
  enabled: false
  # Each is a list of NetworkPolicy peers. Empty: anyone may reach that port.
  # The API server, which calls the webhooks.
  webhookFrom: []
  # Caches and their sidecars, other sites, and the API server for `kubectl lots`. Lotkeeper's Jobs are always let in.
  apiFrom: []
  # Prometheus.
  metricsFrom: []

monitoring:
  # These two need the Prometheus operator's CRDs.
  serviceMonitor:
    enabled: false
  alerts:
    enabled: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
  # Added to all three, for Prometheus to select them by.
  labels: {}

# Whether the chart owns the CRDs. They are upgraded with it, and kept on uninstall.
crds:
  enabled: true

jsonLogs: true

resources:
  requests: {cpu: 100m, memory: 256Mi}
  limits: {memory: 1Gi}

# Set runAsUser, runAsGroup and fsGroup to null where the platform assigns them.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

podAnnotations: {}
nodeSelector: {}
tolerations: []
# Empty: replicas prefer different nodes.
affinity: {}
priorityClassName: ""
