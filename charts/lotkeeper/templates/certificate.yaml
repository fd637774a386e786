{{- $name := include "lotkeeper.name" . }}
{{- $certManager := .Values.certificate.certManager }}
{{- if not $certManager.enabled }}
# The operator fills it. A certificate made here would differ at every rendering, and never be in sync under Argo CD.
apiVersion: v1
kind: Secret
metadata: {{- include "lotkeeper.metadata" (list . "-tls") | nindent 2 }}
{{- else }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
spec:
  secretName: {{ include "lotkeeper.certificateSecret" . }}
  dnsNames: {{ prepend (.Values.certificate.hosts | default list) (printf "%s.%s.svc" $name .Release.Namespace) | toJson }}
  issuerRef: {{- $certManager.issuerRef | default (dict "name" (print $name "-ca")) | toYaml | nindent 4 }}
{{- if not $certManager.issuerRef }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {{- include "lotkeeper.metadata" (list . "-self-signed") | nindent 2 }}
spec: {selfSigned: {}}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "lotkeeper.metadata" (list . "-ca") | nindent 2 }}
spec:
  isCA: true
  commonName: {{ $name }}-ca
  duration: 87600h
  secretName: {{ $name }}-ca
  privateKey: {rotationPolicy: Never}
  issuerRef: {name: {{ $name }}-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {{- include "lotkeeper.metadata" (list . "-ca") | nindent 2 }}
spec:
  ca: {secretName: {{ $name }}-ca}
{{- end }}
{{- end }}
