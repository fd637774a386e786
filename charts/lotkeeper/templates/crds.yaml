{{- /* Templated, because Helm never upgrades what is in crds/. Each is annotated to be kept on uninstall. */}}
{{- if .Values.crds.enabled }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
---
{{ $.Files.Get $path }}
{{- end }}
{{- end }}
