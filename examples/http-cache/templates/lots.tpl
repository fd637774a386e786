{{- range splitList "\n---\n" (.Files.Get "cache.yaml") }}
{{- $manifest := fromYaml . }}
{{- if eq $manifest.kind "LotPolicy" }}{{ $_ := mergeOverwrite $manifest.spec $.Values.policy }}{{ end }}
---
{{ toYaml $manifest }}
{{- end }}
