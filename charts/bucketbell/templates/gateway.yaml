{{- if .Values.gateway.create }}
{{- $spec := omit .Values.gateway "create" }}
{{- $onTikv := and $spec.tikv $spec.tikv.pd }}
{{- if not $onTikv }}
  {{- if omit ($spec.tikv | default dict) "pd" }}
    {{- fail "gateway.tikv has settings but no gateway.tikv.pd" }}
  {{- end }}
  {{- if gt (int $spec.replicas) 1 }}
    {{- fail "gateway.replicas above 1 needs gateway.tikv.pd: the embedded store has one pod" }}
  {{- end }}
  {{- $_ := unset $spec "tikv" }}
{{- end }}
{{- if not $spec.embedded }}
  {{- $_ := unset $spec "embedded" }}
{{- else if $onTikv }}
  {{- fail "gateway.embedded cannot be combined with gateway.tikv.pd" }}
{{- end }}
{{- if $spec.external }}
  {{- $spec = omit $spec "replicas" "resources" }}
{{- else }}
  {{- $spec = merge $spec (dict "image" (include "bucketbell.image" .) "imagePullPolicy" .Values.image.pullPolicy) }}
  {{- with .Values.image.pullSecrets }}
    {{- $spec = merge $spec (dict "imagePullSecrets" .) }}
  {{- end }}
{{- end -}}
apiVersion: bucketbell.io/v1alpha1
kind: ObjectGateway
metadata:
  name: default
  labels:
    {{- include "bucketbell.labels" (list . "gateway") | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
