{{- define "lotkeeper.pluginRules" }}
- apiGroups: [lotkeeper.io]
  resources: [lots]
  verbs: [list, administer]
- apiGroups: [lotkeeper.io]
  resources: [lotpolicies/runs]
  verbs: [create]
{{- end }}

{{- if .Values.kubectlPlugin.enabled }}
{{- $name := include "lotkeeper.name" . -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "lotkeeper.metadata" (list . "-proxy") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["https:{{ $name }}:api"]
    verbs: [get, create, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "lotkeeper.metadata" (list . "-proxy") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-proxy}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
---
# For cluster administrators whose kubeconfig has a certificate and no token: the plugin asks for one of this account.
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "lotkeeper.metadata" (list . "-cli") | nindent 2 }}
automountServiceAccountToken: false
{{- include "lotkeeper.grant" (dict "root" . "account" (print $name "-cli") "name" (print $name "-cli") "rules" (include "lotkeeper.pluginRules" .) "namespaces" .Values.namespaces) }}
{{- end }}
