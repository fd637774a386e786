apiVersion: v1
kind: Service
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
spec:
  selector: {{- include "lotkeeper.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
    - {name: api, port: 8443, targetPort: api}
    - {name: metrics, port: 8080, targetPort: metrics}
{{- with .Values.networkPolicy }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "lotkeeper.metadata" (list $ "") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "lotkeeper.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: api}]
      from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: lotkeeper-job}
    {{- range $port, $peers := dict "webhook" .webhookFrom "api" .apiFrom "metrics" .metricsFrom }}
    - ports: [{port: {{ $port }}}]
      {{- with $peers }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
