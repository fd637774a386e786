{{- define "lotkeeper.uninstallRules" }}
- apiGroups: [lotkeeper.io]
  resources: [lots, lotpins]
  verbs: [list, patch]
- apiGroups: [batch]
  resources: [jobs]
  verbs: [list, delete]
{{- end }}

{{- define "lotkeeper.uninstallClusterRules" }}
{{- if not .Values.namespaces }}{{ include "lotkeeper.uninstallRules" . }}{{ end }}
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterroles, clusterrolebindings]
  resourceNames: [{{ include "lotkeeper.name" . }}-uninstall]
  verbs: [get, patch, delete]
{{- end }}

{{- $name := print (include "lotkeeper.name" .) "-uninstall" }}
{{- $hook := dict "helm.sh/hook" "post-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
# Once the operator is gone, nothing else would take its finalizers off the Lots and LotPins.
apiVersion: batch/v1
kind: Job
metadata: {{- include "lotkeeper.metadata" (list . "-uninstall") | nindent 2 }}
  annotations: {{- merge (dict "helm.sh/hook-weight" "1") $hook | toYaml | nindent 4 }}
spec:
  backoffLimit: 3
  activeDeadlineSeconds: 240
  template:
    metadata:
      labels: {{- include "lotkeeper.noSidecarLabels" . | nindent 8 }}
      annotations: {{- include "lotkeeper.noSidecarAnnotations" . | nindent 8 }}
    spec:
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      {{- include "lotkeeper.pod" . | nindent 6 }}
      containers:
        - name: uninstall
          command: [lotkeeper, uninstall, --watch-namespaces, {{ join "," .Values.namespaces | quote }}, --cluster-role, {{ $name }}]
          {{- include "lotkeeper.container" . | nindent 10 }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "lotkeeper.metadata" (list . "-uninstall") | nindent 2 }}
  annotations: {{- toYaml $hook | nindent 4 }}
{{- if .Values.namespaces }}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" $name "rules" (include "lotkeeper.uninstallRules" .) "namespaces" .Values.namespaces "annotations" $hook) }}
{{- end }}
{{- /*
Argo CD waits for ever on a post-delete hook without a namespace. So the ClusterRole is no hook: it is kept, and the Job
removes it. It is there with `namespaces` too, or an upgrade to that would leave it behind with all of its rights.
*/}}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" $name "rules" (include "lotkeeper.uninstallClusterRules" .) "annotations" (dict "helm.sh/resource-policy" "keep")) }}
