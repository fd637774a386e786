{{- $name := include "lotkeeper.name" . }}
{{- $postgresql := .Values.database.postgresql }}
{{- if and (gt (int .Values.replicas) 1) (not $postgresql.secretName) }}
{{- fail "replicas: SQLite serves one replica; set database.postgresql.secretName, or replicas to 1" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "lotkeeper.selector" . | nindent 6 }}
  strategy:
    {{- if $postgresql.secretName }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # Only this waits until the old pod has closed the SQLite file.
    type: Recreate
    {{- end }}
  template:
    metadata:
      labels: {{- include "lotkeeper.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      {{- include "lotkeeper.pod" . | nindent 6 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "lotkeeper.selector" . | nindent 20 }}
        {{- end }}
      containers:
        - name: operator
          command: [lotkeeper, operator]
          {{- include "lotkeeper.container" . | nindent 10 }}
          env:
            - name: LOTKEEPER_DATABASE_URL
              {{- if $postgresql.secretName }}
              valueFrom:
                secretKeyRef: {name: {{ quote $postgresql.secretName }}, key: {{ quote $postgresql.secretKey }}}
              {{- else }}
              value: sqlite:////data/lotkeeper.db
              {{- end }}
            - {name: LOTKEEPER_NAME, value: {{ $name }}}
            - {name: LOTKEEPER_NAMESPACE, value: {{ quote .Release.Namespace }}}
            - {name: LOTKEEPER_WATCH_NAMESPACES, value: {{ join "," .Values.namespaces | quote }}}
            - {name: LOTKEEPER_HAS_PEERS, value: {{ gt (int .Values.replicas) 1 | quote }}}
            - {name: LOTKEEPER_IMAGE, value: {{ include "lotkeeper.image" . | quote }}}
            - {name: LOTKEEPER_IMAGE_PULL_POLICY, value: {{ .Values.image.pullPolicy }}}
            - {name: LOTKEEPER_IMAGE_PULL_SECRETS, value: {{ join "," .Values.image.pullSecrets | quote }}}
            - {name: LOTKEEPER_ISSUE_CERTIFICATE, value: {{ not .Values.certificate.certManager.enabled | quote }}}
            - {name: LOTKEEPER_CERTIFICATE_SECRET, value: {{ include "lotkeeper.certificateSecret" . }}}
            - {name: LOTKEEPER_CERTIFICATE_LIFETIME, value: {{ quote .Values.certificate.lifetime }}}
            - {name: LOTKEEPER_CERTIFICATE_HOSTS, value: {{ join "," .Values.certificate.hosts | quote }}}
            - {name: LOTKEEPER_HISTORY_DAYS, value: {{ int .Values.history.days | quote }}}
            - {name: LOTKEEPER_HISTORY_ROWS, value: {{ int .Values.history.rows | quote }}}
            - {name: LOTKEEPER_JSON_LOGS, value: {{ quote .Values.jsonLogs }}}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: api, containerPort: 8443}
            - {name: metrics, containerPort: 8080}
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 600
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            {{- if not $postgresql.secretName }}
            - {name: data, mountPath: /data}
            {{- end }}
      volumes:
        - {name: scratch, emptyDir: {}}
        {{- if not $postgresql.secretName }}
        - {name: data, persistentVolumeClaim: {claimName: {{ $name }}}}
        {{- end }}
{{- if not $postgresql.secretName }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.database.sqlite.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote .Values.database.sqlite.size }}}
{{- end }}
{{- if and .Values.podDisruptionBudget.enabled (gt (int .Values.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "lotkeeper.selector" . | nindent 6 }}
{{- end }}
