{{- $name := print (include "lotkeeper.name" .) "-test" }}
{{- $namespace := first .Values.namespaces | default .Release.Namespace }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
# A webhook that is not called fails in silence, so this asks for a Lot that must be denied.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "lotkeeper.noSidecarLabels" . | nindent 4 }}
  annotations: {{- include "lotkeeper.noSidecarAnnotations" . | nindent 4 }}
    helm.sh/hook: test
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  serviceAccountName: {{ $name }}
  {{- include "lotkeeper.pod" . | nindent 2 }}
  containers:
    - name: denial
      command: [lotkeeper, doctor, --webhook, --namespace, {{ quote $namespace }}]
      {{- include "lotkeeper.container" . | nindent 6 }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "lotkeeper.metadata" (list . "-test") | nindent 2 }}
  annotations: {{- toYaml $hook | nindent 4 }}
{{- include "lotkeeper.grant" (dict "root" . "account" $name "name" $name "rules" "- {apiGroups: [lotkeeper.io], resources: [lots], verbs: [create]}" "namespaces" (list $namespace) "annotations" $hook) }}
