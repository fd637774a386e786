{{- define "lotkeeper.webhookMetadata" -}}
name: {{ include "lotkeeper.name" . }}
labels: {{- include "lotkeeper.labels" . | nindent 2 }}
{{- if .Values.certificate.certManager.enabled }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "lotkeeper.name" . }}
{{- end }}
{{- end }}

{{- /* Takes the root and an id. The operator, or cert-manager, adds the caBundle. */}}
{{- define "lotkeeper.webhookEndpoint" -}}
{{- $root := index . 0 }}
{{- $id := index . 1 -}}
name: {{ $id }}.lotkeeper.io
admissionReviewVersions: [v1]
failurePolicy: Fail
sideEffects: NoneOnDryRun
timeoutSeconds: 15
clientConfig:
  service: {name: {{ include "lotkeeper.name" $root }}, namespace: {{ quote $root.Release.Namespace }}, path: /{{ $id }}}
{{- with $root.Values.namespaces }}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
{{- end }}
{{- end -}}

{{- /* Takes the root, the action, one of Lotkeeper's resources, and the operations. */}}
{{- define "lotkeeper.webhook" -}}
{{ include "lotkeeper.webhookEndpoint" (list (index . 0) (printf "%s-%s" (index . 1) (index . 2))) }}
rules:
  - apiGroups: [lotkeeper.io]
    apiVersions: [v1alpha1]
    resources: [{{ index . 2 }}]
    operations: [{{ index . 3 }}]
# These pass even while the operator is down.
matchConditions:
  - name: changes-the-spec-or-the-stamp
    expression: >-
      request.operation != 'UPDATE' || !has(object.spec) || object.spec != oldObject.spec ||
      object.metadata.?annotations[?'lotkeeper.io/changed-by'] != oldObject.metadata.?annotations[?'lotkeeper.io/changed-by']
  - name: is-not-kubernetes-clearing-up
    expression: >-
      request.operation != 'DELETE' || !(request.userInfo.username in [
      'system:serviceaccount:kube-system:namespace-controller',
      'system:serviceaccount:kube-system:generic-garbage-collector',
      'system:kube-controller-manager'])
{{- end -}}

apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {{- include "lotkeeper.webhookMetadata" . | nindent 2 }}
webhooks:
  {{- range list "lots" "lotpins" }}
  - reinvocationPolicy: IfNeeded
    {{- include "lotkeeper.webhook" (list $ "stamp" . "CREATE, UPDATE") | nindent 4 }}
  {{- end }}
  - reinvocationPolicy: IfNeeded
    {{- include "lotkeeper.webhookEndpoint" (list . "mount-pods") | nindent 4 }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    # No other pod reaches the operator, or has to wait for it.
    objectSelector:
      matchExpressions: [{key: lotkeeper.io/pin, operator: Exists}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {{- include "lotkeeper.webhookMetadata" . | nindent 2 }}
webhooks:
  - {{ include "lotkeeper.webhook" (list . "validate" "lots" "CREATE, UPDATE, DELETE") | indent 4 | trim }}
  - {{ include "lotkeeper.webhook" (list . "validate" "lotpins" "CREATE, UPDATE, DELETE") | indent 4 | trim }}
  - {{ include "lotkeeper.webhook" (list . "validate" "lotpolicies" "CREATE, UPDATE") | indent 4 | trim }}
