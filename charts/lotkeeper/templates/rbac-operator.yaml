{{- define "lotkeeper.cacheRules" }}
- apiGroups: [lotkeeper.io]
  resources: [lots, lotpolicies, lotpins]
  verbs: [list, watch]
- apiGroups: [lotkeeper.io]
  resources: [lots/status, lotpolicies/status, lotpins/status]
  verbs: [patch]
# For the finalizers.
- apiGroups: [lotkeeper.io]
  resources: [lots, lotpins]
  verbs: [patch]
- apiGroups: [batch]
  resources: [jobs]
  verbs: [get, list, watch, create, delete]
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [list, watch]
# To take a Job's user and node from the cache's pod, to end a watch with that pod, and to say why a Job does not start.
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch]
# To let a pin's pod start, and to say why it waits.
- apiGroups: [""]
  resources: [pods, pods/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [events]
  verbs: [list, create]
# The API's CA, for the caches' pods. Where owner references are enforced, adding one takes the right to delete.
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [lotkeeper-ca]
  verbs: [create, patch, delete]
{{- end }}

{{- define "lotkeeper.clusterRules" }}
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
- apiGroups: [authorization.k8s.io]
  resources: [subjectaccessreviews]
  verbs: [create]
# Deletes always pass in a namespace that is terminating.
- apiGroups: [""]
  resources: [namespaces]
  {{- with .Values.namespaces }}
  resourceNames: {{ toJson . }}
  {{- end }}
  verbs: [get]
{{- if not .Values.certificate.certManager.enabled }}
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
  resourceNames: [{{ include "lotkeeper.name" . }}]
  verbs: [get, patch]
{{- end }}
{{- end }}

{{- define "lotkeeper.homeRules" }}
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ include "lotkeeper.certificateSecret" . }}]
  verbs: [get{{ if not .Values.certificate.certManager.enabled }}, update{{ end }}]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "lotkeeper.name" . }}]
  verbs: [get, update, patch]
{{- end }}

{{- $name := include "lotkeeper.name" . -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "lotkeeper.metadata" (list . "") | nindent 2 }}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" (print $name "-caches") "rules" (include "lotkeeper.cacheRules" .) "namespaces" .Values.namespaces) }}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" (print $name "-admission") "rules" (include "lotkeeper.clusterRules" .)) }}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" (print $name "-home") "rules" (include "lotkeeper.homeRules" .) "namespaces" (list .Release.Namespace)) }}
