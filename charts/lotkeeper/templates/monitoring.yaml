{{- define "lotkeeper.monitoringMetadata" -}}
{{ include "lotkeeper.metadata" (list . "") }}
{{- with .Values.monitoring.labels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{- if .Values.monitoring.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "lotkeeper.monitoringMetadata" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "lotkeeper.selector" . | nindent 6 }}
  endpoints:
    # The metrics' `namespace` is the cache's, not the operator's.
    - {port: metrics, honorLabels: true}
{{- end }}
{{- if .Values.monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "lotkeeper.monitoringMetadata" . | nindent 2 }}
spec: {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "lotkeeper.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  lotkeeper.json: {{ .Files.Get "dashboards/lotkeeper.json" | quote }}
{{- end }}
