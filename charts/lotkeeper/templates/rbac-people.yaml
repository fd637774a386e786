{{- /* Bind these in a cache's namespace. */}}
{{- $write := list "create" "update" "patch" "delete" }}
{{- $viewer := list (list (list "lots" "lotpolicies" "lotpins") (list "get" "list" "watch")) }}
{{- $reporter := append $viewer (list (list "lotpolicies/reports") (list "create")) }}
{{- $tenant := concat $viewer (list
      (list (list "lots" "lotpins") $write)
      (list (list "lotpolicies/locks" "lotpolicies/runs") (list "create"))) }}
{{- $administrator := concat $tenant (list
      (list (list "lotpolicies") $write)
      (list (list "lotpolicies/reports") (list "create"))
      (list (list "lots") (list "administer"))) }}
{{- range $role, $rules := dict "viewer" $viewer "reporter" $reporter "tenant" $tenant "administrator" $administrator }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lotkeeper.name" $ }}-{{ $role }}
  labels: {{- include "lotkeeper.labels" $ | nindent 4 }}
rules:
  {{- range $rules }}
  - apiGroups: [lotkeeper.io]
    resources: {{ first . | toJson }}
    verbs: {{ last . | toJson }}
  {{- end }}
{{- end }}
