{{- define "lotkeeper.name" -}}
{{- (contains "lotkeeper" .Release.Name) | ternary .Release.Name (printf "%s-lotkeeper" .Release.Name) | trunc 48 | trimSuffix "-" }}
{{- end }}

{{- define "lotkeeper.selector" -}}
app.kubernetes.io/name: lotkeeper
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "lotkeeper.labels" -}}
{{ include "lotkeeper.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of an object in the release's namespace. Takes the root and a suffix for the name. */}}
{{- define "lotkeeper.metadata" -}}
{{- $root := first . -}}
name: {{ include "lotkeeper.name" $root }}{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- include "lotkeeper.labels" $root | nindent 2 }}
{{- end }}

{{/* Helm cannot take over a Secret that cert-manager has made, so each way has its own. */}}
{{- define "lotkeeper.certificateSecret" -}}
{{ include "lotkeeper.name" . }}{{ if .Values.certificate.certManager.enabled }}-cert-manager{{ end }}-tls
{{- end }}

{{- define "lotkeeper.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* What the operator's pod shares with those of the chart's hooks. */}}
{{- define "lotkeeper.pod" -}}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.tolerations }}
tolerations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* For a hook's pod, which a mesh's sidecar would keep running. */}}
{{- define "lotkeeper.noSidecarLabels" -}}
sidecar.istio.io/inject: "false"
kuma.io/sidecar-injection: disabled
{{- end }}

{{- define "lotkeeper.noSidecarAnnotations" -}}
linkerd.io/inject: disabled
consul.hashicorp.com/connect-inject: "false"
{{- end }}

{{- define "lotkeeper.container" -}}
image: {{ include "lotkeeper.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/*
Grants rules to one of the release's service accounts: in each of `namespaces`, or without any on the whole cluster.
Takes root, name, account, rules, namespaces and, for a hook's, annotations.
*/}}
{{- define "lotkeeper.grant" -}}
{{- range $namespace := .namespaces | default (list "") }}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" }}
{{- $metadata := dict "name" $.name "labels" (include "lotkeeper.labels" $.root | fromYaml) }}
{{- if $namespace }}{{ $_ := set $metadata "namespace" $namespace }}{{ end }}
{{- if $.annotations }}{{ $_ := set $metadata "annotations" $.annotations }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
rules: {{- $.rules | trim | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $.name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $.account }}, namespace: {{ $.root.Release.Namespace | quote }}}
{{- end }}
{{- end }}
