{{- range splitList "\n---\n" (.Files.Get "lots.yaml") }}
{{- $manifest := fromYaml . }}
{{- if eq $manifest.kind "LotPolicy" }}{{ $_ := mergeOverwrite $manifest.spec $.Values.policy }}{{ end }}
{{- if or (eq $manifest.kind "LotPolicy") $.Values.sampleLots }}
---
{{ toYaml $manifest }}
{{- end }}
{{- end }}
